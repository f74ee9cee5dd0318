"""Solving to a tolerance: adapt the mesh at a low order, then solve on it once at a higher one.

Only the last solve is differentiated. Its distance from the trial solve is the error estimate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._numerics.checks import Check, Status, non_negative, positive
from jaxrisk._numerics.elements import Elements
from jaxrisk._numerics.polynomials import gauss
from jaxrisk._numerics.remesh import equidistribute, place_edges
from jaxrisk._numerics.tails import Tail
from jaxrisk.ruin._chain import Chain
from jaxrisk.ruin._clock import Clock
from jaxrisk.ruin._curve import Curve, Nodal
from jaxrisk.ruin._domain import Domain
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._forever import solve_forever
from jaxrisk.ruin._generator import Generator
from jaxrisk.ruin._horizon import solve_by_horizon
from jaxrisk.ruin._lattice import Lattice
from jaxrisk.ruin._problem import FINAL_ORDER, TRIAL_ORDER, Payoff, Problem, Resolution

_MOST_TRIALS = 6
_ROUNDING = 1e-13


def pose(
    chain: Chain,
    payoff: Payoff,
    horizon: Array | None,
    tolerance: Array | None,
    resolution: Resolution,
    floor: Array | None = None,
) -> Problem:
    """Fills in the defaults."""
    if horizon is None and chain.varies_in_time():
        names = sorted({f.name for f in chain.functions() if f.uses(0)})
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
    least = jax.lax.stop_gradient(least if floor is None else jnp.minimum(least, floor))
    return Problem(chain, claims, gains, payoff, horizon, tolerance, relative, least, resolution)


def _input_checks(problem: Problem) -> Iterator[Check]:
    yield positive("tolerance", problem.tolerance)
    if problem.horizon is not None:
        holds, message, values = non_negative("horizon", problem.horizon)
        yield Check(holds, f"{message} For ruin ever, leave it out.", values)
    if problem.payoff.discount is not None:
        yield non_negative("discount", problem.payoff.discount)
    yield from problem.chain.checks(problem.times(1025))


def _function_checks(problem: Problem, domain: Domain) -> Iterator[Check]:
    times, reserves = problem.times(65)[:, None], jnp.append(0.0, jnp.exp(domain.logs[::4]))
    for name in ("premium", "volatility"):
        if any(f.name == name for f in problem.chain.functions()):
            term = "_drift" if name == "premium" else "_variance"
            values = problem.chain.map(lambda x, term=term: getattr(x, term)(times, reserves))
            message = f"{name} gives {{0}} at t = {{1}} and a reserve of {{2}}; it must be finite."
            yield Check(jnp.isfinite(values), message, (values, times, reserves))
    for tails in (problem.claims, problem.gains):
        if tails.series.size:
            yield Check(
                jax.vmap(Tail.unresolved)(tails) <= problem.tolerance * domain.scale,
                "The survival function of claims is not smooth enough to integrate. "
                "Give its kinks, or raise tolerance.",
            )


class Trial(NamedTuple):
    curve: Curve
    excess: Float[Array, ""]  # The worst element's error over what is allowed.
    finished: Bool[Array, ""]
    done: Int[Array, ""]  # How many meshes have been tried.


class Setting(eqx.Module):
    """A problem, with all that is known about it before there is a mesh."""

    problem: Problem
    domain: Domain
    limit: FarField | Clock  # What closes the equation: large reserves, or the horizon.
    lattice: Lattice | None

    @classmethod
    def of(cls, problem: Problem) -> tuple["Setting", list[Check]]:
        checks = list(_input_checks(problem))
        domain, found = Domain.of(problem, problem.elements)
        checks += [*_function_checks(problem, domain), *found]
        if problem.horizon is None:
            limit = FarField.of(problem, jnp.where(domain.is_capped, 1.0, 1e6) * domain.end)
            found = limit.checks()
        else:
            limit, found = Clock.of(problem, domain.scale)
        return cls(problem, domain, limit, Lattice.of(problem)), checks + found

    def _solve_on(self, elements: Elements, is_final: bool) -> Nodal:
        slip = self.domain.slip(elements.edges) if is_final else None
        if isinstance(self.limit, FarField):
            generator = Generator.of(self.problem, elements, slip, self.limit.decay)
            return solve_forever(generator, self.domain, self.limit)
        generator = Generator.of(self.problem, elements, slip, jnp.zeros(()))
        return solve_by_horizon(generator, self.domain, self.limit, is_final)

    def _typical(self, elements: Elements, values: Array) -> Array:
        if self.problem.payoff.from_horizon:
            return self.problem.horizon**self.problem.payoff.power  # pyright: ignore
        return jnp.where(elements.nodes <= 4 * self.domain.scale, jnp.abs(values), 0.0).max()

    def adapt(self, checks: list[Check]) -> Trial:
        """Moves the edges until every element's last coefficients are within the tolerance."""
        self, is_valid = jax.lax.stop_gradient(self), Status.of(checks).ok
        problem, domain, count = self.problem, self.domain, self.problem.elements
        guess = jnp.append(0.0, jnp.cumsum(domain.wanted)) * count / domain.wanted.sum()

        def attempt(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
            edges, best = state
            done = best.done
            elements = Elements(edges, TRIAL_ORDER)
            nodal = self._solve_on(elements, is_final=False)
            allowed = problem.allowed(nodal.values, self._typical(elements, nodal.values))
            curve = Curve.of(problem, elements, nodal.values)
            missed = curve.roughness() + nodal.passing
            errors = (missed / (elements.split(allowed).min(axis=-1) + 1e-300)).max(axis=0)
            trial = Trial(curve, errors.max(), nodal.finished, done)
            better = (done == 0) | (trial.excess < best.excess)
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
            # Derivatives may vary where the value does not, so part of the first guess stays.
            least = 0.3 * jnp.diff(jnp.interp(jnp.log(edges), domain.logs, guess))
            edges = equidistribute(edges, errors, least, domain.pins, 0.7 * TRIAL_ORDER)
            return edges, best._replace(done=done + 1)

        def unsettled(state: tuple[Array, Trial]) -> Array:
            _, best = state
            done = best.done
            return is_valid & (
                (done == 0) | ((best.excess > 1) & best.finished & (done < _MOST_TRIALS))
            )

        edges = place_edges(domain.logs, domain.wanted, domain.pins, count)
        zeros = jnp.zeros((problem.chain.size, count * TRIAL_ORDER))
        blank = Curve(Elements(edges, TRIAL_ORDER), zeros, zeros, zeros)
        start = edges, Trial(blank, jnp.array(jnp.inf), jnp.array(True), jnp.array(0))
        return jax.lax.while_loop(unsettled, attempt, start)[1]

    def finish(self, trial: Trial) -> "Estimate":
        problem = self.problem
        elements = Elements(self.domain.moving(trial.curve.elements.edges), FINAL_ORDER)
        nodal = self._solve_on(elements, is_final=True)
        curve = Curve.of(problem, elements, nodal.values)

        local = jnp.concatenate([jnp.zeros(1), gauss(2 * FINAL_ORDER)[0], jnp.array([1 - 1e-9])])
        points = (elements.edges[:-1, None] + elements.widths[:, None] * local).ravel()
        apart = jnp.abs(curve(problem, points) - trial.curve(problem, points))
        errors = apart.reshape(problem.chain.size, elements.count, -1).max(axis=-1)
        errors += elements.split(nodal.ripple).max(axis=-1)
        far_errors = elements.split(nodal.far_error).max(axis=-1)
        typical = self._typical(elements, nodal.values)
        rest = jax.lax.stop_gradient((errors, far_errors, typical))
        return Estimate(self, curve, *rest, trial.finished & nodal.finished)


class Estimate(eqx.Module):
    """The solution for every capital and state, with its errors."""

    setting: Setting
    curve: Curve
    errors: Float[Array, "state element"]
    far_errors: Float[Array, "state element"]
    typical: Float[Array, ""]
    finished: Bool[Array, ""]

    def value(self, start: Array, u: Float[Array, " point"]) -> Float[Array, " point"]:
        return value_at(self.setting, self.curve, start, u)

    def error(self, start: Array, u: Array) -> tuple[Array, Array]:
        """The errors of the mesh and of its end."""
        x, elements = u / self.setting.problem.chain.unit(0.0), self.curve.elements
        element = elements.locate(x)
        at_end = jnp.abs(self.value(start, u) - _certain(self.setting, start))
        outside = jnp.where(x > elements.edges[-1], at_end, 0.0)
        found = start @ self.errors[:, element], start @ self.far_errors[:, element] + outside
        if (lattice := self.setting.lattice) is not None:
            found = tuple(jnp.where(lattice.covers(u), _ROUNDING, error) for error in found)
        return jax.lax.stop_gradient(found)


def _certain(setting: Setting, start: Array) -> Array:
    """The limit at a large capital."""
    if isinstance(setting.limit, FarField) and setting.problem.payoff.is_plain:
        return start @ setting.limit.doomed
    return jnp.zeros(())


def value_at(setting: Setting, curve: Curve, start: Array, u: Array) -> Array:
    problem = setting.problem
    values = start @ curve(problem, u / problem.chain.unit(0.0))
    if isinstance(setting.limit, FarField) and problem.payoff.is_plain:
        values = jnp.where((start * (1 - setting.limit.doomed)).sum() == 0, 1.0, values)
    if setting.lattice is not None:
        values = jnp.where(setting.lattice.covers(u), setting.lattice.probability(u), values)
    if problem.payoff.is_probability:
        # Only the value is clipped: at a rate of zero, ψ is on its bound and still has a slope.
        values += jax.lax.stop_gradient(jnp.clip(values, 0.0, 1.0) - values)
    return values


def estimate(problem: Problem) -> tuple[Estimate, list[Check]]:
    setting, checks = Setting.of(problem)
    return setting.finish(setting.adapt(checks)), checks
