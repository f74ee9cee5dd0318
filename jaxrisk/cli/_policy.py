"""One row of a portfolio: its checks, its premium and reserve, and their changes."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk import life
from jaxrisk._core.checks import Check, Status
from jaxrisk.cli._job import Shock
from jaxrisk.io.internal import Case
from jaxrisk.life.internal import (
    TIE,
    AbstractInterest,
    Coefficient,
    Timeline,
    as_tolerance,
    duration_check,
    model_checks,
    solve_reserve,
    window,
)
from jaxrisk.sensitivity.internal import apply_all

Change = Callable[[life.Basis], life.Basis]


def check(case: Case) -> Status:
    now, basis = case.valuation, as_of(case.basis, case.valuation.t)
    policy, t, _, checks = window(case.policy, basis, now.t)
    tolerance = as_tolerance(now.tolerance, policy, basis)
    place = basis.states.index(now.state or policy.state)
    checks += model_checks(policy, basis, t, tolerance, place)
    checks.append(duration_check(now.duration))
    if _needs_premium(case) or case.technical is not None:
        priced, basis = case.pricing()
        priced, t, _, more = window(priced, basis, jnp.zeros(()))
        checks += more + model_checks(priced, basis, t, tolerance, basis.states.index(policy.state))
    # A matured policy needs no rates, but its own terms must still make sense.
    matured = has_matured(case)
    checks = [x._replace(holds=x.holds | matured) for x in checks]
    return Status.of([*policy._checks(case.basis), *checks])


def has_matured(case: Case) -> Array:
    """Whether the term is over, and so are the claims that may run on past it."""
    end = term = case.policy.term
    for flow in case.policy._flows().values():
        if flow.run_on is not None:
            stop = term if flow.stop is None else jnp.minimum(flow.stop, term)
            end = jnp.maximum(end, stop + flow.run_on)
    return (case.valuation.t > end + TIE) & jnp.isfinite(case.valuation.t)


def in_force(case: Case) -> Case:
    """A matured policy is taken back to its term, where a solver accepts it."""
    t = jnp.where(has_matured(case), case.policy.term, case.valuation.t)
    return eqx.tree_at(lambda x: x.valuation.t, case, t)


def _needs_premium(case: Case) -> bool:
    return case.valuation.premium is None and bool(case.policy.premiums)


def as_of(basis: life.Basis, t: Array) -> life.Basis:
    """A curve is today's, so its maturities count from the valuation and not from issue."""
    if isinstance(basis.interest, life.Interest | life.MarkovInterest):
        return basis
    return eqx.tree_at(lambda x: x.interest.start, basis, t)


def premium(case: Case, change: Change = lambda basis: basis) -> Array:
    policy, now = case.policy, case.valuation
    if _needs_premium(case):
        priced, basis = case.pricing()  # A technical basis is a part of the contract, and stays.
        basis = change(basis) if case.technical is None else basis
        return life.premium(priced, basis, tolerance=now.tolerance)
    return now.premium if policy.premiums and now.premium is not None else jnp.zeros(())


def solution(case: Case, agreed: Array, change: Change = lambda basis: basis) -> life.Solution:
    now, basis = case.valuation, change(as_of(case.basis, case.valuation.t))
    return solve_reserve(
        case.contract(agreed),
        basis,
        now.t,
        now.state,
        now.duration,
        agreed,
        tolerance=now.tolerance,
    )


def value_and_slopes(case: Case) -> tuple[Float[Array, "4"], Float[Array, "2 assumption"]]:
    """The premium, the reserve, its error and 1 if matured; and derivatives of the first two."""
    matured = has_matured(case)

    def changed(changes: Array) -> tuple[Array, Array]:
        price = premium(case, lambda basis: _changed(basis, changes))
        # A premium, once agreed, does not follow the assumptions.
        found = solution(case, jax.lax.stop_gradient(price), lambda x: _changed(x, changes))
        values = jnp.where(matured, 0.0, jnp.stack([price, found.value, found.error]))
        return values[:2], values

    slopes, values = jax.jacfwd(changed, has_aux=True)(jnp.zeros(1 + len(case.basis.intensities)))
    return jnp.append(values, matured), slopes


def _changed(basis: life.Basis, changes: Array) -> life.Basis:
    """Adds the first change to every interest rate. The others scale an intensity each."""
    intensities = {
        key: x if isinstance(x, life.AtDuration) else life.Scaled(x, factor=1 + changes[position])
        for position, (key, x) in enumerate(sorted(basis.intensities.items()), start=1)
    }
    return _shifted(eqx.tree_at(lambda x: x.intensities, basis, intensities), changes[0])


def stressed(basis: life.Basis, shock: Shock, t: Array) -> life.Basis:
    """With the part of each stress that acts on a transition, or on all of the interest."""
    stresses, known = shock.stresses(t), ["→".join(key) for key in basis.intensities]
    sized: list[tuple[Any, Array]] = list(zip(stresses, shock.sizes, strict=True))
    shifts = [x.add["interest"] * size for x, size in sized if "interest" in x.add]
    factors = [1 + (x.scale["interest"] - 1) * size for x, size in sized if "interest" in x.scale]
    if factors:
        rates = _rates(basis.interest) * math.prod(factors)
        basis = eqx.tree_at(lambda x: _rates(x.interest), basis, rates)
    basis = apply_all(stresses, basis, shock.sizes, only=known)
    return _shifted(basis, sum(shifts)) if shifts else basis


def _rates(interest: Any) -> Array:
    return interest.annual if interest.force is None else interest.force


def _shifted(basis: life.Basis, shift: Any) -> life.Basis:
    if isinstance(basis.interest, life.SpotCurve | life.ForwardCurve):
        return eqx.tree_at(lambda x: x.interest, basis, _ParallelShift(basis.interest, shift))
    return eqx.tree_at(lambda x: _rates(x.interest), basis, replace_fn=lambda x: x + shift)


class _ParallelShift(AbstractInterest):
    """Shifts the rates inside the solver, which then has one number to differentiate."""

    interest: Any
    shift: Array

    def _force(self, timeline: Timeline) -> Coefficient:
        return self._shifted()._force(timeline)

    def _until_issue(self, t: Array) -> Array:
        return self._shifted()._until_issue(t)

    def _shifted(self) -> AbstractInterest:
        return eqx.tree_at(_rates, self.interest, replace_fn=lambda x: x + self.shift)

    def _checks(self, start: Array, end: Array) -> list[Check]:
        return self.interest._checks(start, end)


def explain(case: Case) -> str:
    """Outside a transformation a solver says why it fails."""
    try:
        return solution(case, premium(case)).status.message() or "The result is not finite."
    except ValueError as error:
        return str(error)
