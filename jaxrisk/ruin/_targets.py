"""The capital or the premium that brings the probability of ruin down to a target."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, divide, require_scalar
from jaxrisk._core.checks import Check, Status, accurate
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._numerics.roots import find_root, implicit
from jaxrisk.ruin._methods.base import Method, Points, Reading
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.chain import Chain, Model
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._problem import Problem
from jaxrisk.ruin._questions import Capitals, Finding, Question, Values, as_points, result
from jaxrisk.ruin._request import Options, Request, capital_check

_LEAST = -40.0  # A capital whose logarithm is this far below the usual is zero.
_CLOSE = 1e-9  # A search stops at this `shortfall`.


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
    target = as_float(target, "target")
    request = Request.of(model, horizon, regime, options, floor=_floor(target))
    if not target.size:  # The model is still checked.
        return result(Values(), request, Capitals(as_points(target)), target.shape)
    return result(_Capital(), request, target.ravel(), target.shape)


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
    request = Request.of(model, horizon, regime, options, floor=_floor(target))
    return result(_Premium(), request, (u.ravel(), target.ravel()), ())


def _target_check(target: Array) -> Check:
    message = "target is {0}; give a probability above 0 and below 1."
    return Check((target > 0) & (target < 1), message, (target,))


@jax.jit
def _floor(target: Array) -> Array:
    target = jax.lax.stop_gradient(target)
    return jnp.where(_target_check(target).holds, target, 1.0).min(initial=1.0)


def shortfall(probability: Array, target: Array) -> Array:
    """Rises as the probability falls, and is close to linear in the logarithm of the capital."""
    depth = -jnp.log(jnp.clip(probability, 1e-6 * target, 1 - 1e-6 * (1 - target)))
    return jnp.log(depth / -jnp.log(target))


def _snapped(excess: Array) -> Array:
    """Zero ends a search."""
    return jnp.where(jnp.abs(excess) < _CLOSE, 0.0, excess)


def _hit(reading: Reading, target: Array, must_hit: ArrayLike, what: str) -> Reading:
    """`reading`, with the checks that a root must pass."""
    miss = jnp.where(must_hit, jnp.abs(reading.value - target), 0.0)
    message = f"No {what} gives target {{0}}: the probability of ruin jumps past it."
    checks = [
        *reading.checks,
        accurate(reading.error, 1e-3 * target, "So small a target needs more elements."),
        Check(miss <= 1e-3 * target, message, (target,)),
    ]
    return reading._replace(checks=checks)


@dataclasses.dataclass(frozen=True)
class _Capital(Question):
    def checks(self, request: Request, points: Points) -> list[Check]:
        return [_target_check(points)]

    def ask(self, method: Method, request: Request, points: Points) -> Finding:
        curve = method.solve(Problem.of(request))
        length, end = curve.span()
        top = jnp.log(end / length)

        def capital(x: Array) -> Array:
            return jnp.where(x > _LEAST, length * jnp.exp(jnp.clip(x, _LEAST, top)), 0.0)

        def search(target: Array) -> tuple[Array, Array, _Packed]:
            def attempt(x: Array) -> tuple[Array, _Packed]:
                reading = curve.read(capital(x)[None])
                excess = _snapped(shortfall(reading.value[0], target))
                is_at_bound = ((x <= _LEAST) & (excess > 0)) | ((x >= top) & (excess < 0))
                return jnp.where(is_at_bound, 0.0, excess), _Packed.of(reading)

            guess = jnp.minimum(jnp.log(-jnp.log(target)), top)
            root, _, reading = find_root(attempt, guess, 1e-12, 200)
            is_inside = (root > _LEAST) & (root < top)

            def miss(x: Array) -> Array:
                return jnp.where(
                    is_inside, curve.read(capital(x)[None]).value[0] - target, x - root
                )

            return capital(implicit(miss, root)), root >= top, reading

        if points.size == 1:
            found = jax.tree.map(lambda x: x[None], search(points[0]))
        else:
            found = jax.vmap(search)(points)
        u, is_at_end, reading = found[0], found[1], found[2].unpacked()
        message = (
            "No capital reaches target {0}: the probability of ruin is still {1} at a capital of "
            "{2}. Raise the premium or the target."
        )
        reached = Check(
            ~(is_at_end & (reading.value > points)), message, (points, reading.value, u)
        )
        return Finding(u, u, _hit(reading, points, u > 0, "capital"), [*curve.checks(), reached])


class _Packed(NamedTuple):
    """A `Reading` of one point, as arrays that a loop can carry."""

    numbers: tuple[Array, Array, Array]
    status: Status

    @classmethod
    def of(cls, reading: Reading) -> "_Packed":
        value, error, allowed, checks = reading
        return cls((value[0], error[0], allowed[0]), Status.of(checks))

    def unpacked(self) -> Reading:
        return Reading(*self.numbers, self.status.checks())


def with_premium(model: Model, factor: Array) -> Model:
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


class Pricing(NamedTuple):
    """A search for a premium runs over x, for one of outgo + spread sinh(x) at the start."""

    outgo: Array
    spread: Array
    per_factor: Array  # That premium when the factor on the model's own is one.

    @classmethod
    def of(cls, request: Request, u: Array) -> "Pricing":
        model, regime = with_premium(request.model, jnp.ones(())), request.regime
        if isinstance(model, Renewal | Cox):
            model, regime = model._poisson(), None
        chain = Chain.of(model)

        def figures(surplus: Surplus) -> Array:
            size, rate = surplus._claim_sizes()[1], surplus._claim_rate(0.0)
            first = evaluate(surplus.premium, 0.0, u)
            return jnp.stack([rate * size, surplus._variance(0.0, 0.0), size, first])

        outgo, variance, size, per_factor = chain.start(regime)[0] @ chain.map(figures)
        spread = 0.2 * outgo + divide(variance, u + size)
        return cls(*jax.lax.stop_gradient((outgo, jnp.where(spread > 0, spread, 1.0))), per_factor)

    def premium(self, x: Array) -> Array:
        return self.outgo + self.spread * jnp.sinh(x)

    def factor(self, x: Array) -> Array:
        return divide(self.premium(x), self.per_factor)


@dataclasses.dataclass(frozen=True)
class _Premium(Question):
    """Its one point is a capital and a target."""

    def checks(self, request: Request, points: tuple[Points, Points]) -> list[Check]:
        return [_target_check(points[1]), capital_check(points[0])]

    def at_root(self, request: Request, factor: Any) -> Request:
        return dataclasses.replace(request, model=with_premium(request.model, factor.reshape(())))

    def ask(self, method: Method, request: Request, points: tuple[Points, Points]) -> Finding:
        u, target = points
        pricing = Pricing.of(request, u[0])

        def attempt(x: Array) -> tuple[Array, tuple[_Packed, Status]]:
            curve = method.solve(Problem.of(self.at_root(request, pricing.factor(x))))
            reading, status = curve.read(u), Status.of(curve.checks())
            excess = _snapped(shortfall(reading.value[0], target[0]))
            excess = jnp.where(status.ok & (jnp.abs(x) < 40), excess, jnp.nan)
            return excess, (_Packed.of(reading), status)

        def miss(x: Array) -> Array:
            curve = method.solve(Problem.of(self.at_root(request, pricing.factor(x))))
            return (curve.read(u).value - target)[0]

        root, is_found, (packed, status) = find_root(attempt, 1.0, 1e-10, 60)
        reading = jax.tree.map(lambda x: x[None], packed).unpacked()
        message = "No premium gives target {0} at capital {1}. Change the target or the capital."
        reading = reading._replace(checks=[Check(is_found, message, (target, u)), *reading.checks])
        faults = [
            Check(pricing.per_factor != 0, "premium is zero at the start, so it cannot be scaled."),
            *status.checks(),
        ]
        value = pricing.premium(implicit(miss, root))[None]
        return Finding(
            value, u, _hit(reading, target, True, "premium"), faults, pricing.factor(root)[None]
        )
