"""A solution on one mesh, as a function of the capital."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.kinks import Travelling, has_kinks, smoothed, standing_weight
from jaxrisk.ruin._methods.mesh.problem import MeshProblem


class Nodal(NamedTuple):
    """What a solver gives at the nodes."""

    values: Float[Array, "state node"]  # Without the `Travelling` kinks.
    far_error: Float[Array, "state node"]  # From ending the mesh.
    time_error: Float[Array, "state node"]
    passing: Float[Array, "state element"]  # The elements' roughness at earlier times.
    finished: Bool[Array, ""]

    @classmethod
    def steady(cls, elements: Elements, values: Array, far_error: Array) -> "Nodal":
        passing = jnp.zeros((len(values), elements.count))
        return cls(values, far_error, jnp.zeros_like(values), passing, jnp.array(True))


def truncation_loss(elements: Elements, values: Array, domain: Domain) -> Array:
    """An estimate of the value that is taken as zero at the end of the mesh."""
    point = domain.end * jnp.where(domain.is_capped, 1 / 256, 0.85)
    # So close to the end, a power tail shows only about an eighth of its size.
    factor = jnp.where(domain.is_capped, 1.0, 8.0)
    return factor * jnp.abs(elements.interpolate(values, point[None])).max()


class Piecewise(eqx.Module):
    """Piecewise polynomials, and the exact kinks from atoms of the claims."""

    elements: Elements
    values: Float[Array, "state node"]
    kink_weight: Float[Array, "state node"]
    smoothed_kinks: Float[Array, "state node"]

    @classmethod
    def of(cls, problem: MeshProblem, elements: Elements, values: Array) -> "Piecewise":
        none = jnp.zeros_like(values)
        bare = cls(elements, values, none, none)
        if not has_kinks(problem):
            return bare
        weight = standing_weight(problem, elements, bare(problem, jnp.zeros(1)))
        return cls(
            elements, values, weight, jax.vmap(smoothed, (None, 0))(elements, problem.claims)
        )

    def without_kinks(self) -> Float[Array, "state node"]:
        """The part that the polynomials have to resolve."""
        return self.values + self.kink_weight * self.smoothed_kinks

    def __call__(
        self, problem: MeshProblem, x: Float[Array, " point"]
    ) -> Float[Array, "state point"]:
        if not has_kinks(problem):
            return self.elements.interpolate(self.values, x)
        parts = jnp.stack([self.values, self.kink_weight, self.smoothed_kinks])
        values, weight, smooth = self.elements.interpolate(parts, x)
        x = jnp.where(x < self.elements.edges[-1], x, self.elements.edges[-1])
        values += weight * (smooth - jax.vmap(Tail.atomic_integral, (0, None))(problem.claims, x))
        if (travelling := Travelling.of(problem)) is not None and problem.horizon is not None:
            values += travelling.exact(problem.claims, problem.horizon, x)
        return values
