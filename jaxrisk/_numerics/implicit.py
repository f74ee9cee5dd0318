"""Derivatives of what a search has found, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from jaxrisk._jax.jacobians import moving_tangents
from jaxrisk._numerics.dense import linear_solve


def explicit(f: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """`f` as a pytree whose leaves are all that it closes over, and a copy with no derivative."""
    converted = eqx.filter_closure_convert(f, *args)
    numbers, rest = eqx.partition(converted, eqx.is_array)
    return converted, eqx.combine(jax.lax.stop_gradient(numbers), rest)


def as_root(equations: Callable[[Any, Array], Array], f: Any, root: Array) -> Array:
    """A known `root` of `equations(f, x)`, with derivatives of any order in the leaves of `f`.

    The equations are not traced until a derivative is asked for.
    """
    numbers, rest = eqx.partition(f, eqx.is_array)
    leaves, structure = jax.tree.flatten(numbers)

    @jax.custom_jvp
    def known(leaves: list[Array], root: Array) -> Array:
        return root

    @functools.partial(known.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        leaves, root = primals[0], known(*primals)
        moving = moving_tangents(tangents[0])

        def residual(moved: dict[int, Array], x: Array) -> Array:
            merged = [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
            return equations(eqx.combine(jax.tree.unflatten(structure, merged), rest), x)

        at = {place: leaves[place] for place in moving}
        _, change = jax.jvp(lambda moved: residual(moved, root), (at,), (moving,))
        return root, -linear_solve(jax.jacfwd(residual, 1)(at, root), change)

    return known(leaves, jax.lax.stop_gradient(root))
