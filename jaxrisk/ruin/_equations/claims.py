"""Claims and gains: λ E[ψ(r - Z) - ψ(r)].

This is the one term that can carry the reserve below zero, and that can change the state of the
chain. So the generator keeps it apart from the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.functions import Function
from jaxrisk._numerics.space.convolution import shift_form
from jaxrisk._numerics.space.elements import Affine, Elements
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.distributions import Law
from jaxrisk.ruin._equations.term import Term


class Claims(Term):
    name = "claims"

    rate: Array | Function
    law: Law


class ClaimMatrices(NamedTuple):
    """E[ψ(r - Z) - ψ(r)] on the mesh, for each state."""

    affine: Affine  # With the chances that a claim ruins, and that a gain leaves the mesh.
    downward: Float[Array, "state node node"]  # Galerkin integrals for Z > 0 alone.

    @classmethod
    def of(cls, elements: Elements, claims: Tail, gains: Tail) -> "ClaimMatrices":
        """From each state's tails, stacked.

        Galerkin integrals are needed. The nodes of an element much longer than a claim never see
        across its edge, so collocation would take the wrong side when the net drift is negative.
        """
        mass, size = elements.weights, len(claims.knots)

        def form(tail: Tail) -> tuple[Array, Array]:
            none = jnp.zeros((mass.size,) * 2), jnp.zeros(mass.size)
            return jax.lax.cond(tail.is_empty(), lambda: none, lambda: shift_form(elements, tail))

        if gains.series.size or gains.atoms.size:
            # One loop over both sides, so that the assembly compiles once.
            sizes = claims.knots.shape[1], claims.atoms.shape[1]
            gains = jax.vmap(lambda tail: tail.padded(*sizes))(gains)
            both = jax.tree.map(lambda *x: jnp.concatenate(x), claims, gains)
            forms, below = jax.lax.map(form, both)
            downward, upward = jnp.split(forms, [size])
            matrix, above = (downward + upward.mT) / mass[:, None], -upward.sum(axis=1) / mass
            return cls(Affine(matrix, below[:size], above), downward)
        if size == 1:
            only = shift_form(elements, jax.tree.map(lambda x: x[0], claims))
            downward, below = (x[None] for x in only)
        else:
            downward, below = jax.lax.map(form, claims)
        return cls(Affine(downward / mass[:, None], below, jnp.zeros_like(below)), downward)
