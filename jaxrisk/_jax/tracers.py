"""Telling traced arrays from concrete ones, and from each other."""

import dataclasses
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
from jaxtyping import Array


def in_any_member(flags: Array) -> Array:
    """Whether a flag is set for any member of the enclosing `vmap`s. It is the same for all."""
    return eqxi.unvmap_any(flags)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Rebuilds a pytree from its distinct arrays. It is static under `jit`."""

    structure: Any
    places: tuple[int | None, ...]
    others: tuple[tuple[type, Any], ...]  # With their types, since 1 == 1.0 == True.

    def __call__(self, arrays: list[Array]) -> Any:
        others = (leaf for _, leaf in self.others)
        return self.structure.unflatten(
            next(others) if i is None else arrays[i] for i in self.places
        )


def distinct_arrays(tree: Any) -> tuple[list[Array], Layout]:
    """A traced array that stands in several places is listed once, so it is differentiated once."""
    (leaves, structure), arrays, places, others, seen = jax.tree.flatten(tree), [], [], [], {}
    for leaf in leaves:
        if not eqx.is_array(leaf):
            places.append(None)
            others.append((type(leaf), leaf))
            continue
        is_tracer = isinstance(leaf, jax.core.Tracer)
        places.append(seen.setdefault(id(leaf), len(arrays)) if is_tracer else len(arrays))
        if places[-1] == len(arrays):
            arrays.append(leaf)
    return arrays, Layout(structure, tuple(places), tuple(others))
