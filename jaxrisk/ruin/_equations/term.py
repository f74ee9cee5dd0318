"""What every term of the generator tells the solvers."""

from collections.abc import Iterable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.space.elements import Affine, Elements


class Term(eqx.Module):
    """One cause of change in the reserve. It overrides the parts that it adds to.

    The mesh reads a term through these methods, and so takes any. Every other method lists the
    terms that it accepts.
    """

    name: ClassVar[str]
    diffuses: ClassVar[bool] = False  # It has a `variance`.
    grows: ClassVar[bool] = False  # It acts in proportion to the reserve.
    jumps: ClassVar[bool] = False  # It has a `matrix` and a `power_rate`.

    def drift(self, t: ArrayLike, r: ArrayLike) -> Array:
        """Its part of b, the coefficient of ψ'."""
        return jnp.zeros(())

    def variance(self, t: ArrayLike, r: ArrayLike) -> Array:
        """Its part of v, which is twice the coefficient of ψ''."""
        return jnp.zeros(())

    def matrix(self, elements: Elements, decay: Array) -> Affine:
        """What it does to ψ on the mesh, beyond which ψ falls as r^-decay."""
        raise NotImplementedError

    def power_rate(self, k: ArrayLike) -> Array:
        """What `matrix` multiplies r^-k by, at a large reserve."""
        raise NotImplementedError

    def pace(self) -> Array:
        """If it `grows`, about how often a year it changes the reserve by its own size."""
        return jnp.zeros(())


def require_terms(terms: Iterable[Term], accepted: tuple[type[Term], ...], message: str) -> None:
    """`message` has `{}` in place of the name of the first term that is not accepted."""
    for term in terms:
        if not isinstance(term, accepted):
            raise ValueError(message.format(term.name))
