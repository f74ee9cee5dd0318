"""Rules for `vmap`: a batch of loops is solved in sorted blocks, or one member at a time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

Flat = Callable[[list[Array]], Any]

WIDE = 256  # From this many on, a batch repays a slower compilation.
_BLOCK = 1024  # So many at a time keep a loop's arrays in the processor's cache.
_ACCELERATOR_BLOCKS = 256


def members(tree: Any) -> Array:
    """How many values the enclosing `vmap`s give to `tree`. XLA sees it as a constant."""
    return _counter(1)([jnp.any(leaf > 0) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)])


def _counter(count: int) -> Callable[[list[Array]], Array]:
    counted = jax.custom_batching.custom_vmap(lambda _: jnp.asarray(float(count)))
    counted.def_vmap(lambda size, _, flags: (_counter(count * size)(flags), False))
    return counted


def blockwise(function: Flat, most: int) -> Flat:
    """`function`, which `vmap` runs for at most so many members at a time. It has no derivative.

    That bounds the memory of a batch, and keeps its arrays in the processor's cache. An
    accelerator needs wide work, so there a block of several members is made larger.
    """
    is_widened = most > 1 and jax.default_backend() != "cpu"
    return _blockwise(function, most * _ACCELERATOR_BLOCKS if is_widened else most)


def _blockwise(function: Flat, most: int) -> Flat:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, in_batched: list[list[bool]], leaves: list[Array]) -> tuple[Any, Any]:
        (batched,), blocks = in_batched, max(-(-size // most), 1)
        block = -(-size // blocks)
        own, shared = eqx.partition(leaves, batched)
        if block == 1:
            result = jax.lax.map(lambda own: wrapped(eqx.combine(own, shared)), own)
            return result, jax.tree.map(lambda _: True, result)
        mapped = jax.vmap(function, ([0 if x else None for x in batched],))
        solve = _blockwise(mapped, most // max(block, 1))
        if blocks == 1:
            result = solve(leaves)
        else:
            rows = jnp.minimum(jnp.arange(blocks * block), size - 1).reshape(blocks, block)
            parts = jax.tree.map(lambda x: x[rows], own)
            result = jax.lax.map(lambda own: solve(eqx.combine(own, shared)), parts)
            result = jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:size], result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def in_blocks(function: Callable[[bool, list[Array]], Any], count: int = 1) -> Flat:
    """`function(is_wide, leaves)`, which stands for `count` solves already, with a rule for `vmap`.

    On a CPU a batch goes a block at a time. A block lasts as long as its slowest member, so the
    batch is first sorted by the first leaf, a guess at each member's effort. On an accelerator the
    batch stays whole.
    """
    wrapped = jax.custom_batching.custom_vmap(lambda leaves: function(count >= WIDE, leaves))

    @wrapped.def_vmap
    def rule(size: int, in_batched: list[list[bool]], leaves: list[Array]) -> tuple[Any, Any]:
        (batched,) = in_batched
        blocks = -(-size * count // _BLOCK) if size > 1 else 1
        block = -(-size // max(blocks, 1))

        def batch(is_wide: bool, leaves: list[Array]) -> Any:
            own, shared = eqx.partition(leaves, batched)
            member = jax.jit(function, static_argnums=0)  # Traced once, for both platforms.
            whole = jax.vmap(lambda own: member(is_wide, eqx.combine(own, shared)))
            if blocks <= 1:
                return whole(own)
            efforts = leaves[0].reshape(size, -1).max(1) if batched[0] else None
            in_turn = functools.partial(_sorted_blocks, whole, block, size, efforts)
            return jax.lax.platform_dependent(own, cpu=in_turn, default=whole)

        result = in_blocks(batch, count * block)(leaves)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _sorted_blocks(solve: Flat, block: int, size: int, efforts: Array | None, own: Any) -> Any:
    order = jnp.arange(size) if efforts is None else _rough_order(efforts)
    rows = jnp.pad(order, (0, -size % block), "edge").reshape(-1, block)
    solved = jax.lax.map(solve, jax.tree.map(lambda x: x[rows], own))
    back = jnp.zeros(size, int).at[order].set(jnp.arange(size))
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[back], solved)


def _rough_order(keys: Array) -> Array:
    """An argsort in single precision. One array of integers sorts much faster than a pair."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(keys).astype(jnp.float32), jnp.int32).astype(int)
    if bits.dtype != jnp.int64:
        return jnp.argsort(keys)
    return jax.lax.sort(bits << 32 | jnp.arange(keys.size), is_stable=False) & (2**32 - 1)
