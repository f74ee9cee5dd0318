"""The root of a monotone scalar function, differentiable to any order."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrisk._core.arrays import divide

T = TypeVar("T")


class _Search(NamedTuple):
    low: Array  # The bracket. An end is infinite until a point on that side has been seen.
    high: Array
    last: Array
    last_value: Array
    stride: Array  # The longest step allowed while the bracket is open.
    moves: Array  # The sizes of the last two steps.
    failed: Array


class _GuardedSecant(optx.AbstractRootFinder):
    """Secant steps for an increasing function, which widen to find a bracket and never leave it.

    Each step evaluates the function once, so an expensive one is compiled once.
    """

    rtol: float
    atol: float
    norm: ClassVar[Callable[[Any], Array]] = jnp.abs  # pyright: ignore

    def init(self, fn: Any, y: Array, args: Any, options: Any, *_: Any) -> _Search:  # pyright: ignore
        inf = jnp.full_like(y, jnp.inf)
        return _Search(-inf, inf, y, inf, jnp.ones_like(y), jnp.stack([inf, inf]), jnp.array(False))

    def step(  # pyright: ignore
        self, fn: Any, y: Array, args: Any, options: Any, state: _Search, tags: Any
    ) -> tuple[Array, _Search, Any]:
        value, aux = fn(y, args)
        return *self.advance(y, value, state), aux

    def advance(self, y: Array, value: Array, state: _Search) -> tuple[Array, _Search]:
        low = jnp.where(value <= 0, y, state.low)
        high = jnp.where(value >= 0, y, state.high)
        secant = y - value * (y - state.last) / (value - state.last_value)
        usable = jnp.isfinite(state.last_value) & (secant >= low) & (secant <= high)
        move = jnp.abs(secant - y)
        narrowed = jnp.where(usable & (move < state.moves[0] / 2), secant, (low + high) / 2)
        # Overshoot a little, so that the bracket closes even when the function is convex.
        reach = jnp.where(usable, jnp.minimum(1.1 * move, state.stride), state.stride)
        reach = jnp.maximum(reach, 4 * self._resolution(y))
        closed = jnp.isfinite(high - low)
        proposal = jnp.where(closed, narrowed, y - jnp.sign(value) * reach)
        # A tiny step proves nothing until it has crossed the root.
        least = jnp.minimum(self._resolution(y), high - low) / 2
        proposal = y - jnp.sign(value) * jnp.maximum(jnp.abs(proposal - y), least)
        moves = jnp.stack([state.moves[1], jnp.where(closed, jnp.abs(proposal - y), jnp.inf)])
        return proposal, _Search(low, high, y, value, 2 * state.stride, moves, jnp.isnan(value))

    def terminate(  # pyright: ignore
        self, fn: Any, y: Array, args: Any, options: Any, state: _Search, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        result = optx.RESULTS.where(state.failed, optx.RESULTS.nonfinite, optx.RESULTS.successful)
        return state.failed | (state.high - state.low <= self._resolution(y)), result

    def postprocess(  # pyright: ignore
        self, fn: Any, y: Array, aux: Any, args: Any, options: Any, state: _Search, *_: Any
    ) -> tuple[Array, Any, dict]:
        return state.last, aux, {}

    def _resolution(self, y: Array) -> Array:
        return self.atol + self.rtol * jnp.abs(y)


def increasing_root(
    f: Callable[[Array], Array], guess: ArrayLike, *, tolerance: float = 1e-14, max_steps: int = 200
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The point where an increasing `f` changes sign, and whether it was found.

    Scale the unknown so that a step of one is sensible, for example by taking logarithms; it is
    found to `tolerance * (1 + |root|)`. `f` may be infinite, but NaN ends the search. The root
    is differentiable in what `f` closes over, by the implicit function theorem.
    """
    root, found, _ = find_root(lambda x: (f(x), None), guess, tolerance, max_steps)
    return implicit(f, root), found


def find_root(
    f: Callable[[Array], tuple[Array, T]],
    guess: ArrayLike,
    tolerance: float,
    max_steps: int,
) -> tuple[Float[Array, ""], Bool[Array, ""], T]:
    """The search of `increasing_root` alone, which also keeps what else `f` gave at the root.

    Neither has a derivative.
    """
    guess, solver = jnp.asarray(guess, dtype=float), _GuardedSecant(tolerance, tolerance)
    converted = eqx.filter_closure_convert(lambda x, _: f(x), guess, None)
    numbers, rest = eqx.partition((converted, guess), eqx.is_array)
    converted, guess = eqx.combine(jax.lax.stop_gradient(numbers), rest)
    found = optx.root_find(converted, solver, guess, has_aux=True, max_steps=max_steps, throw=False)
    return jnp.asarray(found.value), found.result == optx.RESULTS.successful, found.aux


def implicit(f: Callable[[Array], Array], root: Array) -> Float[Array, ""]:
    """A known root of `f`, with its derivatives in what `f` closes over."""
    # Not optimistix's own adjoint: its linear solve calls the host to report a failure.
    return jax.lax.custom_root(
        f,
        jax.lax.stop_gradient(root),
        lambda _, known: known,
        lambda slope, y: y * divide(1.0, slope(jnp.ones(())), jnp.nan),
    )
