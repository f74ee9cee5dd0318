"""Sample paths of the reserve."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxrisk._core.arrays import as_float, require_count
from jaxrisk._core.checks import Check, Status
from jaxrisk.ruin.internal import Model, capital_check, scalar
from jaxrisk.simulate._sampling import (
    MOST_DRAWS,
    Seed,
    each_path,
    simulated,
)
from jaxrisk.simulate._surplus.process import Path
from jaxrisk.simulate._surplus.run import MAX_STEPS, Run


class Paths(eqx.Module):
    """Sample paths of a surplus. A ruined path stays as it was at ruin.

    Attributes:
        reserves: A row for each path and a column for each time. After ruin it is minus the
            deficit, which is zero if no claim caused the ruin.
        regimes: The regime at each time. A `Cox` model has them only if it starts from a `regime`.
        claim_counts: The number of claims up to each time.
        ruin_times: Infinite for a path that survives to the last time.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> found = simulate.paths(Surplus(premium=2.0), 3.0, [0.0, 1.0, 2.0], seed=0, paths=1)
    >>> print(found.reserves, found.claim_counts, found.ruin_times)
    [[3. 5. 7.]] [[0 0 0]] [inf]
    """

    reserves: Float[Array, "path time"]
    regimes: Int[Array, "path time"]
    claim_counts: Int[Array, "path time"]
    ruin_times: Float[Array, " path"]


def paths(
    model: Model,
    u: ArrayLike,
    times: Float[ArrayLike, " time"],
    regime: ArrayLike | None = None,
    *,
    seed: Seed,
    paths: int = 10,
    step: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
) -> Paths:
    """The reserve at each of the increasing `times`, from one capital `u` at time zero.

    Ruin between two of the times is found too. See `simulate.ruin_probability` for the settings.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> found = simulate.paths(Surplus(premium=-2.0), 3.0, [0.0, 1.0, 2.0], seed=0, paths=1)
    >>> print(found.reserves[0], found.ruin_times[0])
    [3. 1. 0.] 1.5
    """
    times = as_float(times, "times")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"times has shape {times.shape}; give a list of one or more times.")
    run = Run.of(model, times[-1], regime, seed, step, max_steps)
    return simulated(
        _sample, run, scalar(u, "u"), times, require_count(paths, "paths", 1, MOST_DRAWS)
    )


def _sample(run: Run, u: Array, times: Array, count: int) -> tuple[Paths, Status]:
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
