"""The step size controller, which also adds up the error of a solve."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import folded
from jaxrisk._numerics.time.radau import roughness_rule

ROUNDING = 1e-13
DERIVATIVE_SLACK = 10.0

_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_AT_THE_START = 1e-6  # Of an interval. A step forced there leaves an error that dies away.


def allowance(tolerance: Array, share: Array, steps: ArrayLike) -> Array:
    """The relative error allowed to a step over this `share` of the span, after so many `steps`.

    Half the tolerance is shared out by time, and half goes to steps through transients.
    """
    least = jnp.minimum(1e-5 * tolerance, ROUNDING)
    return jnp.maximum(tolerance / 2 * (share + 16 / (steps + 17) ** 2), least)


def growth(excess: Array, order: ArrayLike) -> Array:
    """The factor on the next step, after one whose error was `excess` times the allowance."""
    # Single precision is enough for a guess, and its logarithm is vectorised.
    factor = jnp.exp(-jnp.log(excess.astype(jnp.float32)) / jnp.float32(order)).astype(float)
    return jnp.where(excess < jnp.inf, jnp.clip(0.8 * factor, 0.1, 5.0), 0.1)


def along_chord(slope: Callable[[Array, Any], Any], t0: Any, t1: Any, y0: Any, y1: Any) -> Any:
    """The slope times the step, at nodes on the straight line across it. They are the last axis."""

    def at(share: Array) -> Any:
        y = jax.tree.map(lambda a, b: a + share * (b - a), y0, y1)
        return jax.tree.map(lambda x: (t1 - t0) * x, slope(t0 + share * (t1 - t0), y))

    return jax.vmap(at, out_axes=-1)(jnp.asarray(_NODES))


def roughness(samples: Array) -> Array:
    """The error from a kink among the samples of `along_chord`. A Runge-Kutta pair can miss it."""
    return 4 * folded(jnp.add, jnp.abs(samples @ roughness_rule(_NODES)))


def _largest(errors: Float[Array, "row column part"]) -> Float[Array, " part"]:
    return folded(jnp.maximum, jax.lax.collapse(errors, 0, 2), 0)


class Limits(NamedTuple):
    """For one interval, whose time runs from zero to one."""

    tolerance: Array
    share: Array  # Of the whole span.
    first: Array
    narrowest: Array
    widest: Array
    steps: Array  # Taken before.
    most_steps: Array


class Tally(NamedTuple):
    width: Array
    steps: Array
    error: Array  # The sum over steps of the largest relative error of any value.
    forced: Float[Array, " part"]  # The errors of steps that could not be made short enough.


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Holds each unknown to a relative error. diffrax's PID controller keeps no sum of errors.

    The unknown's last axis holds a value and then its derivatives. A derivative is measured against
    itself, or against the value's size times its entry of `weights`. With `slope`, the controller
    looks for kinks itself.
    """

    limits: Limits
    sizes: Callable[[Array], Array]
    weights: Float[Array, " part"]
    slope: Callable[[Array, Array], Array] | None = None

    # For the inner iteration of an implicit solver.
    rtol: ClassVar[float] = 1e-11  # pyright: ignore
    atol: ClassVar[float] = 1e-21  # pyright: ignore
    norm: ClassVar[Any] = staticmethod(optx.rms_norm)  # pyright: ignore

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Array, Tally]:  # pyright: ignore
        first = self.limits.first
        return t0 + first, Tally(first, self.limits.steps, jnp.zeros(()), 0 * self.weights)

    def excess(self, error: Array, y0: Array, y1: Array, size: Array) -> Array:
        """Over the least that a step of this `size` is allowed."""
        return self._excess(self._relative(error, y0, y1), size, jnp.inf)

    def adapt_step_size(  # pyright: ignore
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, old: Tally
    ) -> tuple[Any, ...]:
        limits, size, error = self.limits, t1 - t0, jnp.abs(error)
        if self.slope is not None:
            error = jnp.maximum(error, roughness(along_chord(self.slope, t0, t1, y0, y1)))
        relative = self._relative(error, y0, y1)
        excess = self._excess(relative, size, old.steps)
        # At a pole no step is small enough, but what is left there may be negligible.
        is_narrowest, is_finite = old.width <= limits.narrowest, excess < jnp.inf
        is_forced = is_narrowest & is_finite & (excess > 1)
        is_kept = is_forced | (excess <= 1)
        absolute = _largest(error)
        counted = jnp.where(is_forced, jnp.minimum(absolute[0], relative[0]), relative[0])

        width = jnp.minimum(size, old.width) * growth(excess, order)
        width = jnp.where(is_kept & (t1 >= 1), jnp.maximum(width, old.width), width)
        new = Tally(
            width=jnp.clip(width, limits.narrowest, limits.widest),
            steps=old.steps + 1,
            error=old.error + jnp.where(is_kept, counted, 0.0),
            forced=old.forced + jnp.where(is_forced & (t1 > _AT_THE_START), absolute, 0.0),
        )
        is_stuck = (is_narrowest & ~is_kept) | (new.steps >= limits.most_steps)
        results = diffrax.RESULTS
        result = results.where(is_stuck, results.dt_min_reached, results.successful)
        start = jnp.where(is_kept, t1, t0)
        return is_kept, start, start + new.width, False, new, result

    def _relative(self, error: Array, y0: Array, y1: Array) -> Float[Array, " part"]:
        magnitudes = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        sizes = jnp.maximum(magnitudes, self.sizes(magnitudes[..., 0])[..., None] * self.weights)
        relative = error / sizes
        return _largest(jnp.where(relative < jnp.inf, relative, jnp.inf))

    def _excess(self, relative: Array, size: Array, steps: ArrayLike) -> Array:
        # A derivative that is not finite is given up, and must not hold up the rest.
        derivatives = folded(jnp.maximum, jnp.where(relative < jnp.inf, relative, 0.0))
        allowed = allowance(self.limits.tolerance, size * self.limits.share, steps)
        return jnp.maximum(relative[0], derivatives / DERIVATIVE_SLACK) / allowed
