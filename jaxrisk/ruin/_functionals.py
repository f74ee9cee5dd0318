"""The probability of ruin, and other expectations of what happens at ruin."""

from collections.abc import Callable
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrisk._core.arrays import as_float, require_count
from jaxrisk._core.checks import Status
from jaxrisk._core.functions import Function, trace_functions
from jaxrisk._jax.tracers import is_traced
from jaxrisk._printing import with_numbers
from jaxrisk.ruin._lifetime import Lifetime
from jaxrisk.ruin._model.chain import Model
from jaxrisk.ruin._questions import (
    Answers,
    Capitals,
    Values,
    answer,
    as_points,
    regime_count,
    result,
    settled,
)
from jaxrisk.ruin._request import Cause, Options, Payoff, Request, scalar

Capital = Float[ArrayLike, "*shape"]
Result = Float[Array, "*shape"]

_SKETCH = np.append(0.0, np.geomspace(0.01, 100.0, 47))  # `mesh_capitals`, over a typical capital.


class Solution(eqx.Module):
    """What `ruin.solve` found. If `status.ok` is false, the numbers are NaN.

    Attributes:
        value: The probability of ruin, shaped like `u`.
        error: An estimate of its absolute error, from all causes.
        truncation_error: The part of `error` that comes from `ByCount`'s `max_count`.
        mesh_capitals: Increasing capitals from zero, over which the probability falls.
        mesh_values: The probability at those capitals, with a row for each starting regime.
            On a mesh they are a sketch, and are not held to the tolerance.
        status: Has `ok`, and `message()` to say what went wrong.
        method: The method that gave `value`.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> found = ruin.solve(book, 10.0)
    >>> print(found.status.ok, found.error < 1e-8, found.method)
    True True phase-type
    """

    value: Result
    error: Result
    truncation_error: Result
    mesh_capitals: Float[Array, " node"]
    mesh_values: Float[Array, "regime node"]
    status: Status
    _stage: Int[Array, ""] | int = 0
    _methods: tuple[str, ...] = eqx.field(static=True, default=("mesh",))

    __str__ = with_numbers

    @property
    def method(self) -> "str | np.ndarray":
        """One of "phase-type", "transform", "lattice" and "mesh", or an array of them for a batch.

        If the capitals needed different methods, it is the last that ran. Read it outside `jit`.
        """
        names = np.asarray(self._methods)[np.asarray(self._stage)]
        return names if names.ndim else str(names)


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
    result is shaped like `u`. See `solve` for the settings.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.probability(book, 10.0):.8f}")  # 0.8 exp(-2)
    0.10826823
    """
    return _expectation(Request.of(model, horizon, regime, options, Payoff(cause=cause)), u)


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
        elements: Solve on a mesh in the reserve with so many elements, and with three times as
            many if that misses the tolerance. Models that need a mesh get 28 or more by default.
        steps: The fewest time steps, 16 by default. With constant rates, each stands for eight
            terms of a series.
        max_steps: The most time steps, when rates vary in time. 4,096 by default.
        solver: An implicit, adaptive diffrax solver to integrate up to the horizon.

    >>> from jaxrisk import distributions as dist, ruin
    >>> book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    >>> print(f"{ruin.solve(book, 10.0).value:.8f}")  # 0.8 exp(-2)
    0.10826823
    """
    request, u = Request.of(model, horizon, regime, options, Payoff(cause=cause)), as_float(u, "u")
    points, rows = as_points(u), regime_count(request)
    sketch = Capitals(np.tile(_SKETCH, rows), np.repeat(np.arange(float(rows)), _SKETCH.size))  # pyright: ignore
    if is_traced((request, points + 0.0)):
        # Apart, so that the compiler can drop the sketch if it is not used.
        found, drawn = (answer(Values(), request, x) for x in (Capitals(points), sketch))
    else:
        own = Capitals(np.asarray(points), np.full(points.size, -1.0))  # pyright: ignore
        found = drawn = answer(Values(), request, jax.tree.map(np.append, own, sketch))
    return _solution(found, drawn, (request, u), rows)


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

    # A plain loop reuses the compiled solver and can raise. Under jit, `+ 0.0` gives a tracer.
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
    return _expectation(Request.of(model, horizon, regime, options, payoff), u)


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
    return _expectation(Request.of(model, horizon, regime, options, payoff), u)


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
    payoff, u = Payoff(power=1, from_horizon=horizon is not None), as_float(u, "u")
    request = Request.of(model, horizon, regime, options, payoff)
    return Lifetime().of(request, u)


def _expectation(request: Request, u: Capital) -> Array:
    u = as_float(u, "u")
    return result(Values(), request, Capitals(as_points(u)), u.shape)


@eqx.filter_jit
def _solution(found: Answers, drawn: Answers, inputs: tuple[Request, Array], rows: int) -> Solution:
    """`found` begins with the user's capitals, and `drawn` ends with the sketch."""
    u, size = inputs[1], rows * _SKETCH.size
    numbers = found.value, found.error, jnp.asarray(found.truncation_error)
    (value, error, truncation), status = settled(numbers, found.status, inputs, u.shape)
    values = drawn.value * jnp.where(drawn.status.ok & status.ok, 1.0, jnp.nan)
    capitals = drawn.capital[-_SKETCH.size :] * jnp.where(status.ok, 1.0, jnp.nan)
    stage = found.stage[: max(u.size, 1)].max()
    sketch = capitals, values[-size:].reshape(rows, -1)
    return Solution(value, error, truncation, *sketch, status, stage, found.methods)
