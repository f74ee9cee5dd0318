"""Simulated counterparts of the ruin solvers, and sample paths of the reserve."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxrisk._numerics.arrays import as_float
from jaxrisk._numerics.checks import Check, Status, checked
from jaxrisk._numerics.functions import Function
from jaxrisk.ruin import ByCount, Cox, Renewal
from jaxrisk.ruin._chain import Model
from jaxrisk.ruin._exponents import tilt_with_weights
from jaxrisk.ruin._problem import Cause
from jaxrisk.ruin._request import capital_check, require_model, scalar
from jaxrisk.simulate._process import Path, Process
from jaxrisk.simulate._sampling import (
    CHUNK_PATHS,
    Estimate,
    Seed,
    as_count,
    as_key,
    average,
    each_path,
    undifferentiated,
)

Capital = Float[ArrayLike, "*shape"]

_PATHS = 100_000
_MAX_STEPS = 1_000_000
_FOREVER = 1e100  # Every tilted path is ruined long before.
_CHUNK_RESERVES = 2**17


class Options(TypedDict, total=False):
    """The settings that every estimate takes as keywords. See `simulate.ruin`."""

    paths: int
    step: ArrayLike | None
    max_steps: int
    chunk_size: int | None
    importance: bool


class Paths(eqx.Module):
    """Sample paths of a surplus. A ruined path stays as it was at ruin.

    Attributes:
        reserves: A row for each path and a column for each time. After ruin it is minus the
            deficit, which is zero if no claim caused the ruin.
        regimes: The regime at each time.
        claim_counts: The number of claims up to each time.
        ruin_times: Infinite for a path that survives to the last time.
    """

    reserves: Float[Array, "path time"]
    regimes: Int[Array, "path time"]
    claim_counts: Int[Array, "path time"]
    ruin_times: Float[Array, " path"]


def ruin(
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
    >>> found = simulate.ruin(book, 1.0, 1.0, seed=0)  # Exactly 2 Φ(-1) = 0.3173.
    >>> print(f"{found.value:.2f} ± {found.standard_error:.4f}")
    0.32 ± 0.0015
    """
    if cause not in (None, "claim", "oscillation"):
        raise ValueError(f'cause is {cause!r}; give "claim", "oscillation" or None.')
    payoff = _Payoff.of(claim=cause != "oscillation", oscillation=cause != "claim")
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

    No penalty means 1, and ruin by oscillation pays penalty(0, 0). See `ruin` for the settings.
    """
    function = None if penalty is None else Function.of(penalty, "penalty", 2)
    payoff = _Payoff.of(discount=discount, penalty=function)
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
    """E[τ^k; τ <= horizon] for the time of ruin τ. See `ruin` for the settings."""
    payoff = _Payoff.of(power=as_count(k, "k", 1, 8))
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
    """E min(τ, horizon) for the time of ruin τ. See `ruin` for the settings."""
    if options.get("importance"):
        raise ValueError("importance helps only with what is paid at ruin; leave it out here.")
    return _estimate(_Payoff.of(power=1, survival=1), model, u, horizon, regime, seed, options)


def paths(
    model: Model,
    u: ArrayLike,
    times: Float[ArrayLike, " time"],
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    paths: int = 10,
    step: ArrayLike | None = None,
    max_steps: int = _MAX_STEPS,
) -> Paths:
    """The reserve at each of the increasing `times`, from one capital `u` at time zero.

    Ruin between two of the times is found too. See `ruin` for the settings.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> found = simulate.paths(Surplus(premium=-2.0), 3.0, [0.0, 1.0, 2.0], seed=0, paths=1)
    >>> print(found.reserves[0], found.ruin_times[0])
    [3. 1. 0.] 1.5
    """
    times = as_float(times, "times")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"times has shape {times.shape}; give a list of one or more times.")
    run = _Run.of(model, times[-1], regime, seed, step, max_steps)
    return _checked(_sample, run, scalar(u, "u"), times, as_count(paths, "paths", 1))


class _Run(eqx.Module):
    """A user's model and settings, converted and checked for their structure."""

    model: Model
    horizon: Array
    regime: Array | None
    key: PRNGKeyArray
    step: Array | None
    max_steps: Array

    @classmethod
    def of(cls, model: Any, horizon: Any, regime: Any, seed: Any, step: Any, most: Any) -> "_Run":
        require_model(model)
        if regime is not None and isinstance(model, Renewal):
            raise ValueError("A Renewal model has no regimes; leave regime out.")
        if regime is not None and isinstance(model, Cox) and not _is_markov(model):
            raise ValueError(
                "A Cox model has regimes only with Discrete levels and phase-type durations; "
                "leave regime out."
            )
        if (horizon := scalar(horizon, "horizon")) is None:
            raise ValueError("A simulation cannot run forever; give a horizon, or importance=True.")
        regime, step = scalar(regime, "regime"), scalar(step, "step")
        most = jnp.asarray(as_count(most, "max_steps", 1))
        return cls(model, horizon, regime, as_key(seed), step, most)

    def process(self, checks: list[Check]) -> tuple[Process, Status]:
        return Process.of(self.model, self.horizon, self.regime, self.step, self.max_steps, checks)

    def probed(self) -> "_Run | None":
        """The run against which a truncation of the claim count is tested."""
        model = self.model._probed() if isinstance(self.model, ByCount) else None
        return None if model is None else dataclasses.replace(self, model=model)


def _is_markov(model: Cox) -> bool:
    return not model.levels._continuous and model.durations._phase_type() is not None


class _Payoff(eqx.Module):
    """A weight for the outcome, times exp(-discount τ) τ^power penalty, with τ at most the horizon.

    These are numbers, so that every question but a penalty shares one compiled simulation.
    """

    claim: Array
    oscillation: Array
    survival: Array
    power: Array
    discount: Array
    penalty: Function | None

    @classmethod
    def of(
        cls,
        *,
        claim: float = 1,
        oscillation: float = 1,
        survival: float = 0,
        power: int = 0,
        discount: ArrayLike | None = None,
        penalty: Function | None = None,
    ) -> "_Payoff":
        numbers = [jnp.asarray(x, float) for x in (claim, oscillation, survival, power)]
        force = scalar(0.0 if discount is None else discount, "discount")
        return cls(*numbers, force, penalty)  # pyright: ignore

    def checks(self, u: Array) -> list[Check]:
        is_plain = (self.claim == self.oscillation) & (self.power == 0) & (self.discount == 0)
        signed, unsigned = (capital_check(u, may_be_negative=x) for x in (True, False))
        return [
            signed,
            unsigned._replace(holds=unsigned.holds | (is_plain & (self.penalty is None))),
            Check(
                jnp.isfinite(self.discount),
                "discount is {0}; give a finite force.",
                (self.discount,),
            ),
        ]

    def __call__(self, path: Path, horizon: Array) -> Array:
        weight = jnp.where(path.by_claim, self.claim, self.oscillation)
        if self.penalty is not None:
            weight *= self.penalty(path.before, jnp.abs(path.reserve))
        weight = jnp.where(jnp.isinf(path.ruin_time), self.survival, weight)
        time = jnp.minimum(path.ruin_time, horizon)
        return jnp.where(
            weight == 0, 0.0, weight * jnp.exp(-self.discount * time) * time**self.power
        )


_checked = checked(undifferentiated)


def _estimate(
    payoff: _Payoff, model: Any, u: Any, horizon: Any, regime: Any, seed: Any, options: Options
) -> Estimate:
    if unknown := sorted(options.keys() - Options.__optional_keys__):
        known = ", ".join(sorted(Options.__optional_keys__))
        raise TypeError(f"{unknown[0]} is not an argument. The settings are {known}.")
    step, max_steps = options.get("step"), options.get("max_steps", _MAX_STEPS)
    tilt = None
    if options.get("importance"):
        model, *tilt = tilt_with_weights(require_model(model))
        horizon = _FOREVER if horizon is None else horizon
    run, u = _Run.of(model, horizon, regime, seed, step, max_steps), as_float(u, "u")
    count = jnp.asarray(as_count(options.get("paths", _PATHS), "paths", 2))
    if (chunk_size := options.get("chunk_size")) is None:
        chunk_size = min(CHUNK_PATHS, 1 + _CHUNK_RESERVES // max(u.size, 1))
    return _checked(_average, run, u, payoff, tilt, count, as_count(chunk_size, "chunk_size", 1))


def _average(
    run: _Run, u: Array, payoff: _Payoff, tilt: list[Array] | None, count: Array, chunk_size: int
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


def _sample(run: _Run, u: Array, times: Array, count: int) -> tuple[Paths, Status]:
    message = "times has {0} out of place; give finite times, from zero up and in order."
    in_order = Check(jnp.isfinite(times) & (jnp.diff(times, prepend=0.0) >= 0), message, (times,))
    process, status = run.process([capital_check(u, may_be_negative=True), in_order])

    def observe(path: Path, t: Array) -> tuple[Path, tuple[Array, Array, Array]]:
        path = process.advance(path, t)
        return path, (path.reserve[0], path.state % process.chain.width, path.claims)

    def history(key: PRNGKeyArray) -> tuple[Paths, Status]:
        path, seen = jax.lax.scan(observe, process.start(key, u[None]), times)
        return Paths(*seen, path.ruin_time[0]), process.status(path, run.horizon)

    found, failure = each_path(history, run.key, jnp.arange(count), count)
    checks = status.checks() + failure.checks()
    if (probed := run.probed()) is not None:
        other, _ = _sample(probed, u, times, count)
        message = "A path goes past max_count claims, where the model still changes. Raise it."
        checks.append(Check(jnp.isclose(other.reserves, found.reserves, 1e-9, 0), message))
    return found, Status.of(checks)
