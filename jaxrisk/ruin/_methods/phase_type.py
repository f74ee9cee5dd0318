"""Classical ruin ever with phase-type claims, by a matrix exponential.

ψ is the tail of a geometric sum of ladder heights, and that sum is phase-type too:

    ψ(u) = α₊ exp((T + t α₊) u) 1,  with α₊ = -(λ / c) α T⁻¹ and t = -T 1.

See Asmussen and Albrecher, Ruin Probabilities (2010), chapter IX.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import within
from jaxrisk._core.checks import accurate
from jaxrisk._numerics.dense import linear_solve
from jaxrisk.distributions import Exponential, Law, Mixture, PhaseType
from jaxrisk.distributions.internal import tail_of_phases
from jaxrisk.ruin._methods.base import Curve, Method, Points, Reading
from jaxrisk.ruin._methods.classical import Classical
from jaxrisk.ruin._problem import Problem

_ROUNDING = 1e-15


def is_phase_type(law: Law | None) -> bool:
    if isinstance(law, Mixture):
        return all(map(is_phase_type, law.laws))
    return isinstance(law, Exponential | PhaseType)


@dataclasses.dataclass(frozen=True)
class MatrixExponential(Method):
    name: ClassVar[str] = "phase-type"

    @property
    def block(self) -> int:
        return 1024

    def solve(self, problem: Problem) -> Curve:
        model = Classical.of(problem)
        initial, generator = model.law._phase_type()  # pyright: ignore
        ladder = model.rate / model.premium * linear_solve(-generator.T, initial)
        fastest = jax.lax.stop_gradient(-jnp.diag(generator).min())
        generator -= jnp.outer(generator.sum(axis=1), ladder)
        return _Ladders(problem, model, ladder, generator, fastest)


class _Ladders(Curve):
    model: Classical
    initial: Array
    generator: Array
    fastest: Array

    def read(self, u: Points, start: Array | None = None) -> Reading:
        value = within(tail_of_phases(self.initial, self.generator, self.fastest, u), 0.0, 1.0)
        error = jnp.where(self.model.is_certain, 0.0, _ROUNDING * (8 + self.fastest * u) * value)
        value = jnp.where(self.model.is_certain, 1.0, value)
        allowed = self.problem.allowed(value)
        remedy = "Raise tolerance, or give elements=32 to solve on a mesh."
        return Reading(value, error, allowed, [accurate(error, allowed, remedy)])

    def span(self) -> tuple[Array, Array]:
        """A rare, slow phase may set the far end."""
        slowest = linear_solve(-self.generator, jnp.ones_like(self.initial)).max()
        return self.model.span()[0], 1e3 * jax.lax.stop_gradient(slowest)
