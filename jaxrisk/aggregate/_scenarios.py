"""Keeps a batch small in memory: `vmap` takes its scenarios in turn, also with derivatives.

One scenario already works on megabytes, so a wide batch would gain nothing. JAX cannot transpose a
custom rule for `vmap`. So each scenario finds its whole Jacobian, and only the product with that is
left for forward or reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrisk._jax.programs import jaxpr_as_fun
from jaxrisk._jax.tracers import distinct_arrays

_FORWARD = 32  # Up to this many numbers, forward mode: it compiles in half the time.
_REVERSE = 4  # With more, reverse mode for up to this many points, and else no Jacobian.

Pointwise = Callable[[Any, Float[Array, " point"]], tuple[Float[Array, " point"], Any]]


def in_turn(function: Pointwise, model: Any, points: Float[Array, " point"]) -> tuple[Array, Any]:
    """`function(model, points)`: a value for each point, and more that has no derivative."""
    arrays, layout = distinct_arrays(model)

    # `jit` would trace it a second time for the derivative, whose context differs.
    trace = jax.make_jaxpr(lambda arrays, x: function(layout(arrays), x), return_shape=True)
    program, shapes = trace(arrays, points)

    def flat(arrays: list[Array], points: Array) -> tuple[Array, Any]:
        return jax.tree.structure(shapes).unflatten(jaxpr_as_fun(program)(*arrays, points))

    @jax.custom_jvp
    def solve(arrays: list[Array], points: Array) -> tuple[Array, Any]:
        return sequential_vmap(flat)(arrays, points)

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moves = jax.tree.map(_moves, tangents)
        changes, shift = eqx.filter(tangents, moves)
        count = sum(leaf.size for leaf in jax.tree.leaves(changes))
        if count > _FORWARD and points.size > _REVERSE:
            return _jvp(flat, primals, tangents)

        def with_jacobian(*primals: Any) -> tuple[tuple[Array, Array], Any]:
            (moving, fixed), points = eqx.partition(primals[0], moves[0]), primals[1]
            # Each value has its own point, so one step serves for all the points.
            start, unravel = ravel_pytree((moving, [] if shift is None else [jnp.zeros(())]))

            def moved(numbers: Array) -> tuple[Array, tuple[Array, Any]]:
                moving, step = unravel(numbers)
                result = flat(eqx.combine(moving, fixed), points + sum(step))
                return result[0], result

            differentiate = jax.jacfwd if count <= _FORWARD else jax.jacrev
            jacobian, (value, rest) = differentiate(moved, has_aux=True)(start)
            return (value, jacobian), rest

        # Higher derivatives go through the function itself.
        once = jax.custom_jvp(sequential_vmap(with_jacobian))
        once.defjvp(functools.partial(_jvp, with_jacobian), symbolic_zeros=True)
        (value, jacobian), rest = once(*primals)
        rate = jacobian[:, :count] @ ravel_pytree(changes)[0] if count else 0.0
        rate += 0.0 if shift is None else jacobian[:, -1] * shift
        return (value, rest), (rate, zero_from_primal(rest, symbolic_zeros=True))

    return solve(arrays, points)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jvp(function: Callable[..., tuple[Any, Any]], primals: Any, tangents: Any) -> tuple[Any, Any]:
    moves = jax.tree.map(_moves, tangents)
    (moving, fixed), change = eqx.partition(primals, moves), eqx.filter(tangents, moves)
    value, rate, rest = jax.jvp(
        lambda moving: function(*eqx.combine(moving, fixed)), (moving,), (change,), has_aux=True
    )
    return (value, rest), (rate, zero_from_primal(rest, symbolic_zeros=True))
