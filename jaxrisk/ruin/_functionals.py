"""The probability of ruin, and other expectations of what happens at ruin."""

from collections.abc import Callable
from typing import Unpack, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float, is_traced, require_count
from jaxrisk._numerics.checks import Check, Status, checked, reported
from jaxrisk._numerics.functions import Function, trace_functions
from jaxrisk._numerics.undefined import undefined_where, with_infinities
from jaxrisk.ruin._arrivals import Renewal
from jaxrisk.ruin._chain import Model
from jaxrisk.ruin._estimate import Estimate, Verdict
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._problem import Cause, Options, Payoff
from jaxrisk.ruin._request import Request, capital_check, scalar
from jaxrisk.ruin._transforms import has_transform, probability_by_transform

Capital = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]


class Solution(eqx.Module):
    """What `ruin.solve` found. If `status.ok` is false, the numbers are NaN.

    Attributes:
        value: The probability of ruin, shaped like `u`.
        error: An estimate of its absolute error, from all causes.
        truncation_error: The part of `error` that comes from `ByCount`'s `max_count`.
        mesh_capitals: The nodes of the solver's mesh.
        mesh_values: The probability at those nodes, with a row for each starting regime.
        status: Has `ok`, and `message()` to say what went wrong.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> found = ruin.solve(book, 10.0)
    >>> print(found.status.ok, found.error < 1e-8, len(found.mesh_values))
    True True 1
    """

    value: Result
    error: Result
    truncation_error: Result
    mesh_capitals: Float[Array, " node"]
    mesh_values: Float[Array, "regime node"]
    status: Status


def probability(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    cause: Cause | None = None,
    **options: Unpack[Options],
) -> Result:
    """ψ(u) = P(the reserve falls below zero by `horizon`), starting from capital `u`.

    No horizon means ever, and no regime means the stationary start. `cause` counts only ruin by a
    "claim", or only ruin by "oscillation", where the reserve reaches zero without a jump. The
    result is shaped like `u`, and a whole curve costs one solve. See `solve` for the settings.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.probability(book, 10.0):.8f}")  # 0.8 exp(-2)
    0.10826823
    """
    request = Request.of(model, horizon, regime, options)
    if cause is None and has_transform(request):
        return probability_by_transform(request, as_float(u, "u"))
    return _expectation(Estimate.of(request, Payoff(cause=_cause(cause))), as_float(u, "u"))


def solve(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    cause: Cause | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Like `probability`, but with the error estimate and a status in place of an exception.

    Every ruin solver takes these settings:
        tolerance: The absolute error allowed in a probability. By default 1e-8 for the classical
            model and 1e-7 for others; with atoms in the claims 1e-6, or 1e-5 by a horizon.
        elements: The size of the mesh in the reserve. By default from 24 to 72.
        steps: The fewest time steps, 16 by default.
        max_steps: The most time steps, when rates vary in time. 4,096 by default.
        solver: An implicit, adaptive diffrax solver to use in place of the built-in one.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.solve(book, 10.0).value:.8f}")  # 0.8 exp(-2)
    0.10826823
    """
    request = Request.of(model, horizon, regime, options)
    fields, status = _solution(Estimate.of(request, Payoff(cause=_cause(cause))), as_float(u, "u"))
    return Solution(*fields, status=status)


def surface(
    model: Model,
    u: Capital,
    horizons: Float[ArrayLike, " horizon"],
    regime: ArrayLike | None = None,
    *,
    cause: Cause | None = None,
    **options: Unpack[Options],
) -> Float[Array, "horizon *shape"]:
    """ψ(u, T) for every horizon T and capital u, with a row for each horizon.

    Each horizon has its own mesh, so a day and a century are equally accurate.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(ruin.surface(book, 0.0, [1.0, 10.0]).round(5))
    [0.44499 0.729  ]
    """
    horizons = as_float(horizons, "horizons")
    if horizons.ndim != 1:
        raise ValueError(f"horizons has shape {horizons.shape}; give a list of times.")

    def row(horizon: Array) -> Array:
        return probability(model, u, horizon, regime, cause=cause, **options)

    # A plain loop reuses the compiled stages and can raise. Under jit, `+ 0.0` gives a tracer.
    if horizons.size == 0 or is_traced((horizons + 0.0, trace_functions(model), u, regime)):
        return jax.lax.map(row, horizons)
    return jnp.stack([row(horizon) for horizon in horizons])


def gerber_shiu(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    penalty: Callable[[Array, Array], ArrayLike] | None = None,
    discount: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """E[exp(-discount τ) penalty(reserve just before ruin, deficit at ruin); τ <= horizon].

    τ is the time of ruin, and `discount` is a force. No penalty means 1, which gives the Laplace
    transform of τ. Ruin by oscillation pays penalty(0, 0). With a penalty, the tolerance is
    relative to the result at a small capital. The result is shaped like `u`.

    The chance of ruin with a deficit above 2 is `penalty=lambda before, deficit: deficit > 2`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.gerber_shiu(book, 2.0, discount=0.375):.6f}")  # exp(-1) / 2
    0.183940
    """
    function = None if penalty is None else Function.of(penalty, "penalty", 2).traced()
    payoff = Payoff(discount=scalar(discount, "discount"), penalty=function)
    request = Request.of(model, horizon, regime, options)
    return _expectation(Estimate.of(request, payoff), as_float(u, "u"))


def time_moment(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    k: int = 1,
    **options: Unpack[Options],
) -> Result:
    """E[τ^k; τ <= horizon] for the time of ruin τ. Divide by `probability` to condition on ruin.

    The tolerance is relative to the result, or to that at a small capital if it is larger. A
    moment that is infinite is refused. The result is shaped like `u`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.time_moment(book, 0.0):.5f}")  # 0.8 / (1.25 - 1)
    3.20000
    """
    payoff = Payoff(power=require_count(k, "k", 1, 8))
    request = Request.of(model, horizon, regime, options)
    return _expectation(Estimate.of(request, payoff), as_float(u, "u"))


def expected_lifetime(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """E min(τ, horizon) for the time of ruin τ. The tolerance is relative to the horizon.

    Without a horizon it is infinite, unless the reserve drifts toward certain ruin. The result is
    shaped like `u`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=0.8, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.expected_lifetime(book, 1.0):.4f}")  # (u + 1) / (1 - 0.8)
    10.0000
    """
    request, u = Request.of(model, horizon, regime, options), as_float(u, "u")
    found = Estimate.of(request, Payoff(power=1, from_horizon=horizon is not None))
    return _whole_lifetime(found, u) if horizon is None else _lifetime_within(found, u)


def _cause(cause: Cause | None) -> Cause | None:
    if cause is not None and cause not in get_args(Cause):
        raise ValueError(f'cause is {cause!r}; give "claim", "oscillation" or None.')
    return cause


def _judge(found: Estimate, u: Array) -> Verdict:
    payoff, limit = found.setting.problem.payoff, found.setting.limit
    checks = [*found.status.checks(), capital_check(u, may_be_negative=payoff.is_plain)]
    if payoff.power and isinstance(limit, FarField):
        message = "The mean time to ruin is infinite: the reserve has no drift. Give a horizon."
        checks.append(Check(found.setting.start @ limit.critical == 0, message))
    *numbers, accuracy = found.judge(jnp.where(u >= 0, u, 0.0).ravel())
    value, error, truncation = (x.reshape(u.shape) for x in numbers)
    return Verdict(jnp.where(u < 0, 1.0, value), error, truncation, checks + accuracy)


@checked
def _expectation(found: Estimate, u: Array) -> tuple[Array, Status]:
    verdict = _judge(found, u)
    return verdict.value, Status.of(verdict.checks)


@reported
def _solution(found: Estimate, u: Array) -> tuple[tuple[Array, ...], Status]:
    *numbers, checks = _judge(found, u)
    problem, curve = found.setting.problem, found.final.curve
    values = jnp.clip(curve(problem, curve.elements.nodes), 0, 1)
    is_renewal = isinstance(found.request.model, Renewal)
    values = (found.setting.start @ values)[None] if is_renewal else values[: problem.chain.width]
    return (*numbers, curve.elements.nodes * problem.chain.unit(0.0), values), Status.of(checks)


@checked
def _lifetime_within(found: Estimate, u: Array) -> tuple[Array, Status]:
    verdict = _judge(found, u)
    return found.setting.problem.horizon - verdict.value, Status.of(verdict.checks)  # pyright: ignore


@checked
def _whole_lifetime(found: Estimate, u: Array) -> tuple[Array, Status]:
    start, far = found.setting.start, found.setting.limit
    assert isinstance(far, FarField)
    is_infinite = start @ ((far.doomed < 1) | far.critical) > 0
    verdict = found.judge(u.ravel())
    checks = [*found.status.checks(), capital_check(u)]
    checks += [check._replace(holds=check.holds | is_infinite) for check in verdict.checks]
    # A start at zero with diffusion or a downward drift is ruin at once.
    drift, variance, _, _ = found.setting.problem.chain.coefficients(0.0, jnp.zeros(1))
    at_once = (u == 0) & (start @ ((drift >= 0) & (variance == 0))[:, 0] == 0)
    value = jnp.where(is_infinite, jnp.where(at_once, 0.0, jnp.inf), verdict.value.reshape(u.shape))
    value = undefined_where(is_infinite, value, u)  # From zero it jumps to infinity.
    return with_infinities(value, found.request), Status.of(checks)
