"""Discontinuous piecewise polynomials on [0, end], held by their values at Gauss nodes."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._core.arrays import clamp
from jaxrisk._numerics.polynomials import (
    gauss,
    gauss_panels,
    legendre_derivative,
    values_to_legendre,
)


def legendre_rows(x: Float[Array, "*shape"], count: int) -> Float[Array, "count *shape"]:
    """The Legendre polynomials of [0, 1], as products over their roots, which make one kernel."""
    y, shape = 2 * x - 1, (count,) + (1,) * x.ndim
    values = jnp.where(np.arange(count).reshape(shape) % 2, y, 1.0)
    for slopes, offsets in _factors(count):
        values *= slopes.reshape(shape) * y**2 + offsets.reshape(shape)
    return values


@functools.cache
def _factors(count: int) -> np.ndarray:
    """For each pair of roots ±r of each polynomial, (y² - r²) / (1 - r²) as a slope and offset."""
    slopes = np.zeros(((count - 1) // 2, count))
    for degree in range(2, count):
        roots = 2 * gauss(degree)[0][: degree // 2] - 1
        slopes[: roots.size, degree] = 1 / (1 - roots**2)
    return np.stack([slopes, 1 - slopes], axis=1)


class _Reference(NamedTuple):
    """Linear maps of the nodal values on the unit element."""

    slope: np.ndarray
    left: np.ndarray
    right: np.ndarray
    lift_left: np.ndarray  # The projection of a unit impulse at the edge.
    lift_right: np.ndarray


@functools.cache
def _reference(order: int) -> _Reference:
    modes, weights = values_to_legendre(order), gauss(order)[1]
    left, right = (-1.0) ** np.arange(order) @ modes, modes.sum(axis=0)
    slope = np.linalg.solve(modes, legendre_derivative(order) @ modes)
    return _Reference(slope, left, right, left / weights, right / weights)


class Affine(NamedTuple):
    """A linear map of a function's nodal values and of its values outside the mesh."""

    matrix: Float[Array, "*batch node node"]
    below: Float[Array, "*batch node"]
    above: Float[Array, "*batch node"]


class Elements(eqx.Module):
    edges: Float[Array, " edge"]
    order: int = eqx.field(static=True)  # Nodes in each element.

    @property
    def count(self) -> int:
        return self.edges.size - 1

    @property
    def widths(self) -> Float[Array, " element"]:
        return jnp.diff(self.edges)

    @property
    def nodes(self) -> Float[Array, " node"]:
        return gauss_panels(self.edges, self.order)[0].ravel()

    @property
    def weights(self) -> Float[Array, " node"]:
        return gauss_panels(self.edges, self.order)[1].ravel()

    def split(self, values: Float[Array, "*batch node"]) -> Float[Array, "*batch element order"]:
        return values.reshape(*values.shape[:-1], self.count, self.order)

    def modes(self, values: Float[Array, "*batch node"]) -> Float[Array, "*batch element order"]:
        """Legendre coefficients."""
        return self.split(values) @ values_to_legendre(self.order).T

    def at_left_edges(self, values: Float[Array, "*batch node"]) -> Float[Array, "*batch element"]:
        return self.split(values) @ _reference(self.order).left

    def roughness(self, values: Float[Array, "*batch node"]) -> Float[Array, "*batch element"]:
        """The size of the last two Legendre coefficients."""
        return jnp.abs(self.modes(values)[..., -2:]).sum(axis=-1)

    def neglected(self, values: Float[Array, "*batch node"]) -> Float[Array, "*batch element"]:
        """An estimate of the sum of the higher Legendre coefficients, from the decay so far."""
        sizes = jnp.abs(self.modes(values))
        last, earlier = sizes[..., -2:].sum(axis=-1), sizes[..., -6:-4].sum(axis=-1)
        ratio = jnp.clip(last / (earlier + 1e-300), 1e-3, 0.4) ** 0.25
        return 2 * last * ratio**2 / (1 - ratio)

    def from_moments(
        self, moments: Float[Array, "*batch element order"]
    ) -> Float[Array, "*batch node"]:
        """The projection of a function, from its integrals against the Legendre polynomials."""
        scale = self.widths[:, None] * gauss(self.order)[1]
        return (moments @ values_to_legendre(self.order) / scale).reshape(*moments.shape[:-2], -1)

    def locate(self, x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        found = jnp.searchsorted(self.edges, x, side="right", method="compare_all")
        return jnp.clip(found - 1, 0, self.count - 1)

    def basis(self, x: Array) -> tuple[Int[Array, "*shape"], Float[Array, "order *shape"]]:
        """The element that holds each point, and its Legendre polynomials there."""
        element = self.locate(x)
        local = clamp((x - self.edges[element]) / self.widths[element], 0.0, 1.0)
        return element, legendre_rows(local, self.order)

    def interpolate(
        self, values: Float[Array, "*batch node"], x: Float[Array, " point"]
    ) -> Float[Array, "*batch point"]:
        """Points outside the mesh get the value at its nearer end."""
        element, basis = self.basis(x)
        return jnp.sum(self.modes(values)[..., element, :] * basis.T, axis=-1)

    def averaging(
        self, points: Float[Array, "node point"], weights: Float[Array, "node point"]
    ) -> Float[Array, "node node"]:
        """The matrix whose rows take weighted sums of a function's values at rows of points."""
        element, basis = self.basis(points)
        chosen = jnp.where(element[..., None] == jnp.arange(self.count), weights[..., None], 0.0)
        sums = jnp.einsum("npe,knp->nek", chosen, basis)
        return (sums @ values_to_legendre(self.order)).reshape(points.shape[0], -1)

    def derivatives(self, slip: Float[Array, " edge"] | None = None) -> tuple[Affine, ...]:
        """First derivatives with edge values from the right and from the left, and the second.

        The second takes values from the left and slopes from the right. So a boundary value at
        zero is imposed exactly when there is diffusion or a drift toward it.

        `slip` moves the points where neighbouring pieces meet off the edges, to first order.
        """
        unit, eye = _reference(self.order), functools.partial(jnp.eye, self.count)
        per_width = jnp.repeat(1 / self.widths, self.order)
        slope = per_width[:, None] * jnp.kron(eye(), unit.slope)
        # Row k is the jump at edge k, with zero outside the mesh.
        jumps = jnp.kron(jnp.eye(self.count + 1, self.count), unit.left)
        jumps -= jnp.kron(jnp.eye(self.count + 1, self.count, k=-1), unit.right)
        if slip is not None:
            jumps += slip[:, None] * (jumps @ slope)
        lift_left = per_width[:, None] * jnp.kron(eye(), unit.lift_left[:, None])
        lift_right = per_width[:, None] * jnp.kron(eye(), unit.lift_right[:, None])
        none, last = jnp.zeros_like(per_width), lift_right[:, -1]
        forward = Affine(slope + lift_right @ jumps[1:], none, last)
        backward = Affine(slope + lift_left @ jumps[:-1], -lift_left[:, 0], none)
        # No slope is known beyond the end: use the last one, and a penalty on the jump there.
        open_ended = slope + lift_right[:, :-1] @ jumps[1:-1]
        penalty = last * self.order**2 / self.widths[-1]
        second = open_ended @ backward.matrix + jnp.outer(penalty, jumps[-1])
        return forward, backward, Affine(second, open_ended @ backward.below, penalty)

    def freeing(self, second: Affine) -> Affine:
        """What must be added to the second derivative to drop its boundary value at zero."""
        at_zero = np.kron(np.arange(self.count) == 0, _reference(self.order).left)
        below = second.below
        return Affine(below[..., None] * at_zero, -below, jnp.zeros_like(below))

    def antiderivative(
        self, slopes: Float[Array, "*batch node"], at_right_edges: Float[Array, "*batch element"]
    ) -> Float[Array, "*batch node"]:
        """Inverts the forward derivative within each element."""
        unit = _reference(self.order)
        inverse = np.linalg.inv(unit.slope - np.outer(unit.lift_right, unit.right))
        rise = self.widths[:, None] * self.split(slopes) @ inverse.T
        return (at_right_edges[..., None] + rise).reshape(slopes.shape)
