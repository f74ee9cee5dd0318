"""How a question reaches the methods: each is tried in turn, until one answers to tolerance."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._core.checks import Check, Status, accurate, nan_unless, raise_failure
from jaxrisk._jax.compiling import jit_sharing
from jaxrisk._jax.tracers import distinct_arrays, is_traced
from jaxrisk._numerics.escalation import Attempt, escalate
from jaxrisk.ruin._methods.base import Method, Points, Reading
from jaxrisk.ruin._methods.select import select
from jaxrisk.ruin._model.arrivals import Renewal
from jaxrisk.ruin._model.chain import Chain
from jaxrisk.ruin._model.environments import ByCount
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._problem import Problem, input_status
from jaxrisk.ruin._request import Request, capital_check, condense


class Finding(NamedTuple):
    """What one method made of a question, by point."""

    value: Points
    capital: Points  # The capital at which `reading` was taken.
    reading: Reading
    faults: list[Check]  # Single or by point. No other method is tried after one.
    factor: Points | None = None  # On the premium, if the question changed it.


class Question(abc.ABC):
    """Something asked of a model at each of some points. It is static under `jit`."""

    @abc.abstractmethod
    def checks(self, request: Request, points: Any) -> list[Check]:
        """Of the points, with an element for each."""

    @abc.abstractmethod
    def ask(self, method: Method, request: Request, points: Any) -> Finding: ...

    def is_pointwise(self, method: Method) -> bool:
        return method.is_pointwise

    def at_root(self, request: Request, factor: Points | None) -> Request:
        """The request that the reading belongs to."""
        return request


class Answers(eqx.Module):
    """By point. A value is meaningless where its status has failed."""

    value: Points
    capital: Points
    error: Points  # Of the probability or other expectation at that capital.
    truncation_error: Points | np.ndarray
    status: Status
    stage: Int[Array, " point"]
    methods: tuple[str, ...] = eqx.field(static=True)  # By stage.


@dataclasses.dataclass(frozen=True)
class Stage:
    """One method's attempt at a question."""

    question: Question
    method: Method
    is_first: bool

    @property
    def block(self) -> int:
        return self.method.block

    @property
    def is_pointwise(self) -> bool:
        return self.question.is_pointwise(self.method)

    def __call__(self, request: Request, points: Any) -> Attempt:
        if request.resolution.condenses:
            request = dataclasses.replace(request, model=condense(request.model))
        faults = []
        if self.is_first:  # Later stages see only the points whose input was sound.
            faults = [*input_status(request).checks(), *self.question.checks(request, points)]
        value, capital, reading, found, factor = self.question.ask(self.method, request, points)
        faults += found
        status = Status.each([*faults, *reading.checks], value.size)
        notes = capital, reading.value, reading.error, reading.allowed, factor
        return Attempt(value, notes, status, status.code > len(faults))


def answer(question: Question, request: Request, points: Any) -> Answers:
    """`points` is a pytree of vectors of one length, which is not zero."""
    methods = select(request)
    stages = [Stage(question, method, method is methods[0]) for method in methods]
    (value, notes, status, _), stage = escalate(stages, request, points)
    capital, read, error, allowed, factor = notes
    truncation = np.zeros(error.shape)
    if isinstance(request.model, ByCount) and (model := request.model._probed()) is not None:
        probe = question.at_root(dataclasses.replace(request, model=model), factor)
        stages = [Stage(Values(), method, False) for method in methods]
        other = escalate(stages, *jax.lax.stop_gradient((probe, Capitals(capital))))[0].value
        truncation = jnp.where(allowed < jnp.inf, jnp.abs(other - read), 0.0)
        if isinstance(points, Capitals) and points.row is not None:
            truncation = jnp.where(points.row < 0, truncation, 0.0)
        error += truncation
        check = accurate(error, allowed, "Raise max_count, or tolerance.")
        status = status.replaced(status.ok, Status.each([check], value.size))
    return Answers(value, capital, error, truncation, status, stage, tuple(x.name for x in methods))


def result(question: Question, request: Request, points: Any, shape: tuple[int, ...]) -> Array:
    """The answers in `shape`. A failure at any point raises, or makes them all NaN if traced."""
    found = answer(question, request, points)
    value, status = settled(found.value, found.status, (request, points), shape)
    if not is_traced(value):
        raise_failure(status)
    return value


@jit_sharing
def settled(values: Any, status: Status, inputs: Any, shape: tuple[int, ...]) -> tuple[Any, Status]:
    """The first of the points, in `shape`, and their first failure. NaN follows from one."""
    count = math.prod(shape)
    status = jax.tree.map(lambda x: x[: max(count, 1)], status).first_failure()
    values = jax.tree.map(lambda x: x[:count].reshape(shape), values)
    return nan_unless(status.ok, values, distinct_arrays(inputs)[0]), status


def as_points(x: Array) -> Points:
    """A vector. With no capitals, zero stands in, so that the model is still checked."""
    return x.ravel() if x.size else jnp.zeros(1)


class Capitals(NamedTuple):
    u: Points
    # Where this is not negative, it is the starting regime, and u is in units of the curve's span.
    row: Float[Array, " point"] | None = None


@dataclasses.dataclass(frozen=True)
class Values(Question):
    """The expectation of the request's payoff, at each capital."""

    def checks(self, request: Request, points: Capitals) -> list[Check]:
        return [capital_check(points.u, may_be_negative=request.payoff.is_plain)]

    def ask(self, method: Method, request: Request, points: Capitals) -> Finding:
        (u, row), curve = points, method.solve(Problem.of(request))
        start = None
        if row is not None:
            u = u * jnp.where(row < 0, 1.0, curve.span()[0])
            if regime_count(request) > 1:
                own = curve.problem.start
                start = jnp.where(row[:, None] < 0, own, row[:, None] == jnp.arange(own.size))
        reading = curve.read(jnp.where(u >= 0, u, 0.0), start)
        reading = reading._replace(value=jnp.where(u < 0, 1.0, reading.value))
        if row is not None and not method.is_pointwise:
            # A sketch is not worth a finer mesh.
            is_sketch = (row >= 0) & (reading.error < jnp.inf)
            checks = [check._replace(holds=check.holds | is_sketch) for check in reading.checks]
            reading = reading._replace(checks=checks)
        return Finding(reading.value, u, reading, curve.checks())


def regime_count(request: Request) -> int:
    """The regimes that a user can start from."""
    if isinstance(request.model, Surplus | Renewal):
        return 1
    return eqx.filter_eval_shape(lambda x: Chain.of(x, request.is_timed), request.model).width
