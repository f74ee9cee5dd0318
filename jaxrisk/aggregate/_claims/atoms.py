"""What a total needs to know of where its claims lie: their side, their lattice and their sums."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk.distributions import Law

_FINEST = 2**18  # A lattice is sought down to this fraction of the least atom.


def orientation(law: Law) -> Array:
    """The sign that puts the longer tail on top."""
    if not law._signed:
        return jnp.ones(())
    law = jax.lax.stop_gradient(law)
    (values, weights), knots = law._atoms(), law._knots()
    reached = jnp.where(law._beyond(knots, knots > 0) > 1e-12, knots, 0.0)
    reached = jnp.append(reached, jnp.where(weights > 0, values, 0.0))
    return jnp.where(reached.max() >= -reached.min(), 1.0, -1.0)


def motion(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return x - jax.lax.stop_gradient(x)


def running_sums(atoms: Array, masses: Array) -> Float[Array, "atom+1 3"]:
    """The mass, the first moment and the motion of the atoms before each."""
    parts = (
        jnp.pad(masses, (1, 0)),
        jnp.pad(masses * atoms, (1, 0)),
        jnp.pad(masses * motion(atoms), (1, 0)),
    )
    return jnp.cumsum(jnp.stack(parts, axis=1), axis=0)


def lattice_span(atoms: Array, masses: Array) -> Array:
    """The largest amount of which all atoms are multiples, or zero."""
    # Atoms without mass count too, for the sake of the derivative in that mass.
    sizes = jax.lax.stop_gradient(jnp.where(masses.sum() > 0, jnp.abs(atoms), 0.0))
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()

    def is_off(ratios: Array) -> Array:
        return jnp.abs(ratios - jnp.round(ratios)) > 1e-14 * ratios

    def is_unsettled(parts: Array) -> Array:
        return (parts <= _FINEST) & is_off(sizes / least * parts).any()

    def refine(parts: Array) -> Array:
        ratios = sizes / least * parts
        fits = ~is_off(ratios[jnp.argmax(is_off(ratios))] * jnp.arange(2, _FINEST + 1))
        return jnp.where(fits.any(), parts * (2 + jnp.argmax(fits)), jnp.inf)

    parts = jax.lax.while_loop(is_unsettled, refine, jnp.ones(()))
    return jnp.where((parts <= _FINEST) & (least < jnp.inf), least / parts, 0.0)
