"""Time up to a horizon: where the coefficients jump, and how many steps they call for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrisk._core.arrays import clamp, divide
from jaxrisk._core.checks import Check
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.mesh.problem import MeshProblem
from jaxrisk.ruin._model.surplus import Surplus

_MOST_DATES = 255
_LOOKS = 16385  # Times at which the coefficients are searched for peaks and troughs.


class Periods(eqx.Module):
    """Runs from 0 at the horizon to 1 at time zero, and gives each smooth piece an equal share.

    So the dates at which a coefficient jumps are ordinary parameters of a smooth equation.
    """

    dates: Float[Array, " date"]  # Increasing from zero, and padded with the horizon.
    pieces: Int[Array, ""]
    needed: Float[Array, ""]  # The fewest steps that can follow the seasons and fronts.

    @classmethod
    def of(cls, problem: MeshProblem, scale: Array) -> tuple["Periods", list[Check]]:
        chain, horizon = problem.chain, problem.horizon
        assert horizon is not None
        dates, checks = jnp.zeros(0), []
        if any(f.has_switches(0) for f in chain.functions):

            def switches(t: Array) -> Array:
                arguments = {1: (t,), 2: (t, scale), 3: (t, 0, 0)}
                return jnp.concatenate(
                    [f.switches(0, *arguments[f.arity]) for f in chain.functions]
                )

            grid = problem.times(4097)
            dates = find_breaks(switches, grid, _MOST_DATES + 1)
            message = (
                f"The model's functions of time have more than {_MOST_DATES} jumps or kinks before "
                "the horizon. Use fewer, or smooth functions."
            )
            checks.append(Check(jnp.isinf(dates[-1]), message))
            inside = dates < horizon * (1 - 1e-12)
            dates = jnp.where(inside, dates, horizon)
            if chain.any(lambda x: x.claim_scale is not None):
                before, after = (jax.vmap(chain.unit)(dates + k * horizon) for k in (-1e-13, 1e-13))
                message = (
                    "claim_scale jumps at t = {0}; give a continuous function, as by jnp.interp."
                )
                checks.append(
                    Check(~inside | jnp.isclose(before, after, 1e-9, 0), message, (dates,))
                )
        pieces = 1 + jnp.sum(dates < horizon)
        dates = jnp.concatenate([jnp.zeros(1), dates, horizon[None]])
        return cls(dates, pieces, _steps_needed(problem, scale)), checks

    def __call__(self, s: Any) -> tuple[Array, Array]:
        """The time, and how fast it passes."""
        position = (1 - s) * self.pieces
        # diffrax stops just short of each join and starts just after it.
        piece = self.pieces - 1 - jnp.sum(s > self.joins())
        start, length = self.dates[piece], self.dates[piece + 1] - self.dates[piece]
        t = start + (position - piece) * length
        if self.dates.size > 2:
            # Rounding must not carry a time across a jump.
            margin = jnp.minimum(1e-11 * self.dates[-1], length / 2)
            t += jax.lax.stop_gradient(clamp(t, start + margin, start + length - margin) - t)
        return t, length * self.pieces

    def joins(self) -> Array:
        index = jnp.arange(1, self.dates.size - 1)
        return jnp.where(index < self.pieces, index / self.pieces, 2.0)


def _steps_needed(problem: MeshProblem, scale: Array) -> Array:
    problem, scale = jax.lax.stop_gradient((problem, scale))
    if problem.chain.varies_in_time():
        return 2.0 * _count_extremes(problem, scale)
    drift, variance, rate, _ = problem.chain.coefficients(0.0, jnp.zeros(1))
    drift, variance, horizon = drift[:, 0], variance[:, 0], jnp.asarray(problem.horizon)
    # A loss-making book sends a front up through the reserves, at so many of its own widths.
    mean, size = problem.chain.map(Surplus._claim_sizes)
    loss = rate * jnp.where(jnp.isfinite(mean), mean, 0.0) - drift
    needed = 1.5 * loss * jnp.sqrt(divide(horizon, variance + rate * size**2, 1e6))
    # Paths without a claim make a sharp front of their own, if they run down to zero.
    widths = -drift * jnp.sqrt(divide(horizon, variance, 1e6))
    needed = jnp.maximum(needed, jnp.where(rate * horizon < 20, 1.5 * widths, 0.0))
    if problem.claims.atoms.size:
        # A heavy atom makes ψ ripple in time, once for each claim that the premium pays.
        is_heavy = jax.vmap(Tail.atom_masses)(problem.claims) > 0.05
        least = jnp.where(is_heavy, problem.claims.atoms, jnp.inf).min(axis=1)
        needed = jnp.maximum(needed, 16 * drift * horizon / least)
    return needed.max()


def _count_extremes(problem: MeshProblem, scale: Array) -> Array:
    """How many peaks and troughs a coefficient has, or its derivative in the parameters.

    A step controller sees only the value, so it would miss a season of amplitude zero.
    """

    def along_time(chain: Any) -> Array:
        def at(t: Array) -> Array:
            drift, variance, rate, switching = chain.coefficients(t, scale[None])
            return jnp.concatenate([drift[:, 0], variance[:, 0], rate, jnp.diag(switching)])

        return jax.vmap(at)(problem.times(_LOOKS))

    numbers, rest = eqx.partition(problem.chain, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    # Unequal weights, so that the derivatives in different parameters do not cancel.
    weights = [jnp.full_like(x, 1 + (0.618 * k) % 1) for k, x in enumerate(leaves)]
    direction = jax.tree.unflatten(structure, weights)
    pair = jax.jvp(lambda x: along_time(eqx.combine(x, rest)), (numbers,), (direction,))
    curves = jnp.stack(pair, axis=1)
    rising = jnp.diff(curves, axis=0) > 1e-12 * jnp.abs(curves).max(axis=(0, 1))
    return jnp.sum(rising[1:] != rising[:-1], axis=0).max()
