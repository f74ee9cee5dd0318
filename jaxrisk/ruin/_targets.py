"""The capital or the premium that brings the probability of ruin down to a target."""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float, divide, require_scalar
from jaxrisk._numerics.checks import Check, Status, accurate, checked
from jaxrisk._numerics.functions import Function, evaluate
from jaxrisk._numerics.roots import find_root, implicit, increasing_root
from jaxrisk.ruin._environments import Model
from jaxrisk.ruin._problem import Options, Payoff
from jaxrisk.ruin._request import Request, Verdict
from jaxrisk.ruin._solver import Setting, value_at
from jaxrisk.ruin._surplus import Surplus


def capital(
    model: Model,
    *,
    target: Float[ArrayLike, "*shape"],
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Float[Array, "*shape"]:
    """The least capital u with ψ(u) <= `target`, which may be zero. It is shaped like `target`.

    The tolerance applies to ψ at the result, and so does a thousandth of the target.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.capital(book, target=0.008):.5f}")  # 5 log(100)
    23.02585
    """
    return _capital(Request.of(model, horizon, regime, options), as_float(target, "target"))


def premium(
    model: Model,
    u: ArrayLike,
    *,
    target: ArrayLike,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Float[Array, ""]:
    """The yearly premium at which ψ(u) = `target`.

    A premium that varies with time, reserve, regime or count is scaled as a whole. The result is
    then its value at the start: at time zero, capital `u` and the starting regime, or the mean
    over a stationary start. The tolerance applies as in `capital`.
    """
    u, target = as_float(u, "u"), as_float(target, "target")
    require_scalar(u, "u")
    require_scalar(target, "target")
    return _premium(Request.of(model, horizon, regime, options), u, target)


def _target_check(target: Array) -> Check:
    message = "target is {0}; give a probability above 0 and below 1."
    return Check((target > 0) & (target < 1), message, (target,))


def _shortfall(probability: Array, target: Array) -> Array:
    """Rises as the probability falls, and is close to linear in both capital and premium."""
    return jnp.log(target) - jnp.log(jnp.maximum(probability, 1e-6 * target))


def _hit_checks(verdict: Verdict, target: Array, must_hit: Array, what: str) -> list[Check]:
    miss = jnp.where(must_hit, jnp.abs(verdict.value - target), 0.0)
    return [
        *verdict.checks,
        accurate(verdict.error, 1e-3 * target, "So small a target needs more elements."),
        Check(
            miss <= 1e-3 * target,
            f"No {what} gives target {{0}}: the probability of ruin jumps past it.",
            (target,),
        ),
    ]


@checked
def _capital(request: Request, target: Array) -> tuple[Array, Status]:
    targets = target.ravel()
    found, start, checks = request.estimate(Payoff(), floor=targets.min(initial=1.0))
    domain, unit = found.setting.domain, found.setting.problem.chain.unit(0.0)
    scale, end = jax.lax.stop_gradient((unit * domain.scale, unit * domain.end))
    at_zero, at_end = found.value(start, jnp.stack([0.0, end]))
    is_needed = at_zero > targets

    def search(target: Array, is_sought: Array) -> Array:
        def excess(x: Array) -> Array:
            probability = found.value(start, scale * jnp.exp(jnp.minimum(x, 100.0))[None])[0]
            return jnp.where(is_sought, _shortfall(probability, target), x)

        return scale * jnp.exp(increasing_root(excess, 0.0, tolerance=1e-12)[0])

    u = jnp.where(is_needed, jax.vmap(search)(targets, is_needed & (at_end < targets)), 0.0)
    message = (
        "No capital reaches target {0}: the probability of ruin is still {1} at a capital of {2}. "
        "Raise the premium or the target."
    )
    checks += [
        _target_check(targets),
        Check(~(at_end >= targets), message, (targets, at_end, end)),
        *_hit_checks(request.judge(found, start, u), targets, is_needed, "capital"),
    ]
    return u.reshape(target.shape), Status.of(checks)


def _with_premium(model: Model, factor: Array) -> Model:
    """A lone constant premium is replaced by `factor`, and any other is multiplied by it."""
    if isinstance(model, Surplus) and not isinstance(model.premium, Function):
        return eqx.tree_at(lambda x: x.premium, model, factor)

    def scaled(node: object) -> object:
        if not isinstance(node, Surplus):
            return node
        old = node.premium
        if isinstance(old, Function):
            new = Function.of(lambda t, r: factor * old(t, r), "premium", 2).traced()
        else:
            new = factor * old
        return eqx.tree_at(lambda x: x.premium, node, new)

    return jax.tree.map(scaled, model, is_leaf=lambda node: isinstance(node, Surplus))


@checked
def _premium(request: Request, u: Array, target: Array) -> tuple[Array, Status]:
    shape, start, start_checks = request._replace(
        model=_with_premium(request.model, jnp.ones(()))
    ).problem(Payoff())
    per_factor = start @ shape.chain.map(lambda x: evaluate(x.premium, 0.0, u))
    early = [
        _target_check(target),
        Check((u >= 0) & (u < jnp.inf), "u is {0}; give a capital of zero or more.", (u,)),
        Check(per_factor != 0, "premium is zero at the start, so it cannot be scaled."),
        *start_checks,
    ]

    def typical(surplus: Surplus) -> Array:
        size = jnp.zeros(()) if surplus.claims is None else surplus.claims._size()
        return jnp.stack([surplus._claim_rate(0.0) * size, surplus._variance(0.0, 0.0), size])

    outgo, variance, size = start @ shape.chain.map(typical)
    spread = 0.2 * outgo + divide(variance, u + size)
    outgo, spread = jax.lax.stop_gradient((outgo, jnp.where(spread > 0, spread, 1.0)))

    def repriced(x: Array) -> Request:
        factor = divide(outgo + spread * jnp.sinh(x), per_factor)
        return request._replace(model=_with_premium(request.model, factor))

    def prepare(x: Array) -> tuple[Setting, list[Check]]:
        return Setting.of(repriced(x).problem(Payoff(), floor=target)[0])

    def trial_excess(x: Array) -> Array:
        setting, checks = prepare(x)
        checks += [*early, Check(jnp.abs(x) < 40, "")]
        probability = value_at(setting, setting.adapt(checks).curve, start, u[None])[0]
        excess = jnp.where(Status.of(checks).ok, _shortfall(probability, target), jnp.nan)
        return jnp.where(jnp.abs(excess) < 1e-9, 0.0, excess)

    # The search needs only trial solves. One final solve checks the root and differentiates it.
    root, is_found = find_root(trial_excess, 1.0, tolerance=1e-10, max_steps=60)
    setting, checks = prepare(root)
    trial = setting.adapt(checks)
    verdict = repriced(root).judge(setting.finish(trial), start, u[None])

    def final_excess(x: Array) -> Array:
        return prepare(x)[0].finish(trial).value(start, u[None])[0] - target

    message = "No premium gives target {0} at capital {1}. Change the target or the capital."
    checks = [*early, *Setting.of(shape)[1], Check(is_found, message, (target, u)), *checks]
    checks += _hit_checks(verdict, target, jnp.array(True), "premium")
    return outgo + spread * jnp.sinh(implicit(final_excess, root)), Status.of(checks)
