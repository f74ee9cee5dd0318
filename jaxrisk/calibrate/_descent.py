"""An optax search, and a verdict on where it ended that does not take the optimiser's word."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxrisk._numerics.dense import eigh
from jaxrisk.calibrate._ranges import Ranges

_IDLE_STEPS = 3
_STRIDE = 1e-4  # Central differences of an exact gradient are then good to about 1e-8.
_FLAT = 1e-7  # A curvature this small, relative to the diagonal, is within that error of none.


class Descent(NamedTuple):
    point: Array
    steps: Array
    history: Float[Array, " step"]


class Verdict(NamedTuple):
    distances: Float[Array, " parameter"]  # To the minimum, relatively, by a Newton step.
    is_minimum: Bool[Array, ""]
    is_flat: Bool[Array, ""]  # In some direction, so that the minimum is not one point.
    covariance: Float[Array, "parameter parameter"]


def descend(
    loss: Callable[[Array], Array],
    ranges: Ranges,
    first: tuple[Array, Array],
    optimiser: optax.GradientTransformation | None,
    tolerance: float,
    max_steps: int,
) -> Descent:
    """From the origin, where the loss and its gradient are `first`, until the steps die away."""
    # L-BFGS takes its first step from the gradient, so that must not depend on the unit.
    size = jnp.linalg.norm(first[1]) if optimiser is None else jnp.ones(())
    size = jnp.where(size > 0, size, 1.0)
    method = optax.with_extra_args_support(
        optax.lbfgs(memory_size=20) if optimiser is None else optimiser
    )

    def scaled(z: Array) -> Array:
        value = loss(z) / size
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(carry: Any) -> Any:
        (z, steps, history), value, gradient, state, idle = carry
        change, state = method.update(
            gradient, state, z, value=value, grad=gradient, value_fn=scaled
        )
        moved = z + jnp.asarray(change)
        # A line search has found these already.
        kept = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        value, gradient = jax.value_and_grad(scaled)(moved) if kept[1] is None else kept
        is_valid = jnp.isfinite(value) & jnp.isfinite(gradient).all()  # pyright: ignore
        x = ranges.point(z)
        is_idle = ranges.relative(ranges.point(moved) - x, x).max() <= tolerance / 100
        idle = jnp.where(is_valid, jnp.where(is_idle, idle + 1, 0), _IDLE_STEPS)
        history = history.at[steps + 1].set(jnp.where(is_valid, value * size, jnp.nan))  # pyright: ignore
        reached = Descent(jnp.where(is_valid, moved, z), steps + is_valid, history)
        return reached, value, gradient, state, idle

    def goes_on(carry: Any) -> Array:
        return (carry[0].steps < max_steps) & (carry[-1] < _IDLE_STEPS) & jnp.isfinite(carry[1])

    origin = jnp.zeros_like(ranges.start)
    start = Descent(origin, jnp.array(0), jnp.full(max_steps + 1, jnp.nan).at[0].set(first[0]))
    carry = start, first[0] / size, first[1] / size, method.init(origin), jnp.array(0)
    return jax.lax.while_loop(goes_on, step, carry)[0]


def _strides(ranges: Ranges, z: Array) -> Array:
    """Small against each parameter as it is now, which may be far below its start."""
    return _STRIDE / jnp.maximum(1.0, ranges.relative(ranges.slopes(z), ranges.point(z)))


@jax.jit
def probes(ranges: Ranges, z: Array) -> Array:
    """The points at which `judge` needs the gradient."""
    strides = jnp.diag(_strides(ranges, z))
    return z + jnp.concatenate([jnp.zeros((1, z.size)), strides, -strides])


@jax.jit
def judge(ranges: Ranges, z: Array, gradients: Array, tolerance: float) -> Verdict:
    gradient, (above, below) = gradients[0], jnp.split(gradients[1:], 2)
    hessian = (above - below) / (2 * _strides(ranges, z)[:, None])
    x, slopes = ranges.point(z), ranges.slopes(z)
    # A parameter that is pressed against its bound has arrived, and has no standard error.
    room = jnp.where(gradient * slopes > 0, x - ranges.low, ranges.high - x)
    is_free = ranges.relative(room, x) > tolerance
    both = is_free & is_free[:, None]
    hessian = jnp.where(both, hessian + hessian.T, 2 * jnp.eye(z.size)) / 2
    sizes = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    sizes = jnp.where(sizes == 0, 1.0, sizes)
    curvatures, axes = eigh(hessian / sizes / sizes[:, None])
    inverse = (axes / jnp.maximum(jnp.abs(curvatures), _FLAT)) @ axes.T / sizes / sizes[:, None]
    distances = ranges.relative(slopes * (inverse @ jnp.where(is_free, gradient, 0.0)), x)
    covariance = inverse * slopes * slopes[:, None]
    is_flat = curvatures[0] <= _FLAT
    is_minimum = (curvatures[0] > -1000 * _FLAT) & (slopes != 0).all()
    return Verdict(distances, is_minimum, is_flat, jnp.where(both & ~is_flat, covariance, jnp.nan))
