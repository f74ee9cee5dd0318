"""The derivatives of what the search finds, from one more reading at each point.

A quantile q of the continuous part has dq = (dp - dF(q)) / F'(q), by the implicit function
theorem. One on an atom moves with that atom.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk.aggregate._distribution import Distribution
from jaxrisk.aggregate._inversion.spectrum import Spectrum
from jaxrisk.aggregate._search import Found, Targets, search

# A longer period is coarser. A derivative is given while it costs no more than this in accuracy.
_COARSER = 100.0


def solve(law: Distribution, targets: Targets) -> Found:
    return _moving(law, targets, search(*jax.lax.stop_gradient((law, targets))))


@jax.custom_jvp
def _moving(law: Distribution, targets: Targets, found: Found) -> Found:
    return found


@functools.partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(primals: tuple[Distribution, Targets, Found], tangents: Any) -> tuple[Found, Found]:
    (law, targets, _), found = primals, _moving(*primals)
    moves = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents[0])
    (moving, fixed), change = eqx.partition(law, moves), eqx.filter(tangents[0], moves)

    def read(moving: Distribution) -> tuple[Array, tuple[Array, ...]]:
        return _read_all(eqx.combine(moving, fixed), found.x, targets.is_level)

    _, changes, (slopes, on_atom, is_known) = jax.jvp(read, (moving,), (change,), has_aux=True)
    (cdf, stop_loss, shift), (density, descent) = changes.T, slopes.T
    target = tangents[1].values
    target = jnp.zeros_like(cdf) if isinstance(target, SymbolicZero) else target
    is_root = targets.is_level & ~on_atom
    root = (target - cdf) * divide(1.0, jnp.where(is_root, density, 1.0), jnp.nan)
    x = jnp.where(is_root, root, jnp.where(targets.is_level, shift, target))
    rates = [
        y * jnp.where(is_known, 1.0, jnp.nan)
        for y in (x, cdf + density * x, stop_loss + descent * x)
    ]
    return found, Found(*rates, *[jnp.zeros_like(found.x)] * 2)


def _read_all(law: Distribution, x: Array, is_level: Array) -> tuple[Array, tuple[Array, ...]]:
    """Points are taken in order of their windows, so that each spectrum is made once."""
    if law.rare_ladder is not None:
        law = eqx.tree_at(lambda law: law.ladder, law, law.rare_ladder)
    rungs, spectrum_of = jax.vmap(law.rung)(x), functools.partial(law.spectrum, with_motion=True)
    if x.size == 1:
        reading = _read(law, spectrum_of(rungs[0]), rungs[0], x[0], is_level[0])
        return jax.tree.map(lambda column: column[None], reading)

    @jax.checkpoint  # pyright: ignore
    def read(state: tuple[Array, Spectrum], point: tuple[Array, ...]) -> tuple[tuple, Any]:
        (last, spectrum), rung = state, point[0]
        spectrum = jax.lax.cond(rung == last, lambda: spectrum, lambda: spectrum_of(rung))
        return (rung, spectrum), _read(law, spectrum, *point)

    spectrum_of = jax.jit(spectrum_of)  # Traced once, for its shape and for the loop.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(spectrum_of, rungs[0]))
    order = jnp.argsort(rungs)
    start, points = (-jnp.ones((), rungs.dtype), blank), (rungs[order], x[order], is_level[order])
    back = jnp.argsort(order)
    return jax.tree.map(lambda column: column[back], jax.lax.scan(read, start, points)[1])


def _read(
    law: Distribution, spectrum: Spectrum, rung: Array, x: Array, is_level: Array
) -> tuple[Array, tuple[Array, ...]]:
    """The cdf, the stop-loss premium and the place of an atom at x, less its value.

    With them come the first two's slopes in x, whether x is an atom, and whether all is accurate.
    """

    def at(x: Array) -> tuple[Array, tuple[Array, ...]]:
        if law.summands.atoms.size:
            sides = jnp.stack([-3.0, jnp.where(is_level, 3.0, 1.0)])
            both = jax.vmap(lambda side: law.read(spectrum, rung, x, side))(sides)
            point, jump = jax.tree.map(lambda pair: pair[1], both), both.cdf[1] - both.cdf[0]
            smooth = jnp.abs(point.density) * spectrum.period / law.cells
            on_atom = spectrum.is_exact | (jump > smooth)
            shift = divide(both.motion[1] - both.motion[0], jnp.where(on_atom, jump, 0.0))
        else:
            point, on_atom, shift = law.read(spectrum, rung, x), x == 0, jnp.zeros(())
        return jnp.stack([point.cdf, point.stop_loss]), (shift, on_atom, point.cdf_error)

    values, slopes, (shift, on_atom, error) = jax.jvp(at, (x,), (jnp.ones(()),), has_aux=True)
    is_known = jnp.array(True) if law.rare_ladder is None else error <= _COARSER * law.tolerance
    return jnp.append(values, shift), (slopes, on_atom, is_known)
