"""The root of several equations, by Newton steps that back away from where a solver fails."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float

from jaxrisk._core.checks import Check
from jaxrisk._numerics.dense import linear_solve

Vector = Float[Array, " unknown"]
Linearised = Callable[[Vector], tuple[Vector, Float[Array, "unknown unknown"]]]

_SHORTEST = 1e-12


class Search(NamedTuple):
    point: Vector  # The best so far, with its Jacobian and its Newton step.
    jacobian: Array
    step: Vector
    damping: Array
    typical: Vector
    started: Bool[Array, ""]
    distance: Array  # The step, relative to the point.


class _DampedNewton(optx.AbstractRootFinder):
    """Deuflhard's test accepts a point if the old Jacobian gives a shorter step from there.

    So the units of the equations do not matter. `fn` gives its Jacobian as `aux`, and each step
    calls it once.
    """

    rtol: float
    atol: float = 0.0
    norm: ClassVar[Callable[[Any], Array]] = optx.max_norm  # pyright: ignore

    def init(self, fn: Any, y: Array, *_: Any) -> Search:  # pyright: ignore
        typical, infinite = jnp.where(y == 0, 1.0, jnp.abs(y)), jnp.asarray(jnp.inf)
        return Search(y, jnp.eye(y.size), 0 * y, jnp.ones(()), typical, jnp.array(False), infinite)

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: Search, tags: Any) -> Any:  # pyright: ignore
        value, jacobian = fn(y, args)
        return *self.advance(y, value, jacobian, state), jacobian

    @eqx.filter_jit
    def advance(self, y: Array, value: Array, jacobian: Array, old: Search) -> tuple[Array, Search]:
        def length(step: Array) -> Array:
            return jnp.linalg.norm(step / (jnp.abs(old.point) + old.typical))

        step = -linear_solve(jacobian, value)
        left = length(linear_solve(old.jacobian, value))
        is_closer = ~old.started | (left <= (1 - old.damping / 1000) * length(old.step))
        accepted = is_closer & jnp.isfinite(step).all() & jnp.isfinite(jacobian).all()
        damping = jnp.minimum(1.0, 10 / jnp.max(jnp.abs(step) / (jnp.abs(y) + old.typical)))
        distance = jnp.max(jnp.abs(step) / (jnp.abs(y) + 1e-4 * old.typical))
        moved = Search(y, jacobian, step, damping, old.typical, jnp.array(True), distance)
        halved = old._replace(damping=jnp.where(old.started, old.damping / 2, 0.0))
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, halved)
        return state.point + state.damping * state.step, state

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Search, tags: Any) -> Any:  # pyright: ignore
        reach = jnp.max(jnp.abs(state.step) / (jnp.abs(state.point) + 1e-4 * state.typical))
        is_stuck = (state.damping == 0) | (state.started & (state.damping * reach < _SHORTEST))
        return (state.distance <= self.rtol) | is_stuck, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Any, aux: Any, *_: Any) -> Any:  # pyright: ignore
        return y, aux, {}


def newton(
    linearised: Linearised, guess: Vector, tolerance: float, max_steps: int, *, in_python: bool
) -> tuple[Vector, list[Check]]:
    """The root, which has no derivative, and checks that it was found.

    `linearised` gives the equations' values and their Jacobian, or NaN where they have none.
    `in_python` needs concrete numbers, and spares compiling it anew.
    """
    solver = _DampedNewton(tolerance)
    if in_python:
        root, state = guess, solver.init(None, guess)
        for _ in range(max_steps):
            root, state, _ = solver.step(lambda x, _: linearised(x), root, None, None, state, None)
            if solver.terminate(None, root, None, None, state, None)[0]:
                break
    else:
        found = optx.root_find(
            lambda x, _: linearised(x),
            solver,
            guess,
            has_aux=True,
            max_steps=max_steps,
            throw=False,
        )
        root, state = jnp.asarray(found.value), found.state
    flat = (
        "At the guess the equations have no value, or no slope in some direction. "
        "Give a guess at which each unknown matters."
    )
    lost = (
        "No root was found. The search ended at {0}, where a Newton step would still change an "
        "unknown by {1} of itself. The target may be out of reach, or lie in a jump; "
        "otherwise give another guess, or raise max_steps or tolerance."
    )
    return root, [
        Check(state.started, flat),
        Check(state.distance <= tolerance, lost, (state.point, state.distance)),
    ]
