"""Reverse mode for a function of `forward.by_forward_mode`, once many numbers are differentiated.

`jax.custom_vjp` does not serve. It bars forward mode, and under `vmap` it gives every member its
own cotangent of a shared table. So the product of the Jacobian with a vector is a primitive here,
which keeps count of its batch axes. Only its transpose has a method of its own. Forward mode and
higher derivatives fall back on the whole Jacobian.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrisk._core.arrays import either
from jaxrisk._jax.batches import sorted_blocks
from jaxrisk._jax.jacobians import jvp_in_places, moving_tangents
from jaxrisk._jax.tracers import Layout, distinct_arrays

T = TypeVar("T")

_REVERSE_COST = 16  # In directions of forward mode, with a margin for the longer compilation.


class Block(NamedTuple):
    """Members of a batch. The leaves with an axis of 0 are their own, and the rest are shared."""

    size: int
    leaves: list[Array]
    axes: list[int | None]
    rebuild: Layout  # From one member's leaves to the function's arguments.
    places: tuple[int, ...]  # Of the leaves that are differentiated.


# From the cotangents of a block's results to those of the leaves in its `places`.
PullBack = Callable[[Block, Any], dict[int, Array]]


def reversible(function: Callable[..., T], pull_back: PullBack) -> Callable[..., T]:
    """`function`, whose gradient comes from `pull_back` when that is the cheaper way."""

    def call(*args: Any, effort: Array) -> T:
        arrays, rebuild = distinct_arrays(args)

        def solve(leaves: list[Array]) -> T:
            return function(*rebuild(leaves[:-1]), effort=leaves[-1])

        wrapped = jax.custom_jvp(solve)

        @functools.partial(wrapped.defjvp, symbolic_zeros=True)
        def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
            leaves, moving = primals[0], moving_tangents(tangents[0])
            if (directions := sum(jnp.size(x) for x in moving.values())) <= _REVERSE_COST:
                return jvp_in_places(solve, leaves, moving)
            values, structure = jax.tree.flatten(wrapped(leaves))
            product = _Product(
                solve, pull_back, rebuild, structure, len(leaves), tuple(moving), directions
            )
            found = product.bind(leaves, values, list(moving.values()))
            return structure.unflatten(values), structure.unflatten(found)

        return wrapped([*arrays, jax.lax.stop_gradient(effort)])

    return call


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Product:
    """The Jacobian of `solve`, or its transpose, times vectors.

    Its operands are the leaves, of which the last is the effort, then the values, which only lend
    their shapes, then the vectors. The effort and the values have every batch axis.
    """

    solve: Callable[[list[Array]], Any]
    pull_back: PullBack
    rebuild: Layout
    structure: Any
    count: int  # Of the leaves.
    places: tuple[int, ...]
    directions: int
    is_transposed: bool = False
    batched: tuple[tuple[bool, ...], ...] = ()  # For each batch axis, the leaves that have it.

    def __repr__(self) -> str:
        return f"Product({self.places}, {self.is_transposed}, {self.batched})"

    def bind(self, *groups: Sequence[Array]) -> list[Array]:
        return _product_p.bind(*(jnp.asarray(x) for group in groups for x in group), product=self)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        operands, last = list(operands), self.count + self.structure.num_leaves
        return operands[: self.count], operands[self.count : last], operands[last:]

    def by_jacobian(self, operands: Sequence[Array]) -> list[Array]:
        (leaves, _, vectors), solve = self.split(operands), self.solve
        for flags in reversed(self.batched):
            solve = jax.vmap(solve, ([0 if flag else None for flag in flags],))

        def forward(tangents: list[Array]) -> list[Array]:
            moving = dict(zip(self.places, tangents, strict=True))
            return jax.tree.leaves(jvp_in_places(solve, leaves, moving)[1])

        if not self.is_transposed:
            return forward(vectors)
        return jax.linear_transpose(forward, [leaves[i] for i in self.places])(vectors)[0]

    def by_blocks(self, operands: Sequence[Array]) -> list[Array]:
        """The transpose. All batch axes become one, which is taken in sorted blocks."""
        (*leaves, efforts), _, vectors = self.split(operands)
        totals = {place: jnp.zeros_like(leaves[place]) for place in self.places}
        if not efforts.size:
            return list(totals.values())
        vectors = [x.reshape(efforts.size, *x.shape[efforts.ndim :]) for x in vectors]

        def add(totals: dict[int, Array], block: tuple[Array, Array]) -> tuple[Any, None]:
            rows, is_real = block
            along = list(zip(jnp.unravel_index(rows, efforts.shape), self.batched, strict=True))
            index = [tuple(x for x, flags in along if flags[i]) for i in range(len(leaves))]
            own = [leaf[at] for leaf, at in zip(leaves, index, strict=True)]
            axes = [0 if at else None for at in index]
            cotangents = self.structure.unflatten(either(is_real, x[rows], 0.0) for x in vectors)
            found = self.pull_back(
                Block(rows.size, own, axes, self.rebuild, self.places), cotangents
            )
            return {i: total.at[index[i]].add(found[i]) for i, total in totals.items()}, None

        rows = sorted_blocks(efforts.ravel())
        is_real = jnp.arange(rows.size).reshape(rows.shape) < efforts.size
        return list(jax.lax.scan(add, totals, (rows, is_real))[0].values())


def _evaluate(*operands: Array, product: _Product) -> list[Array]:
    return (product.by_blocks if product.is_transposed else product.by_jacobian)(operands)


def _shapes(*operands: Any, product: _Product) -> list[Any]:
    leaves, values, _ = product.split(operands)
    return [leaves[place] for place in product.places] if product.is_transposed else values


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, product: _Product) -> Any:
    moving = {place: x for place, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    return jvp_in_places(product.by_jacobian, operands, moving)


def _transpose(cotangents: Sequence[Any], *operands: Any, product: _Product) -> list[Any]:
    leaves, values, vectors = product.split(operands)
    flipped = dataclasses.replace(product, is_transposed=not product.is_transposed)
    found = flipped.bind(leaves, values, [ad.instantiate_zeros(x) for x in cotangents])
    pairs = zip(found, vectors, strict=True)
    return [None] * len(leaves + values) + [
        x if ad.is_undefined_primal(y) else None for x, y in pairs
    ]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, product: _Product) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    flags, _, of_vectors = product.split([axis is not None for axis in axes])
    if product.is_transposed:
        # For many rows of one Jacobian, it is cheaper to find it whole.
        falls_back = not any(flags) and size * _REVERSE_COST > product.directions
        flags = [flag or place in product.places for place, flag in enumerate(flags)]
        needed = [True] * len(of_vectors)
    else:
        needed = [flags[place] for place in product.places]
        falls_back = any(has and not need for has, need in zip(of_vectors, needed, strict=True))
    if falls_back:
        found = jax.vmap(product.by_jacobian, (list(axes),))(list(operands))
        return found, [0] * len(found)

    def in_front(x: Array, axis: int | None, is_needed: bool) -> Array:
        if axis is not None:
            return jnp.moveaxis(x, axis, 0)
        return jnp.broadcast_to(x, (size, *x.shape)) if is_needed else x

    flags[-1] = True
    needed = [*flags, *[True] * product.structure.num_leaves, *needed]
    wider = dataclasses.replace(product, batched=(tuple(flags), *product.batched))
    found = wider.bind([in_front(*x) for x in zip(operands, axes, needed, strict=True)])
    return found, [0] * len(found)


_product_p = Primitive("jaxrisk_jacobian_product")
_product_p.multiple_results = True
_product_p.def_impl(_evaluate)
_product_p.def_abstract_eval(_shapes)
mlir.register_lowering(_product_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_product_p] = _jvp
ad.primitive_transposes[_product_p] = _transpose
batching.primitive_batchers[_product_p] = _batch
