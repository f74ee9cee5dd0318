"""Parameters that make some equations hold."""

from collections.abc import Callable
from typing import Any

import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._core.arrays import require_count, require_tolerance
from jaxrisk._core.checks import Status, nan_unless, raise_failure
from jaxrisk._jax.tracers import is_traced
from jaxrisk._numerics.implicit import as_root, explicit
from jaxrisk._numerics.newton import newton
from jaxrisk._parameters import Choice, Model, Parameters


def solve(
    f: Callable[[Model], Any],
    guess: Model,
    *,
    parameters: Choice = None,
    tolerance: float = 1e-8,
    max_steps: int = 100,
) -> Model:
    """The x near `guess` with f(x) = 0, to a relative `tolerance`.

    `guess` is a number, an array, a dict of them or a model, and the result has its form.
    `parameters` names the numbers in it that are unknown: by default all. `f` gives one number
    for each. The result is differentiable in all that `f` closes over, by dx = -(∂f/∂x)⁻¹ df.

    >>> from jaxrisk import calibrate
    >>> rate = calibrate.solve(lambda rate: (1 + rate) ** 10 - 2, 0.05)
    >>> print(f"{rate:.6f}")
    0.071773
    """
    tolerance, max_steps = require_tolerance(tolerance), require_count(max_steps, "max_steps")
    unknown = Parameters(guess, parameters)

    def equations(x: Array) -> Array:
        return ravel_pytree(f(unknown.model(x)))[0].astype(float)

    first = equations(unknown.values)  # With concrete numbers, a solver that fails here says why.
    if first.shape != unknown.values.shape:
        raise ValueError(
            f"f gives {first.size} number(s) for {unknown.values.size} unknown(s), "
            f"{', '.join(unknown.names[:10])}. Choose as many with parameters=, "
            "or use calibrate.fit for the best compromise."
        )
    if not is_traced((first, unknown.values)):
        root, checks = newton(
            _linearised(equations), unknown.values, tolerance, max_steps, in_python=True
        )
        raise_failure(Status.of(checks))
        return unknown.model(root)
    start = jax.lax.stop_gradient(unknown.values)
    moving, fixed = explicit(equations, start)
    root, checks = newton(_linearised(fixed), start, tolerance, max_steps, in_python=False)
    root = as_root(lambda f, x: f(x), moving, root)
    return unknown.model(nan_unless(Status.of(checks).ok, root, moving))


def _linearised(f: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    # In reverse mode, a derivative that does not exist spoils no other.
    return lambda x: jax.jacrev(lambda x: (f(x),) * 2, has_aux=True)(x)[::-1]
