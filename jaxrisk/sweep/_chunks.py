"""Cutting a grid into equal blocks, and putting their results together."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk._core.checks import Status


class Piece(NamedTuple):
    """Results for some cells. A cell is one scenario, or a sum of them."""

    outputs: Any
    failures: np.ndarray
    first_failure: np.ndarray  # Its flat position in the whole grid.


def _has_status(node: Any) -> bool:
    """A solver's full result may hold NaN for what does not apply, so its status decides."""
    return isinstance(getattr(node, "status", None), Status)


def block_for(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """As much as fits of the longest axis, so that the others are shared within a block."""
    block = [1] * len(shape)
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        size = max(shape[axis], 1)
        block[axis] = math.ceil(size / math.ceil(size / most))
        most //= block[axis]
    return tuple(block)


class Chunks:
    def __init__(
        self, shape: tuple[int, ...], block: tuple[int, ...], summed: tuple[int, ...]
    ) -> None:
        self.shape, self.block, self.summed, self.size = shape, block, summed, math.prod(shape)
        self.counts = tuple(math.ceil(n / b) for n, b in zip(shape, block, strict=True))
        self.kept = tuple(axis for axis in range(len(shape)) if axis not in summed)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def positions(self, number: int) -> list[np.ndarray]:
        """On each axis. The last blocks run past its end."""
        corner = np.unravel_index(number, self.counts)
        return [c * b + np.arange(b) for c, b in zip(corner, self.block, strict=True)]

    def reduce(self, number: int, outputs: Any) -> Piece:
        """A block's outputs, summed over the chosen axes. NaN anywhere marks a scenario as bad."""
        positions = np.ix_(*self.positions(number))
        real, bad = np.ones(self.block, bool), np.zeros(self.block, bool)
        for position, size in zip(positions, self.shape, strict=True):
            real &= position < size
        for part in jax.tree.leaves(outputs, _has_status):
            failed = ~part.status.ok if _has_status(part) else np.isnan(part)
            bad |= failed.any(axis=tuple(range(len(self.block), failed.ndim)))

        def total(leaf: np.ndarray) -> np.ndarray:
            counted = real.reshape(self.block + (1,) * (leaf.ndim - real.ndim))
            return np.asarray(np.where(counted, leaf, 0).sum(self.summed))

        flat = np.ravel_multi_index(positions, self.shape, mode="clip")
        return Piece(
            jax.tree.map(total, outputs) if self.summed else outputs,
            total(bad),
            np.asarray(np.where(bad & real, flat, self.size).min(self.summed)),
        )

    def empty(self, outputs: Any, sizes: tuple[int, ...]) -> Piece:
        """No results yet, for a block of these `sizes`. `outputs` are one scenario's."""
        shape = tuple(sizes[axis] for axis in self.kept)

        def zeros(leaf: Any) -> np.ndarray:
            dtype = np.zeros(1, leaf.dtype).sum().dtype if self.summed else leaf.dtype
            return np.zeros(shape + leaf.shape, dtype)

        return Piece(jax.tree.map(zeros, outputs), np.zeros(shape, int), np.full(shape, self.size))

    def add(self, whole: Piece, number: int, piece: Piece) -> None:
        positions = self.positions(number)
        spans = [(positions[a][0], min(positions[a][-1] + 1, self.shape[a])) for a in self.kept]
        into = (*(slice(start, stop) for start, stop in spans), ...)
        part = (*(slice(stop - start) for start, stop in spans), ...)
        for total, leaf in zip(jax.tree.leaves(whole[:2]), jax.tree.leaves(piece[:2]), strict=True):
            total[into] += leaf[part]
        whole.first_failure[into] = np.minimum(whole.first_failure[into], piece.first_failure[part])
