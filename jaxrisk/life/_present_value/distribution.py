"""The distribution function of the present value, and what is read from it.

The law is a sum of three parts: the paths with at most one transition, the heaviest atoms of the
longer paths, and a remainder. The first two are exact. The remainder is refined until the
answers that were asked for meet the tolerance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import clamp
from jaxrisk._core.checks import Check, Status
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.jacobians import by_forward_mode
from jaxrisk._jax.tangents import doubt, largest_over_tangents
from jaxrisk._numerics.roots import implicit
from jaxrisk.life._methods.markov import all_hold, input_checks
from jaxrisk.life._present_value import remainder
from jaxrisk.life._present_value.atoms import Listed, long_atoms
from jaxrisk.life._present_value.moments import Loss
from jaxrisk.life._present_value.outcomes import Atoms, short_paths, tabulate
from jaxrisk.life._present_value.panels import Graph, Mesh, cut, where
from jaxrisk.life._present_value.remainder import Curves
from jaxrisk.life._reserve_curve import solved_reserves

_MOST_WORK = 2e9  # Products of complex numbers in one matrix product, over a whole level.
_DERIVATIVE_SLACK = 10.0
_ROUNDING = 1e-12
_RESERVES = 1e-10  # Their tolerance: an amount that they make level must count as level.


class Answer(NamedTuple):
    value: Array
    point: Array  # Where the distribution function was read.
    level: Array  # Its value there, with the point's derivative only if that was given.
    slack: Array  # The error in it that would change nothing.
    allowed: Array
    beyond: Array | float = 0.0  # The mean error above the point, if that was used.


class Law:
    def __init__(self, graph: Graph, mesh: Mesh) -> None:
        self.graph, self.table = graph, tabulate(graph, mesh)
        self.short, self.tie = short_paths(graph, self.table), self.table.tie
        onward = np.isin(graph.targets, graph.sources)
        self.long = bool((onward & (graph.sources == graph.first)).any())
        nothing, zero = jnp.zeros(0), jnp.zeros(())
        self.listed = Listed(Atoms(nothing, nothing, nothing), zero, zero, zero, zero)
        if self.long:
            self.listed = long_atoms(graph, self.table)
            self.low, self.high = remainder.reach(graph, self.table)
        else:
            scale = jax.lax.stop_gradient(self.table.scale)
            self.low, self.high = -3 * scale, 3 * scale
        self.floor, self.ceiling = remainder.support(self.table)
        self.atoms: Atoms = jax.tree.map(jnp.append, self.short.atoms, self.listed.atoms)
        self.rest = 1 - self.atoms.masses.sum() - self.short.mass if self.long else zero

    def share(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low)

    def near(self, x: Array) -> Array:
        """Which atoms are at `x`."""
        return (jnp.abs(self.atoms.values - x) <= 2 * self.tie) & (self.atoms.masses > 0)

    def cdf(self, curves: Curves | None, x: Array) -> Array:
        atoms = jnp.sum(jnp.where(self.atoms.values <= x + self.tie, self.atoms.masses, 0.0))
        found = atoms + self.short.mass - self.short.beyond(x)[0]
        if curves is None:
            return found
        rest = clamp(remainder.interpolate(curves.cdf, self.share(x)), 0.0, self.rest)
        rest = jnp.where(x <= self.floor + self.tie, 0.0, rest)
        return found + jnp.where(
            x >= jnp.minimum(self.ceiling - self.tie, self.high), self.rest, rest
        )

    def error(self, curves: Curves | None, x: Array) -> tuple[Array, Array, Array]:
        """The error of `cdf`, the part that no level removes, and the differences of levels."""
        exact = self.short.error + self.listed.error + self.table.misplaced + _ROUNDING
        if curves is None:
            return exact, exact, jnp.zeros(())
        inside = (x > self.floor + self.tie) & (x < self.ceiling - self.tie)
        differences = jnp.where(inside, curves.differences(self.share(x)), 0.0)
        atoms = jnp.where(jnp.abs(x - self.floor) <= self.tie, self.listed.lowest, 0.0)
        atoms += jnp.where(inside, self.listed.heaviest, 0.0)
        atoms, most = atoms + 2 * remainder.OUTSIDE, jnp.abs(self.rest)
        rest = jnp.abs(differences).max(1).sum() + atoms
        return exact + jnp.minimum(rest, most), exact + jnp.minimum(atoms, most), differences


def cdf(law: Law, curves: Curves | None, tolerance: Array, x: Array) -> Answer:
    # Past these, nothing changes; within them, the polynomials stay finite.
    x = clamp(x, law.low - 3 * law.table.scale, law.high + 3 * law.table.scale)
    value, atoms = law.cdf(curves, x), law.atoms
    passing = jnp.where(law.near(x), atoms.doubts + law.table.moved(atoms.values - x), 0.0)
    bounded = value + jax.lax.stop_gradient(jnp.clip(value, 0.0, 1.0) - value)
    return Answer(bounded + passing.sum(), x, value, jnp.zeros(()), tolerance)


def quantile(law: Law, curves: Curves | None, tolerance: Array, p: Array) -> Answer:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        reached = law.cdf(curves, middle) >= p - _ROUNDING * jnp.minimum(p, 1 - p) - 1e-14
        return where(reached, (bracket[0], middle), (middle, bracket[1]))

    x = jax.lax.stop_gradient(jax.lax.fori_loop(0, 54, halve, (law.low, law.high))[1])
    near, atoms, level = law.near(x), law.atoms, law.cdf(curves, x)
    masses = jax.lax.stop_gradient(jnp.where(near, atoms.masses, 0.0))
    atom = atoms.values[jnp.argmax(masses)]
    atom += jnp.sum(jnp.where(near, atoms.doubts + law.table.moved(atoms.values - atom), 0.0))
    value = jnp.where(near.any(), atom, implicit(lambda y: law.cdf(curves, y) - p, x))
    slack = jnp.maximum(jnp.minimum(level - p, p - level + masses.sum()), 0.0)
    allowed = tolerance * jnp.minimum(1.0, 100 * jnp.minimum(p, 1 - p))
    return Answer(value, x, level, slack, allowed)


def tail_expectation(law: Law, curves: Curves | None, tolerance: Array, p: Array) -> Answer:
    found, atoms = quantile(law, curves, tolerance, p), law.atoms
    x = found.value
    above = atoms.values > x + 2 * law.tie
    excess = jnp.sum(jnp.where(above, atoms.masses * (atoms.values - x), 0.0))
    excess += law.short.beyond(x)[1]
    excess += jnp.sum(jnp.where(law.listed.atoms.values > x, law.listed.atoms.doubts, 0.0))
    if curves is not None:
        errors = remainder.integral_above(jnp.abs(curves.errors).sum(0))
        found = found._replace(beyond=remainder.interpolate(errors, law.share(x)))
        beyond = remainder.integral_above(curves.cdf[-1] - curves.cdf)
        excess += (law.high - law.low) * remainder.interpolate(beyond, law.share(x))
    return found._replace(value=x + excess / (1 - p))


Question = Callable[[Law, Curves | None, Array, Array], Answer]


class _Refining(NamedTuple):
    level: Array
    spectrum: Array
    value: Array
    error: Array
    allowed: Array
    settled: Array  # Another level would not help the value or its derivatives.


def _disagreement(values: Any, tangents: Any) -> Array:
    """Between the levels' derivatives at each point, over what is allowed."""
    differences, level, typical, _ = tangents
    size = jnp.abs(level) + jnp.abs(typical).max() + _ROUNDING
    return values[-1] * jnp.abs(differences).max((1, 2)) / size


def _answers(
    question: Question, graph: Graph, mesh: Mesh, tolerance: Array, points: Array
) -> tuple[Array, Array, Array]:
    law = Law(graph, mesh)

    def ask(curves: Curves | None, point: Array) -> tuple[Answer, Array, Array, Array]:
        answer = question(law, curves, tolerance, point)
        error, lasting, differences = law.error(curves, jax.lax.stop_gradient(answer.point))
        error = jax.lax.stop_gradient(jnp.maximum(error - answer.slack, answer.beyond))
        return answer, error, lasting - answer.slack <= answer.allowed, differences

    if not law.long:
        answer, error, _, _ = jax.vmap(functools.partial(ask, None))(points)
        return answer.value, error, jax.lax.stop_gradient(answer.allowed)

    def refine(old: _Refining) -> _Refining:
        level = old.level + 1
        spectrum = remainder.spectrum(graph, law.table, law.listed.atoms, law.low, law.high, level)
        curves = Curves.of(spectrum, old.spectrum, level)
        answer, error, attainable, differences = jax.vmap(functools.partial(ask, curves))(points)
        # Well inside an atom, a quantile does not feel the remainder.
        matters = (answer.slack <= answer.allowed) | (question is tail_expectation)
        # A derivative near zero is measured against how fast the remainder and the money move.
        typical = jnp.append(curves.cdf[:: len(curves.cdf) // 64], jnp.log(law.table.scale) / 100)
        watched = differences, answer.level, typical, matters / (_DERIVATIVE_SLACK * tolerance)
        smeared = jnp.minimum(law.listed.missed, law.rest) > tolerance
        unsure = doubt(lambda *x: ~(_disagreement(*x) <= 1), watched)
        unsure += undefined_derivative(smeared & matters, answer.level)
        worst = largest_over_tangents(lambda *x: _disagreement(*x).max(initial=0.0), watched)
        met = jnp.all(error <= answer.allowed) & (smeared | (worst <= 1))
        settled = met | ~attainable.all()
        return _Refining(level, spectrum, answer.value + unsure, error, answer.allowed, settled)

    def unfinished(old: _Refining) -> Array:
        level = old.level + 1
        work = mesh.length * 2**level * remainder.frequencies(level) * float(graph.size) ** 3
        unsure = (old.level < 1) | ~old.settled
        return unsure & (level < remainder.LEVELS) & ((work <= _MOST_WORK) | (level < 2))

    blank = jnp.zeros_like(points)
    empty = jnp.zeros(remainder.frequencies(remainder.LEVELS - 1), complex)
    first = _Refining(jnp.array(-1), empty, blank, blank, blank, jnp.array(False))
    end = jax.lax.while_loop(unfinished, refine, first)
    return end.value, end.error, jax.lax.stop_gradient(end.allowed)


def answers(
    question: Question, loss: Loss, points: Array, tolerance: Array
) -> tuple[Array, list[Check]]:
    def solve(loss: Loss, tolerance: Array, points: Array, is_valid: Array) -> tuple[Array, Any]:
        # The reserves are solved in here, so that only the model's own numbers are directions.
        curve, checks = solved_reserves(*loss[:3], loss.premium, jnp.asarray(_RESERVES))
        graph, tolerance = Graph(loss, curve), jax.lax.stop_gradient(tolerance)
        mesh = cut(graph, tolerance, is_valid & Status.of(checks).ok)
        value, *errors = _answers(question, graph, mesh, tolerance, points)
        value += undefined_derivative(True, jnp.asarray(graph.terms.closing))
        return value, (*errors, Status.of(checks + mesh.checks(loss.policy.age)))

    checks = input_checks(*loss[:3], tolerance, loss.basis.states.index(loss.state))
    inputs = loss, tolerance, points.ravel(), all_hold(checks)
    value, (error, allowed, status) = by_forward_mode(solve, *inputs)
    checks += status.checks()
    message = "The law of the present value is not finite. Each amount must be finite when due."
    checks.append(Check(jnp.isfinite(value), message))
    message = (
        "At {0}, the estimated error of the probability is {1}, but the tolerance allows {2}. "
        "Raise tolerance=, or use simulate.histories."
    )
    checks.append(Check(error <= allowed, message, (points.ravel(), error, allowed)))
    return value.reshape(points.shape), checks
