"""Reading the distribution at given amounts and at quantiles, in one loop.

The loop holds one copy of the inversion and one of the reading, which is what keeps compiling
short. It has no derivative of its own: `_derivatives` gives it one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core.arrays import divide
from jaxrisk.aggregate._distribution import Distribution
from jaxrisk.aggregate._inversion.spectrum import Spectrum
from jaxrisk.distributions.internal import DIGITS

_MOST_WINDOWS = 16


class Targets(NamedTuple):
    values: Float[Array, " point"]  # An amount, or a probability above 0 and below 1.
    is_level: Bool[Array, " point"]  # It is a probability, whose quantile is sought.
    is_wanted: Bool[Array, " point"]


class Found(NamedTuple):
    x: Float[Array, " point"]
    cdf: Float[Array, " point"]
    stop_loss: Float[Array, " point"]
    cdf_error: Float[Array, " point"]
    stop_loss_error: Float[Array, " point"]


class _State(NamedTuple):
    left: Int[Array, " point"]  # The windows that a point may still try, or -1 once it has settled.
    rungs: Int[Array, " point"]
    bracket: Int[Array, "2 point"]  # A rung too short for a quantile, and one long enough.
    whole_sample: Bool[Array, " point"]  # A condensed sample was too coarse for it.
    rows: Float[Array, "point field"]


@jax.jit
def search(law: Distribution, targets: Targets) -> Found:
    """Takes the windows from the longest down, and in each all the points that wait for it.

    A quantile starts in a window that is sure to hold it, and moves on to any that suits it better.
    A window cannot place a quantile that is far shorter than its cells, so that move may go too far
    down. The rungs between are then halved.
    """
    (values, is_level, is_wanted), sign = targets, law.summands.sign
    ceilings = sign * jax.vmap(law.ladder.ceiling)(jnp.where(sign > 0, 1 - values, values))
    left = jnp.where(is_wanted, jnp.where(is_level, _MOST_WINDOWS, 1), 0)

    def window(state: _State) -> _State:
        left, rungs, bracket, whole_sample, rows = state
        rung = jnp.where(left > 0, rungs, -1).max()
        is_here, again = (left > 0) & (rungs == rung), None
        if law.summands.condensed is not None:
            again = jnp.any(is_here & whole_sample)
            is_here &= whole_sample == again
        spectrum = law.spectrum(rung, whole_sample=again)

        def solve(point: tuple[Array, ...]) -> Array:
            return _bisect(law, spectrum, rung, *point)

        rows = jax.lax.map(solve, (values, is_level, is_here, rows))
        # At the edge of a window, move on to one that has room beyond it.
        margins = rows[:, :1] + jnp.array([-1e-9, 1e-9]) * jnp.abs(rows[:, :1])
        best = jnp.vectorize(law.rung)(margins).max(axis=1)
        is_settled = ~is_level | (best == rung)
        left = jnp.where(is_here, jnp.where(is_settled, -1, left - 1), left)
        bracket = jnp.where(is_here & jnp.stack([best > rung, best < rung]), rung, bracket)
        is_lost = ~is_settled & ((best > rung) | (best <= bracket[0]))
        best = jnp.where(is_lost, jnp.maximum(best, (bracket.sum(axis=0) + 1) // 2), best)
        if again is not None:
            retries = is_here & (left <= 0) & ~again & _is_coarse(law, targets, Found(*rows.T))
            left, whole_sample = jnp.where(retries, _MOST_WINDOWS, left), whole_sample | retries
            bracket = jnp.where(retries, jnp.stack([jnp.full_like(best, -1), best]), bracket)
        return _State(left, jnp.where(is_here, best, rungs), bracket, whole_sample, rows)

    rungs = jax.vmap(law.rung)(jnp.where(is_level, ceilings, values))
    bracket = jnp.stack([jnp.full_like(rungs, -1), rungs])
    start = _State(left, rungs, bracket, jnp.zeros_like(is_level), jnp.zeros((values.size, 5)))
    left, *_, rows = jax.lax.while_loop(lambda state: jnp.any(state.left > 0), window, start)
    found = Found(*rows.T)
    # Only a quantile that settled on an atom may have more than its probability below it.
    missed = jnp.where(left < 0, jnp.maximum(values - found.cdf, 0), jnp.abs(values - found.cdf))
    return found._replace(cdf_error=found.cdf_error + jnp.where(is_level, missed, 0.0))


def _is_coarse(law: Distribution, targets: Targets, found: Found) -> Array:
    """Whether a reading is near to failing any check of its accuracy."""
    chance = jnp.where(targets.is_level, jnp.minimum(targets.values, 1 - targets.values), 1.0)
    allowed = jnp.minimum(law.tolerance, DIGITS * chance) / 2
    typical = law.summands.size + jnp.abs(found.x)
    return (found.cdf_error > allowed) | (found.stop_loss_error > allowed * typical)


def _bisect(
    law: Distribution,
    spectrum: Spectrum,
    rung: Array,
    target: Array,
    is_level: Array,
    is_here: Array,
    row: Array,
) -> Array:
    """The fields of `Found`. Each step but the last halves the range of the floats' bits.

    A root finder would not do: the cdf has jumps and flat stretches, and the quantile may be of
    any magnitude. A given amount takes only the last step, and a point of another window none.
    """
    sign, bits = law.summands.sign, 8 * target.itemsize
    largest, integer = jnp.asarray(jnp.finfo(float).max / 1e8, float), jnp.dtype(f"int{bits}")
    # A probability within rounding of an atom's upper edge belongs to that atom.
    level = target - jnp.minimum(2e-13, 1e-6 * jnp.minimum(target, 1 - target))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, low, high, _ = state
        rank = jnp.where(done < bits, (low >> 1) + (high >> 1) + (low & high & 1), high)
        x = jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), largest.dtype)
        x = jnp.where(done < bits, x, jnp.where(is_level, _onto_atom(law, x), target))
        point = law.read(spectrum, rung, x, only_cdf=done < bits)
        reached = point.cdf >= level
        if law.summands.signed:
            below = law.ladder.capping_error(sign * x)[rung] > law.tolerance / 16
            reached = jnp.where(below, sign < 0, reached)
        reached = jnp.where(sign * x > spectrum.top, sign > 0, reached)
        row = jnp.stack([x, point.cdf, point.stop_loss, point.cdf_error, point.stop_loss_error])
        return done + 1, jnp.where(reached, low, rank), jnp.where(reached, rank, high), row

    top = jax.lax.bitcast_convert_type(largest, integer)
    done = jnp.where(is_here, jnp.where(is_level, 0, bits), bits + 1)
    return jax.lax.while_loop(lambda state: state[0] <= bits, step, (done, -top, top, row))[3]


def _onto_atom(law: Distribution, x: Array) -> Array:
    """The listed outcome or the point of the lattice within rounding of x, or else x."""
    summands, nearest = law.summands, jnp.zeros(())
    if summands.atoms.size:
        on_lattice = jnp.round(divide(x, summands.span)) * summands.span
        known = jnp.append(summands.sign * law.few.sums, on_lattice)
        nearest = known[jnp.argmin(jnp.abs(known - x))]
    return jnp.where(jnp.abs(nearest - x) <= 2 * law.slack(x), nearest + 0.0, x)
