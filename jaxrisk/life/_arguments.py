"""The arguments that the functions of a policy share."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import as_float, require_count, require_scalar
from jaxrisk._core.checks import Check
from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk.life._methods.question import Solver
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import has_duration, parts_of_kind
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy

TOLERANCE = 1e-8
_LOOSER = 1e-7  # With duration, or with a function of the reserve.


def as_tolerance(tolerance: Any, policy: Policy, basis: Basis) -> Array:
    _require_order(policy, basis)
    if tolerance is None:
        is_harder = has_duration(policy, basis) or parts_of_kind((policy, basis), ByReserve)
        tolerance = _LOOSER if is_harder else TOLERANCE
    return as_float(tolerance, "tolerance")


def as_solver(solver: Any) -> Solver:
    if solver is None:
        return None
    name = type(solver).__name__ if isinstance(solver, diffrax.AbstractSolver) else repr(solver)
    remedy = "give an adaptive diffrax solver for one ODETerm, such as diffrax.Tsit5()."
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver is {name}; {remedy}")
    try:
        eqx.filter_eval_shape(_try_solver, solver)
    except (ValueError, TypeError, RuntimeError, NotImplementedError, AttributeError) as error:
        raise ValueError(f"solver is {name}, which diffeqsolve refuses here; {remedy}") from error
    return solver


def _decay(t: Any, y: Array, args: Any) -> Array:
    return -y


def _try_solver(solver: diffrax.AbstractSolver) -> Any:
    steps, term = diffrax.PIDController(rtol=1e-3, atol=1e-3), diffrax.ODETerm(_decay)
    return diffrax.diffeqsolve(term, solver, 0, 1, None, jnp.ones(1), stepsize_controller=steps).ys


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


def income_check(income: Array) -> Check:
    message = "The premiums, less commissions, are worth {0}; they must be worth more than zero."
    return Check(income > 0, message, (income,))


def require_premiums(policy: Policy) -> None:
    if not policy.premiums:
        raise ValueError(
            f"The policy has no premiums. Give it premiums=[Annuity({policy.state!r}, 1)], "
            "or use reserve for a single premium."
        )
