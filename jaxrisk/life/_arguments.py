"""The arguments that the functions of a policy share."""

import math
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import as_float, require_count, require_scalar
from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk.life._methods.markov import Solver
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import TIE

TOLERANCE = 1e-8
DURATION_TOLERANCE = 1e-7


def as_tolerance(tolerance: Any, policy: Policy, basis: Basis) -> Array:
    _require_order(policy, basis)
    if tolerance is None:
        tolerance = DURATION_TOLERANCE if has_duration(policy, basis) else TOLERANCE
    return as_float(tolerance, "tolerance")


def as_solver(solver: Any) -> Solver:
    if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"solver is {solver!r}; give an adaptive diffrax solver, such as diffrax.Tsit5()."
        )
    return solver


def _require_order(policy: Policy, basis: Basis) -> None:
    if not isinstance(policy, Policy) or not isinstance(basis, Basis):
        raise ValueError(
            f"Give a Policy and then a Basis, not {type(policy).__name__} "
            f"and {type(basis).__name__}."
        )


def place_of(state: str | None, policy: Policy, basis: Basis) -> int:
    _require_order(policy, basis)
    name = policy.state if state is None else state
    require_known(name, basis.states, "The policy's state" if state is None else "state")
    return basis.states.index(name)


def broadcast_times(**times: Array) -> list[Array]:
    try:
        return jnp.broadcast_arrays(*times.values())
    except (TypeError, ValueError):
        shapes = " and ".join(f"{name} has shape {x.shape}" for name, x in times.items())
        raise ValueError(f"{shapes}; they must broadcast, as a column and a row do.") from None


def as_years(years: Any, end: Array, caller: str) -> int:
    """The number of policy years to report, by default enough to reach `end`."""
    if years is not None:
        return require_count(years, "years")
    if is_traced(end):
        raise ValueError(f"Under a JAX transformation, give {caller} its number of years=.")
    require_scalar(end, "term")
    return max(math.ceil(float(end) - TIE), 1) if math.isfinite(end) else 1


def require_premiums(policy: Policy) -> None:
    if not policy.premiums:
        raise ValueError(
            f"The policy has no premiums. Give it premiums=[Annuity({policy.state!r}, 1)], "
            "or use reserve for a single premium."
        )
