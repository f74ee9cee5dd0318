"""The probability of ruin, and other expectations of what happens at ruin."""

import operator
from collections.abc import Callable
from typing import Unpack, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float
from jaxrisk._numerics.checks import Check, Status, checked, reported
from jaxrisk._numerics.functions import Function
from jaxrisk.ruin._environments import Model
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._problem import Cause, Options, Payoff
from jaxrisk.ruin._request import Request, Verdict, scalar
from jaxrisk.ruin._solver import Estimate

Capital = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]


class Solution(eqx.Module):
    """What `ruin.solve` found. If `status.ok` is false, the numbers are NaN.

    Attributes:
        value: The probability of ruin, shaped like `u`.
        error: An estimate of its absolute error, from all causes.
        truncation_error: The part of `error` that comes from `ByCount`'s `max_count`.
        capitals: The nodes of the solver's mesh.
        values: The probability at those nodes, with a row for each starting regime.
        status: Has `ok`, and `message()` to say what went wrong.
    """

    value: Result
    error: Result
    truncation_error: Result
    capitals: Float[Array, " node"]
    values: Float[Array, "regime node"]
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
    return _expectation(request, Payoff(cause=_cause(cause)), as_float(u, "u"))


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
    """
    request = Request.of(model, horizon, regime, options)
    fields, status = _solution(request, Payoff(cause=_cause(cause)), as_float(u, "u"))
    return Solution(*fields, status)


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
    """
    horizons = as_float(horizons, "horizons")
    if horizons.ndim != 1:
        raise ValueError(f"horizons has shape {horizons.shape}; give a list of times.")
    request = Request.of(model, None, regime, options)
    return _surface(request, Payoff(cause=_cause(cause)), as_float(u, "u"), horizons)


def gerber_shiu(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    penalty: Callable[[Array, Array], ArrayLike] | None = None,
    discount: ArrayLike = 0.0,
    **options: Unpack[Options],
) -> Result:
    """E[exp(-discount τ) penalty(reserve just before ruin, deficit at ruin); τ <= horizon].

    τ is the time of ruin, and `discount` is a force. No penalty means 1, which gives the Laplace
    transform of τ. Ruin by oscillation pays penalty(0, 0). With a penalty, the tolerance is
    relative to the result at a small capital.

    The chance of ruin with a deficit above 2 is `penalty=lambda before, deficit: deficit > 2`.
    """
    function = None if penalty is None else Function.of(penalty, "penalty", 2)
    payoff = Payoff(discount=scalar(discount, "discount"), penalty=function)
    return _expectation(Request.of(model, horizon, regime, options), payoff, as_float(u, "u"))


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
    moment that is infinite is refused.
    """
    if not hasattr(k, "__index__") or not 1 <= k <= 8:
        raise ValueError(f"k is {k!r}; give an integer from 1 to 8.")
    request = Request.of(model, horizon, regime, options)
    return _expectation(request, Payoff(power=operator.index(k)), as_float(u, "u"))


def expected_lifetime(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """E min(τ, horizon) for the time of ruin τ. The tolerance is relative to the horizon.

    Without a horizon it is infinite, unless the reserve drifts toward certain ruin.
    """
    value, is_infinite = _lifetime(Request.of(model, horizon, regime, options), as_float(u, "u"))
    return jnp.where(is_infinite & ~jnp.isnan(value), jnp.inf, value)


def _cause(cause: Cause | None) -> Cause | None:
    if cause is not None and cause not in get_args(Cause):
        raise ValueError(f'cause is {cause!r}; give "claim", "oscillation" or None.')
    return cause


def _evaluate(request: Request, payoff: Payoff, u: Array) -> tuple[Verdict, Estimate, Array]:
    found, start, checks = request.estimate(payoff)
    checks.append(Check(jnp.isfinite(u), "u is {0}; give a finite capital.", (u,)))
    if not payoff.is_plain:
        checks.append(Check(u >= 0, "u is {0}; give a capital of zero or more.", (u,)))
    *numbers, accuracy = request.judge(found, start, jnp.where(u >= 0, u, 0.0).ravel())
    value, error, truncation = (x.reshape(u.shape) for x in numbers)
    if payoff.power and isinstance(far := found.setting.limit, FarField):
        message = "The mean time to ruin is infinite: the reserve has no drift. Give a horizon."
        accuracy.insert(0, Check(start @ far.critical == 0, message))
    return Verdict(jnp.where(u < 0, 1.0, value), error, truncation, checks + accuracy), found, start


@checked
def _expectation(request: Request, payoff: Payoff, u: Array) -> tuple[Array, Status]:
    verdict, _, _ = _evaluate(request, payoff, u)
    return verdict.value, Status.of(verdict.checks)


@reported
def _solution(request: Request, payoff: Payoff, u: Array) -> tuple[tuple[Array, ...], Status]:
    (*numbers, checks), found, _ = _evaluate(request, payoff, u)
    chain, curve = found.setting.problem.chain, found.curve
    values = curve(found.setting.problem, curve.elements.nodes)[: chain.width]
    whole = curve.elements.nodes * chain.unit(0.0), jnp.clip(values, 0, 1)
    return (*numbers, *whole), Status.of(checks)


@checked
def _surface(request: Request, payoff: Payoff, u: Array, horizons: Array) -> tuple[Array, Status]:
    def row(horizon: Array) -> tuple[Array, Status]:
        verdict, _, _ = _evaluate(request._replace(horizon=horizon), payoff, u)
        return verdict.value, Status.of(verdict.checks)

    values, statuses = jax.lax.map(row, horizons)
    return values, Status.of(statuses.checks())


@checked
def _lifetime(request: Request, u: Array) -> tuple[tuple[Array, Array], Status]:
    if request.horizon is not None:
        verdict, _, _ = _evaluate(request, Payoff(power=1, from_horizon=True), u)
        return (request.horizon - verdict.value, jnp.array(False)), Status.of(verdict.checks)
    found, start, checks = request.estimate(Payoff(power=1))
    far = found.setting.limit
    assert isinstance(far, FarField)
    is_infinite = start @ ((far.doomed < 1) | far.critical) > 0
    checks.append(
        Check((u >= 0) & (u < jnp.inf), "u is {0}; give a capital of zero or more.", (u,))
    )
    verdict = request.judge(found, start, u.ravel())
    checks += [check._replace(holds=check.holds | is_infinite) for check in verdict.checks]
    # A start at zero with diffusion or a downward drift is ruin at once.
    drift, variance, _, _ = found.setting.problem.chain.coefficients(0.0, jnp.zeros(1))
    at_once = (u == 0) & (start @ ((drift >= 0) & (variance == 0))[:, 0] == 0)
    value = jnp.where(is_infinite, 0.0, verdict.value.reshape(u.shape))
    return (value, is_infinite & ~at_once), Status.of(checks)
