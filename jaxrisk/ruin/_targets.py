"""The capital or the premium that brings the probability of ruin down to a target."""

import dataclasses
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float, divide, is_traced, require_scalar
from jaxrisk._numerics.checks import Check, Status, accurate, checked
from jaxrisk._numerics.functions import Function, evaluate
from jaxrisk._numerics.roots import find_root, implicit, increasing_root
from jaxrisk.ruin._arrivals import Cox, Renewal
from jaxrisk.ruin._chain import Chain, Model
from jaxrisk.ruin._estimate import Estimate, Verdict, probe_of, value_at
from jaxrisk.ruin._problem import Options, Payoff
from jaxrisk.ruin._request import Request, capital_check
from jaxrisk.ruin._setting import Setting, prepare
from jaxrisk.ruin._solver import Trial, adapt, finish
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
    request, target = Request.of(model, horizon, regime, options), as_float(target, "target")
    return _capital(Estimate.of(request, Payoff(), _floor(target)), target)


def premium(
    model: Model,
    u: ArrayLike,
    *,
    target: ArrayLike,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Float[Array, ""]:
    """The yearly premium at which ψ(u) = `target`, for one capital and one target.

    A premium that varies with time, reserve, regime or count is scaled as a whole. The result is
    then its value at the start: at time zero, capital `u` and the starting regime, or the mean
    over a stationary start. The tolerance applies as in `capital`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.premium(book, 0.0, target=0.5):.5f}")  # ψ(0) is the claims over the premium.
    2.00000
    """
    u, target = as_float(u, "u"), as_float(target, "target")
    require_scalar(u, "u")
    require_scalar(target, "target")
    return _premium(Request.of(model, horizon, regime, options), u, target)


def _target_check(target: Array) -> Check:
    message = "target is {0}; give a probability above 0 and below 1."
    return Check((target > 0) & (target < 1), message, (target,))


@jax.jit
def _floor(target: Array) -> Array:
    return jnp.where(_target_check(target).holds, target, 1.0).min(initial=1.0)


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
def _capital(found: Estimate, target: Array) -> tuple[Array, Status]:
    targets = target.ravel()
    domain, unit = found.setting.domain, found.setting.problem.chain.unit(0.0)
    scale, end = jax.lax.stop_gradient((unit * domain.scale, unit * domain.end))
    at_zero, at_end = found.value(jnp.stack([0.0, end]))
    is_needed = at_zero > targets

    def search(target: Array, is_sought: Array) -> Array:
        def excess(x: Array) -> Array:
            probability = found.value(scale * jnp.exp(jnp.minimum(x, 100.0))[None])[0]
            return jnp.where(is_sought, _shortfall(probability, target), x)

        return scale * jnp.exp(increasing_root(excess, 0.0, tolerance=1e-12)[0])

    u = jnp.where(is_needed, jax.vmap(search)(targets, is_needed & (at_end < targets)), 0.0)
    message = (
        "No capital reaches target {0}: the probability of ruin is still {1} at a capital of {2}. "
        "Raise the premium or the target."
    )
    checks = [
        *found.status.checks(),
        _target_check(targets),
        Check(~(at_end >= targets), message, (targets, at_end, end)),
        *_hit_checks(found.judge(u), targets, is_needed, "capital"),
    ]
    return u.reshape(target.shape), Status.of(checks)


def _with_premium(model: Model, factor: Array) -> Model:
    """A lone constant premium is replaced by `factor`, and any other is multiplied by it."""
    if isinstance(model, Surplus | Renewal | Cox) and not isinstance(model.premium, Function):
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


class _Pricing(eqx.Module):
    """The search runs over x, for a premium of outgo + spread sinh(x) at the start."""

    outgo: Array
    spread: Array
    per_factor: Array  # That premium when the factor on the model's own is one.

    @staticmethod
    @eqx.filter_jit
    def of(request: Request, u: Array) -> "_Pricing":
        model, regime = _with_premium(request.model, jnp.ones(())), request.regime
        if isinstance(model, Renewal | Cox):
            model, regime = model._poisson(), None
        chain = Chain.of(model)

        def figures(surplus: Surplus) -> Array:
            size, rate = surplus._claim_sizes()[1], surplus._claim_rate(0.0)
            first = evaluate(surplus.premium, 0.0, u)
            return jnp.stack([rate * size, surplus._variance(0.0, 0.0), size, first])

        outgo, variance, size, per_factor = chain.start(regime)[0] @ chain.map(figures)
        spread = 0.2 * outgo + divide(variance, u + size)
        return _Pricing(
            *jax.lax.stop_gradient((outgo, jnp.where(spread > 0, spread, 1.0))), per_factor
        )

    def premium(self, x: Array) -> Array:
        return self.outgo + self.spread * jnp.sinh(x)

    def apply(self, request: Request, x: Array) -> Request:
        return dataclasses.replace(request, model=_with_premium(request.model, self._factor(x)))

    @eqx.filter_jit
    def _factor(self, x: Array) -> Array:
        return divide(self.premium(x), self.per_factor)


def _premium(request: Request, u: Array, target: Array) -> Array:
    """The search needs only trial solves. One final solve checks the root and differentiates it."""
    pricing, floor = _Pricing.of(request, u), jax.lax.stop_gradient(_floor(target))
    fixed = jax.lax.stop_gradient((pricing, request, u, target))

    def attempt(x: Array) -> tuple[Array, tuple[Setting, Status, Trial]]:
        pricing, request, u, target = fixed
        setting, status = prepare(pricing.apply(request, x), Payoff(), floor)
        trial = adapt(setting, status.ok)
        return _trial_excess(setting, trial, status.ok, x, u, target), (setting, status, trial)

    root, is_found, (setting, status, trial) = find_root(
        attempt, 1.0, 1e-10, 60, in_python=not is_traced((fixed, floor))
    )

    def final_excess(x: Array) -> Array:
        setting, _ = prepare(pricing.apply(request, x), Payoff(), floor)
        return value_at(setting, finish(setting, trial).curve, u[None])[0] - target

    probe = probe_of(fixed[0].apply(fixed[1], root), Payoff())
    found = Estimate(request, setting, status, finish(setting, trial), probe)
    if is_traced((request, u, target)):
        root = implicit(final_excess, root)
    return _checked_premium(found, pricing, root, is_found, u, target)


@eqx.filter_jit
def _trial_excess(
    setting: Setting, trial: Trial, is_valid: Array, x: Array, u: Array, target: Array
) -> Array:
    excess = _shortfall(value_at(setting, trial.curve, u[None])[0], target)
    is_valid &= Status.of([capital_check(u), _target_check(target)]).ok & (jnp.abs(x) < 40)
    return jnp.where(is_valid, jnp.where(jnp.abs(excess) < 1e-9, 0.0, excess), jnp.nan)


@checked
def _checked_premium(
    found: Estimate, pricing: _Pricing, root: Array, is_found: Array, u: Array, target: Array
) -> tuple[Array, Status]:
    message = "No premium gives target {0} at capital {1}. Change the target or the capital."
    checks = [
        *found.status.checks(),
        _target_check(target),
        capital_check(u),
        Check(pricing.per_factor != 0, "premium is zero at the start, so it cannot be scaled."),
        Check(is_found, message, (target, u)),
        *_hit_checks(found.judge(u[None]), target, jnp.array(True), "premium"),
    ]
    return pricing.premium(root), Status.of(checks)
