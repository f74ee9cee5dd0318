"""The choice between the solver for Markov models and that for models with duration."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk.life._equations.kolmogorov import Kolmogorov
from jaxrisk.life._methods.duration.solve import duration_check, value_stays
from jaxrisk.life._methods.duration.volterra import Thiele
from jaxrisk.life._methods.markov import Solver, Valuation, value_payments, weights_of
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.policy import Policy


def valuation(
    policy: Policy,
    basis: Basis,
    t: Array,
    place: ArrayLike,
    duration: Array,
    tolerance: Array,
    solver: Solver,
    markov: Callable[..., Any] = Kolmogorov,
    with_duration: Callable[..., Thiele] = Thiele,
    *args: Any,
) -> Valuation:
    """By whichever of two equations suits the model. Each is also given `args`."""
    if has_duration(policy, basis):
        point = t, jnp.asarray(place), duration
        return value_stays(policy, basis, *point, tolerance, solver, with_duration, *args)
    weights = weights_of(place, basis)
    found = value_payments(policy, basis, t, weights, tolerance, solver, markov, *args)
    return found._replace(checks=[duration_check(duration), *found.checks])
