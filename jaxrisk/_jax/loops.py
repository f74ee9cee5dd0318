"""A loop whose length depends on the numbers, for each mode of differentiation."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_derivatives import custom_vjp_primal_tree_values
from jaxtyping import Array

from jaxrisk._jax.programs import hoisted
from jaxrisk._jax.tracers import in_any_member

T = TypeVar("T")

_MOST_BOUNDED = 4096


class Mode(enum.Enum):
    """How a loop may be differentiated."""

    FORWARD = enum.auto()
    REVERSE = enum.auto()
    ANY = enum.auto()  # Slow to compile and to run, and limited in length.


def while_running(step: Callable[[T], T], first: T, mode: Mode, room: int) -> T:
    """Repeats `step` while the field `running` is set for any member of a batch.

    A step must leave a member that has stopped as it is. That spares `vmap` a copy of the whole
    state at each step. Reverse mode records `room` states, and runs the loop again for more.
    """
    step = jax.jit(step)  # JAX passes over a loop's body several times, but over this only once.
    if mode is Mode.FORWARD:
        return jax.lax.while_loop(_is_running, step, first)
    if mode is Mode.ANY:
        return eqxi.while_loop(_is_running, step, first, max_steps=_MOST_BOUNDED, kind="bounded")
    # Not Equinox's checkpointed loop: its reverse pass calls the host to report a failure.
    pure, numbers = hoisted(step.__wrapped__, first)  # pyright: ignore
    return _reversible(jax.jit(pure), room, numbers, first)


def repeat_while(
    goes_on: Callable[[T], Array], step: Callable[[T], T], first: T, most: int, run: int = 8
) -> T:
    """The same for a known bound on the steps, which JAX differentiates in every mode by itself.

    The end is tested after each `run` of steps. Reverse mode takes a run again rather than store
    its arrays, or fill them with zeros for a run that is skipped.
    """
    recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore

    def if_going(step: Callable[[T], T]) -> Callable[[T], T]:
        run = recomputed(step)
        return recomputed(lambda x: jax.lax.cond(in_any_member(goes_on(x)), run, lambda x: x, x))

    def repeated(step: Callable[[T], T], count: int) -> Callable[[T], T]:
        return lambda x: jax.lax.scan(lambda x, _: (step(x), None), x, length=count)[0]

    one_run = step if run == 1 else repeated(recomputed(step), run)
    return repeated(if_going(one_run), -(-most // run))(first)


def _is_running(state: Any) -> Array:
    return in_any_member(state.running)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _reversible(step: Callable[..., T], room: int, numbers: list[Array], first: T) -> T:
    return jax.lax.while_loop(_is_running, functools.partial(step, numbers), first)


def _forward(step: Callable[..., Any], room: int, numbers: Any, first: Any) -> tuple[Any, Any]:
    moving = [x.value if x.perturbed else None for x in numbers]
    still = [None if x.perturbed else x.value for x in numbers]
    numbers, first = custom_vjp_primal_tree_values((numbers, first))
    blank = jax.tree.map(lambda x: jnp.zeros((room, *jnp.shape(x)), jnp.result_type(x)), first)
    count, end, record = _recorded(step, room, numbers, first, blank, jnp.inf)
    return end, (moving, still, first, count, record)


def _recorded(
    step: Callable[..., T], room: int, numbers: Any, first: T, record: T, most: Any
) -> tuple[Array, T, T]:
    """Up to `most` steps. The state before step k stands in row k modulo `room` of the record."""

    def write(carry: tuple[Array, T, T]) -> tuple[Array, T, T]:
        count, state, record = carry
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=count % room, axis=0)
        return count + 1, step(numbers, state), jax.tree.map(put, record, state)

    start = jnp.zeros((), int), first, record
    return jax.lax.while_loop(lambda x: _is_running(x[1]) & (x[0] < most), write, start)


def _backward(step: Callable[..., Any], room: int, saved: Any, cotangent: Any) -> tuple[Any, Any]:
    moving, still, first, count, record = saved
    floats = eqx.filter(first, eqx.is_inexact_array)

    def dense(like: Array | None, given: Any) -> Array | None:
        if like is None:
            return None
        return given if eqx.is_array(given) else jnp.zeros_like(like)

    def pull_back(done: Array, pulled: Any, last: Array, record: Any) -> Any:
        state = jax.tree.map(lambda x: x[(last - done) % room], record)

        def of_floats(moving: Any, floats: Any) -> Any:
            new = step(eqx.combine(moving, still), eqx.combine(floats, state))
            return eqx.filter(new, eqx.is_inexact_array)

        pullback = jax.vjp(of_floats, moving, eqx.filter(state, eqx.is_inexact_array))[1]
        gained, earlier = pullback(pulled[1])
        return jax.tree.map(jnp.add, pulled[0], gained), earlier

    def unwind(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        left, record, pulled = carry
        one = functools.partial(pull_back, last=left - 1, record=record)
        pulled, left = jax.lax.fori_loop(0, jnp.minimum(left, room), one, pulled), left - room
        return (
            left,
            _recorded(step, room, eqx.combine(moving, still), first, record, left)[2],
            pulled,
        )

    last = jax.tree.map(dense, floats, cotangent, is_leaf=lambda x: x is None)
    pulled = jax.tree.map(jnp.zeros_like, moving), last
    return jax.lax.while_loop(lambda carry: carry[0] > 0, unwind, (count, record, pulled))[2]


_reversible.defvjp(_forward, _backward, symbolic_zeros=True)
