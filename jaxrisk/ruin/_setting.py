"""All that can be worked out about a problem before there is a mesh."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._numerics.arrays import jit_sharing
from jaxrisk._numerics.checks import Check, Status, non_negative, positive
from jaxrisk._numerics.tails import Tail
from jaxrisk._numerics.undefined import undefined_slope
from jaxrisk.distributions import Law
from jaxrisk.distributions._idle import idle_beyond
from jaxrisk.ruin._arrivals import Cox, Renewal
from jaxrisk.ruin._chain import Chain, Model
from jaxrisk.ruin._clock import Clock
from jaxrisk.ruin._domain import Domain
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._lattice import Lattice
from jaxrisk.ruin._problem import Payoff, Problem
from jaxrisk.ruin._request import Request

_MOST_UNKNOWNS = 16_000  # In one dense system, whose matrix then takes 2 GB.


class Setting(eqx.Module):
    problem: Problem
    domain: Domain
    limit: FarField | Clock  # What closes the equation: large reserves, or the horizon.
    lattice: Lattice | None
    start: Float[Array, " state"]  # The probability of each state at time zero.


@jit_sharing
def prepare(request: Request, payoff: Payoff, floor: Array) -> tuple[Setting, Status]:
    """The setting holds tables in place of the claim laws, so all laws share what follows."""
    model = request.model
    is_timed = request.horizon is not None or payoff.discount is not None or payoff.power > 0
    chain = Chain.of(model, is_timed)
    checks = list(_input_checks(request, chain, payoff))
    problem = _pose(chain, payoff, request, floor)
    if problem.unknowns > _MOST_UNKNOWNS:
        raise ValueError(
            f"{chain.width} regimes on this mesh make {problem.unknowns} unknowns, and the limit "
            f"is {_MOST_UNKNOWNS}. Lower elements, or use fewer regimes."
        )
    start, start_checks = chain.start(request.regime)
    domain, domain_checks = Domain.of(problem)
    if problem.horizon is None:
        limit, limit_checks = FarField.of(problem, domain)
    else:
        limit, limit_checks = Clock.of(problem, domain.scale)
    checks += [*start_checks, *_function_checks(problem, domain)]
    start += chain.map(lambda x: _unreached(x.claims, domain.end))
    tabulated = eqx.tree_at(lambda x: x.chain, problem, chain.without_claim_laws())
    setting = Setting(tabulated, domain, limit, Lattice.of(problem), start)
    return setting, Status.of(checks + domain_checks + limit_checks)


def _pose(chain: Chain, payoff: Payoff, request: Request, floor: Array) -> Problem:
    """Fills in the defaults. A probability is to keep its relative accuracy down to `floor`."""
    horizon, tolerance = request.horizon, request.tolerance
    if horizon is None and chain.varies_in_time():
        names = sorted({f.name for f in chain.functions if f.uses(0)})
        raise ValueError(
            f"Ruin ever needs rates that are constant in time, but t is used by "
            f"{' and '.join(names)}. Give a horizon."
        )
    claims, gains = chain.tails(1), chain.tails(-1)
    is_classical = horizon is None and payoff.is_plain and chain.is_classical()
    is_atomic = jnp.any(claims.masses > 0) | jnp.any(gains.masses > 0)
    if tolerance is None:
        smooth, atomic = 1e-8 if is_classical else 1e-7, 1e-6 if horizon is None else 1e-5
        tolerance = jnp.where(is_atomic, atomic, smooth)
    relative, least = jnp.where(is_atomic, 1000, 100) * tolerance, jnp.ones(())
    if is_classical:
        is_light = chain.map(lambda x: x.claims and x.claims._mgf_bound()) > 0  # pyright: ignore
        least = jnp.where(is_light[0], 1e-12, 1.0)
    least = jax.lax.stop_gradient(jnp.minimum(least, floor))
    sizes = jax.lax.stop_gradient(chain.map(lambda x: x._claim_sizes()[1]))
    settings = tolerance, relative, least, request.resolution
    return Problem(chain, claims, gains, sizes, payoff, horizon, *settings)


def _unreached(law: Law | None, reach: Array) -> Array:
    """Zero. The mesh ignores a rare part of a law, and so may miss the derivative in its weight."""
    weights = [] if law is None else idle_beyond(law, reach)
    return undefined_slope(True, weights) if weights else jnp.zeros(())


def model_checks(model: Model, horizon: Any, regime: Any) -> list[Check]:
    """What can be faulted without solving."""
    request = Request.of(model, horizon, regime, {})
    chain = Chain.of(request.model, horizon is not None)
    return [*_input_checks(request, chain, Payoff()), *chain.start(request.regime)[1]]


def _input_checks(request: Request, chain: Chain, payoff: Payoff) -> Iterator[Check]:
    if isinstance(request.model, Renewal | Cox):
        yield from request.model._checks()
    if request.tolerance is not None:
        yield positive("tolerance", request.tolerance)
    if request.horizon is not None:
        holds, message, values = non_negative("horizon", request.horizon)
        yield Check(holds, f"{message} For ruin ever, leave it out.", values)
    if payoff.discount is not None:
        yield non_negative("discount", payoff.discount)
    yield from chain.checks(chain.times(request.horizon, 1025))


def _function_checks(problem: Problem, domain: Domain) -> Iterator[Check]:
    times, reserves = problem.times(65)[:, None], jnp.append(0.0, jnp.exp(domain.logs[::4]))
    for name in ("premium", "volatility"):
        if any(f.name == name for f in problem.chain.functions):
            term = "_drift" if name == "premium" else "_variance"
            values = problem.chain.map(lambda x, term=term: getattr(x, term)(times, reserves))
            message = f"{name} gives {{0}} at t = {{1}} and a reserve of {{2}}; it must be finite."
            yield Check(jnp.isfinite(values), message, (values, times, reserves))
    for tails in (problem.claims, problem.gains):
        if tails.series.size:
            yield Check(
                jax.vmap(Tail.unresolved)(tails) <= (problem.tolerance + 1e-11) * domain.scale,
                "The survival function of claims is not smooth enough to integrate. "
                "Give its kinks, or raise tolerance.",
            )
