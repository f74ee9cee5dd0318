"""Simulated counterparts of the ruin solvers."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk._core.arrays import as_float, require_count
from jaxrisk._core.checks import Check, Status
from jaxrisk._core.functions import Function
from jaxrisk._core.names import require_settings
from jaxrisk.ruin.internal import Cause, Model, require_model, tilt_with_weights
from jaxrisk.simulate._sampling import (
    CHUNK_PATHS,
    MOST_DRAWS,
    Estimate,
    Seed,
    average,
    simulated,
)
from jaxrisk.simulate._surplus.payoff import Payoff
from jaxrisk.simulate._surplus.run import MAX_STEPS, Run

Capital = Float[ArrayLike, "*shape"]

_PATHS = 100_000
_FOREVER = 1e100  # Every tilted path is ruined long before.
_CHUNK_RESERVES = 2**17


class Options(TypedDict, total=False):
    """The settings that every estimate takes as keywords. See `simulate.ruin_probability`."""

    paths: int
    step: ArrayLike | None
    max_steps: int
    chunk_size: int | None
    importance: bool


def ruin_probability(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    cause: Cause | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """P(the reserve falls below zero by `horizon`), as `ruin.probability` defines it.

    The `value` and `standard_error` are shaped like `u`, and all capitals share the same paths.
    Derivatives are NaN; take them from the solver.

    Every estimate takes these settings:
        seed: An integer or a `jax.random` key.
        paths: 100,000 by default.
        step: The longest time step where the motion between jumps is not exact. By default it
            follows from the model, and is at most 1/64 of the horizon.
        max_steps: The most steps and events on one path, a million by default. A path that needs
            more is an error.
        chunk_size: The paths held in memory at once. It changes a result only by rounding.
        importance: Draws from `ruin.tilted(model)` and weights the paths, which keeps the relative
            error small however rare ruin is. Only then may `horizon` be None, for ruin ever.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> book = Surplus(premium=0.0, volatility=1.0)
    >>> found = simulate.ruin_probability(book, 1.0, 1.0, seed=0)  # Exactly 2 Φ(-1) = 0.3173.
    >>> print(f"{found.value:.2f} ± {found.standard_error:.4f}")
    0.32 ± 0.0015
    """
    if cause not in (None, "claim", "oscillation"):
        raise ValueError(f'cause is {cause!r}; give "claim", "oscillation" or None.')
    payoff = Payoff.of(claim=cause != "oscillation", oscillation=cause != "claim")
    return _estimate(payoff, model, u, horizon, regime, seed, options)


def gerber_shiu(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    penalty: Callable[[Array, Array], ArrayLike] | None = None,
    discount: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """E[exp(-discount τ) penalty(reserve just before ruin, deficit at ruin); τ <= horizon].

    τ is the time of ruin, and `discount` is a force. No penalty means 1, and ruin by oscillation
    pays penalty(0, 0). The estimate is shaped like `u`. See `ruin_probability` for the settings.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> book = Surplus(premium=0.0, volatility=1.0)
    >>> found = simulate.gerber_shiu(book, 1.0, 1.0, seed=0, discount=0.5)
    >>> print(f"{found.value:.3f} ± {found.standard_error:.3f}")  # 1/(2e) + e Φ(-2) = 0.2458.
    0.246 ± 0.001
    """
    function = None if penalty is None else Function.of(penalty, "penalty", 2)
    payoff = Payoff.of(discount=discount, penalty=function)
    return _estimate(payoff, model, u, horizon, regime, seed, options)


def time_moment(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    k: int = 1,
    **options: Unpack[Options],
) -> Estimate:
    """E[τ^k; τ <= horizon] for the time of ruin τ, shaped like `u`.

    See `ruin_probability` for the settings.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> book = Surplus(premium=0.0, volatility=1.0)
    >>> found = simulate.time_moment(book, 1.0, 1.0, seed=0)  # Exactly 2 φ(1) - 2 Φ(-1) = 0.1666.
    >>> print(f"{found.value:.3f} ± {found.standard_error:.3f}")
    0.166 ± 0.001
    """
    payoff = Payoff.of(power=require_count(k, "k", 1, 8))
    return _estimate(payoff, model, u, horizon, regime, seed, options)


def expected_lifetime(
    model: Model,
    u: Capital,
    horizon: ArrayLike | None = None,
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    **options: Unpack[Options],
) -> Estimate:
    """E min(τ, horizon) for the time of ruin τ, shaped like `u`.

    See `ruin_probability` for the settings.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> book = Surplus(premium=0.0, volatility=1.0)
    >>> found = simulate.expected_lifetime(book, 1.0, 1.0, seed=0)  # 1 + 2 φ(1) - 4 Φ(-1) = 0.8493.
    >>> print(f"{found.value:.3f} ± {found.standard_error:.3f}")
    0.849 ± 0.001
    """
    if options.get("importance"):
        raise ValueError("importance helps only with what is paid at ruin; leave it out here.")
    return _estimate(Payoff.of(power=1, survival=1), model, u, horizon, regime, seed, options)


def _estimate(
    payoff: Payoff, model: Any, u: Any, horizon: Any, regime: Any, seed: Any, options: Options
) -> Estimate:
    require_settings(options, Options)
    step, max_steps = options.get("step"), options.get("max_steps", MAX_STEPS)
    tilt = None
    if options.get("importance"):
        model, *tilt = tilt_with_weights(require_model(model))
        horizon = _FOREVER if horizon is None else horizon
    run, u = Run.of(model, horizon, regime, seed, step, max_steps), as_float(u, "u")
    count = jnp.asarray(require_count(options.get("paths", _PATHS), "paths", 2, MOST_DRAWS))
    if (chunk_size := options.get("chunk_size")) is None:
        chunk_size = min(CHUNK_PATHS, 1 + _CHUNK_RESERVES // max(u.size, 1))
    return simulated(_average, run, u, payoff, tilt, count, require_count(chunk_size, "chunk_size"))


def _average(
    run: Run, u: Array, payoff: Payoff, tilt: list[Array] | None, count: Array, chunk_size: int
) -> tuple[Estimate, Status]:
    process, status = run.process(payoff.checks(u))

    def outcome(key: PRNGKeyArray) -> tuple[Array, Status]:
        start = process.start(key, u.ravel())
        path = process.advance(start, run.horizon)
        value = payoff(path, run.horizon)
        if tilt is not None:
            exponent, vector = tilt
            change = jnp.where(value == 0, 0.0, path.reserve - start.reserve)
            value *= jnp.exp(exponent * change) * vector[start.state] / vector[path.last_state]
        return value, process.status(path, run.horizon)

    found, checks = average(outcome, run.key, count, chunk_size)
    found = jax.tree.map(lambda x: x.reshape(u.shape), found)
    message = "The mean is {0} at u = {1}. Give a penalty and a discount with a finite product."
    checks.append(Check(jnp.isfinite(found.standard_error), message, (found.value, u)))
    if (probed := run.probed()) is not None:
        other, other_status = _average(probed, u, payoff, tilt, count, chunk_size)
        change = jnp.abs(other.value - found.value)
        message = (
            "The truncation at max_count changes the result by {0}, which is more than its "
            "standard error of {1}. Raise max_count."
        )
        checks += other_status.checks()
        checks.append(
            Check(change <= found.standard_error, message, (change, found.standard_error))
        )
    return found, Status.of(status.checks() + checks)
