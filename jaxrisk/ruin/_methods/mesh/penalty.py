"""The expected penalty of a claim that ruins, E[w(r, Z - r); Z > r], projected on the elements."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import clamp
from jaxrisk._core.checks import Check
from jaxrisk._core.functions import Function
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail

_MOST_BREAKS = 3
_GRADING = 4.0 ** -np.arange(1, 13)


def penalty_breaks(penalty: Function, argument: int, other: Array, size: Array) -> Array:
    """Where the penalty jumps in one argument, with the other fixed. The last must be infinite."""
    if not penalty.has_switches(argument):
        return jnp.zeros(0)

    def switches(x: Array) -> Array:
        return penalty.switches(argument, *((x, other) if argument == 0 else (other, x)))

    return find_breaks(switches, size * jnp.geomspace(1e-9, 1e12, 256), _MOST_BREAKS + 1)


def penalty_checks(penalty: Function, size: Array) -> list[Check]:
    checks = []
    for argument in (0, 1):
        first, second = (penalty_breaks(penalty, argument, k * size, size) for k in (0.3, 7.0))
        message = (
            f"penalty may jump at up to {_MOST_BREAKS} values of each argument, which must not "
            "depend on the other argument. Split it into a sum of such penalties."
        )
        checks += [Check(jnp.isclose(first, second, 1e-9, 0), message)]
        checks += [Check(jnp.isinf(first[-1:]), message)]
    return checks


def penalty_source(
    elements: Elements, tail: Tail, penalty: Function, unit: Array
) -> Float[Array, " node"]:
    edges, order = elements.edges, elements.order
    end, size = edges[-1], jax.lax.stop_gradient(edges[len(edges) // 3]) * unit
    before_cuts, deficit_cuts = (penalty_breaks(penalty, k, size, size) / unit for k in (0, 1))
    # A cut that does not exist is put at zero, where it is harmless.
    before_cuts, deficit_cuts = (
        jnp.where(x < jnp.inf, x, 0.0) for x in (before_cuts, deficit_cuts)
    )

    def moments(cuts: Array, high: Array, integrand: jax.tree_util.Partial) -> Array:
        cuts = jnp.sort(clamp(jnp.concatenate([edges, before_cuts, cuts]), 0.0, high))
        before, weights = gauss_panels(cuts, order + 2)
        element, basis = elements.basis(before)
        parts = basis * weights * integrand(before)
        return jax.ops.segment_sum(parts.reshape(order, -1).T, element.ravel(), elements.count)

    def deficits(scale: Array) -> Array:
        return jnp.append(deficit_cuts, scale * _GRADING)

    def from_atom(atom: tuple[Array, Array]) -> Array:
        z, mass = atom
        paid = jax.tree_util.Partial(lambda r: penalty(unit * r, unit * jnp.maximum(z - r, 0.0)))
        return jnp.where(mass > 0, mass * moments(z - deficits(z), jnp.minimum(z, end), paid), 0.0)

    def from_density(r: Array) -> Array:
        # The two orders stop at different claims, so that a divergent integral shows as error.
        last = jnp.maximum(tail.knots[-1] * 10.0 ** (order - 14), r)
        last = jnp.where(tail.smooth(last) < 1e-9, last, tail.knots[-1])
        cuts = jnp.append(tail.knots - r, deficits(r))
        deficit, weights = gauss_panels(
            jnp.sort(clamp(cuts, 0.0, jnp.maximum(last - r, 0.0))), order
        )
        weights = weights * tail.density(r + deficit)
        return jnp.sum(weights * penalty(unit * r, unit * jnp.where(weights == 0, r, deficit)))

    total = jnp.zeros((elements.count, order))
    if tail.atoms.size:
        parts = jax.lax.map(jax.checkpoint(from_atom), (tail.atoms, tail.masses), batch_size=256)
        total += parts.sum(axis=0)
    if tail.series.size:
        cuts = (tail.knots - jnp.append(0.0, deficit_cuts)[:, None]).ravel()
        rows = jax.tree_util.Partial(jax.lax.map, jax.checkpoint(jax.vmap(from_density)))
        total += moments(cuts, end, rows)
    return elements.from_moments(total)
