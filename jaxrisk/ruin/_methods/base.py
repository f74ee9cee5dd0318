"""What every method of solving gives to the questions that are put to it."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxrisk._core.checks import Check
from jaxrisk.ruin._problem import Problem

Points = Float[Array, " point"]


class Reading(NamedTuple):
    value: Points
    error: Points  # Infinite where the method does not apply.
    allowed: Points  # The error that the tolerance allows.
    checks: list[Check]  # On the accuracy, by point. Where one fails, the next method is tried.


class Curve(eqx.Module):
    """A solved problem, as a function of the capital."""

    problem: Problem

    @abc.abstractmethod
    def read(self, u: Points, start: Float[Array, "point state"] | None = None) -> Reading:
        """At capitals of zero or more. `start` replaces the problem's law of the first state."""

    @abc.abstractmethod
    def span(self) -> tuple[Array, Array]:
        """About the capital that divides ψ by e, and the largest capital worth trying."""

    def checks(self) -> list[Check]:
        """Faults of the model that solving has shown. No other method is tried after one."""
        return []


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A way to solve, at one resolution. It is static under `jit`."""

    name: ClassVar[str]  # As `Solution.method` gives it.
    is_pointwise: ClassVar[bool] = False  # Each capital is a solve of its own.

    @property
    def block(self) -> int:
        """How many scenarios of a batch to solve at once."""
        return 1

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Curve: ...
