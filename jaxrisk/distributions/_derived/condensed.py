"""A very large sample, condensed to a few thousand atoms that a solver cannot tell from it.

Neighbouring values are grouped, and each group is replaced by its two-point Gauss rule, which has
the same mass and the same first three moments. A group's error in the stop-loss function goes as
its mass times its width, so the groups are chosen to make that product even. Nothing is sorted.
"""

import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check, Status
from jaxrisk._jax.tracers import is_traced
from jaxrisk.distributions._derived.rare_parts import has_shares
from jaxrisk.distributions._derived.scaled import Scaled
from jaxrisk.distributions._families.discrete import Empirical, _Atomic
from jaxrisk.distributions._law import Law

_GROUPS = 1024
_MOST_ATOMS = 20_000
_BINS = 2**16  # The groups are made of these, which are even on a logarithmic scale.


class Condensed(_Atomic):
    values: Array
    masses: Array
    grain: Array  # The largest error in the stop-loss function, over the mean size.
    status: Status  # Of the sample's own checks.

    def _checks(self, name: str) -> Iterable[Check]:
        return self.status.checks()

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self.masses


def condensed(law: Law, name: str, is_early: bool) -> Law:
    """`law`, condensed if it is a very large sample. `name` is for messages.

    Early is before a batch is split into scenarios, so that they share the work. A law that may
    differ between them has to wait, since each scenario would hold a copy of the sample.
    """
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(law))
    if size <= _MOST_ATOMS or law._continuous or has_shares(law):
        return law
    if isinstance(law, Scaled):
        return eqx.tree_at(lambda x: x.law, law, condensed(law.law, f"{name}.law", is_early))
    if not is_traced(law):
        with jax.ensure_compile_time_eval():
            return _condensed(law, name)
    return law if is_early and not isinstance(law, Empirical) else _condensed(law, name)


def grain(law: Law) -> Array:
    if isinstance(law, Scaled):
        return grain(law.law)
    return law.grain if isinstance(law, Condensed) else jnp.zeros(())


@functools.partial(jax.jit, static_argnums=1)
def _condensed(law: Law, name: str) -> Condensed:
    """Its derivatives follow each group's mean and spread."""
    values, masses = law._atoms()
    size = jax.lax.stop_gradient(law._size())
    group = _groups(*jax.lax.stop_gradient((values, masses)), size)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(masses * terms, group, _GROUPS)

    mass = total(jnp.ones(()))
    mean = divide(total(values), mass)
    apart = values - mean[group]
    variance = divide(total(apart**2), mass)
    has_spread = variance > (1e-10 * mean) ** 2
    spread = jnp.sqrt(jnp.where(has_spread, variance, 1.0))
    skew = jnp.where(has_spread, divide(total(apart**3), mass) / spread**3, 0.0)
    scores = jax.lax.stop_gradient(skew + jnp.array([[-1], [1]]) * jnp.sqrt(4 + skew**2)) / 2
    offsets = jnp.where(has_spread, spread, 0.0) * scores
    weights = mass / (1 + scores**2)
    nodes = mean + offsets
    # Rounding must not turn a claim of zero into a gain.
    nodes -= jax.lax.stop_gradient(jnp.where(values.min() >= 0, jnp.minimum(nodes, 0.0), 0.0))

    # The stop-loss functions are furthest apart at the new atoms.
    below, above = (
        total(jnp.maximum(offsets[0, group] - apart, 0)),
        total(jnp.maximum(apart - offsets[1, group], 0)),
    )
    worst = jax.lax.stop_gradient(jnp.maximum(below, above).max() / size)
    return Condensed(nodes.ravel(), weights.ravel(), worst, Status.of(law._checks(name)))


def _groups(values: Array, masses: Array, size: Array) -> Int[Array, " atom"]:
    scaled = jnp.arcsinh(values / size)
    low, width = scaled.min(), (scaled.max() - scaled.min()) / (_BINS - 1)
    bins = jnp.clip(divide(scaled - low, width).astype(int), 0, _BINS - 1)
    held = jax.ops.segment_sum(masses, bins, _BINS)
    places = jnp.sinh(low + width * jnp.arange(_BINS))
    previous = jax.lax.cummax(jnp.where(held > 0, places, places[0]))
    gaps = places - jnp.append(places[0], previous[:-1])
    measure = jnp.cumsum(jnp.sqrt(held * gaps))
    return (divide(measure, measure[-1]) * (_GROUPS - 1)).astype(int)[bins]
