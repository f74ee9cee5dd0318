"""The capital, the premium, the curve and their sensitivities, all from one compiled program.

Each public solver compiles a program of its own, with its search inside. That suits a batch. For a
single model it is quicker to compile only ψ with its gradient, and run Newton's method in Python.
A target holds ψ fixed, so that gradient also gives the sensitivities of the capital and premium.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.checks import raise_failure
from jaxrisk._numerics.escalation import Attempt, with_gradient
from jaxrisk.ruin._methods.base import Method
from jaxrisk.ruin._methods.select import select
from jaxrisk.ruin._model.chain import Model
from jaxrisk.ruin._questions import Capitals, Stage, Values
from jaxrisk.ruin._request import Request
from jaxrisk.ruin._targets import Pricing, capital, premium, with_premium

_MOST_STEPS = 30
_NEAR, _FOUND = 1e-2, 1e-7  # Relative misses in log ψ.


class Result(NamedTuple):
    value: float
    gradient: np.ndarray  # In the model's numbers.


class _Sample(NamedTuple):
    values: np.ndarray  # At the capital that is differentiated, and then at the others.
    errors: np.ndarray
    gradient: np.ndarray  # In the model's numbers, the factor on its premium, and the capital.
    pricing: Pricing
    pricing_gradient: np.ndarray  # Of `per_factor`.


@dataclasses.dataclass(frozen=True)
class _Stage:
    model_of: Callable[[Array], Model]
    method: Method
    is_first: bool
    block = 1
    is_pointwise = False

    def __call__(self, shared: Any, _: Any) -> Attempt:
        x, request, others, is_priced, must_be_accurate = shared
        numbers, factor, u = x[:-2], x[-2], x[-1]
        model = self.model_of(numbers)
        model = jax.tree.map(
            lambda new, old: old if new is old else jnp.where(is_priced, new, old),
            with_premium(model, factor),
            model,
        )
        capitals = Capitals(jnp.append(u, others))
        found = Stage(Values(), self.method, self.is_first)(
            dataclasses.replace(request, model=model), capitals
        )
        _, values, errors, *_ = found.notes

        def per_factor(numbers: Array) -> tuple[Array, Pricing]:
            pricing = Pricing.of(dataclasses.replace(request, model=self.model_of(numbers)), u)
            return pricing.per_factor, pricing

        pricing = jax.grad(per_factor, has_aux=True)(jax.lax.stop_gradient(numbers))[::-1]
        is_excused = found.retry & ~must_be_accurate & (errors < jnp.inf)
        status = dataclasses.replace(found.status, code=jnp.where(is_excused, 0, found.status.code))
        retry = jnp.any(found.retry & ~is_excused)
        single = found.value[0], (values, errors, *pricing), status.first_failure(), retry
        return Attempt(*jax.tree.map(lambda x: x[None], single))


class Survey:
    """`model_of(numbers)` builds the model, which must have no functions.

    A method that solves for a whole curve at once reads it at `count` more capitals each time.
    """

    def __init__(
        self,
        model_of: Callable[[Array], Model],
        numbers: np.ndarray,
        request: Request,
        target: float,
        count: int,
    ) -> None:
        self._numbers, self._target = numbers, target
        self._given, methods = request, select(request)
        self._stages = [_Stage(model_of, x, x is methods[0]) for x in methods]
        self._count = 0 if methods[0].is_pointwise else count
        self._request = dataclasses.replace(request, model=None, floor=np.float64(target))
        self._at = functools.cache(self._sample)
        self._at(0.0)  # Compiles, and refuses a faulty model.

    def probability(self, u: float) -> Result:
        found = self._at(u)
        return Result(float(found.values[0]), found.gradient[:-2])

    def curve(self, capitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and their errors."""
        size = self._count + 1
        rows = np.pad(capitals, (0, -capitals.size % size), "edge").reshape(-1, size)
        found = [self._sample(row[0], others=row[1:])[:2] for row in rows]
        values, errors = np.concatenate(found, axis=1)[:, : capitals.size]
        return values, errors

    def capital(self) -> Result:
        start, target = self._at(0.0), self._target
        if start.values[0] <= target:
            return Result(0.0, np.zeros(self._numbers.size))

        def at(x: float, is_near: bool) -> tuple[_Sample, float]:
            found = self._sample(math.exp(x), must_be_accurate=is_near)
            return found, found.gradient[-1] * math.exp(x)

        length = start.values[0] / -start.gradient[-1] if start.gradient[-1] < 0 else 1.0
        if (root := _newton(at, math.log(length * -math.log(target)), target)) is not None:
            u, found = math.exp(root[0]), root[1]
        else:
            u = float(capital(self._given.model, target=target, **self._settings()))
            found = self._sample(u)
        return Result(u, -found.gradient[:-2] / found.gradient[-1])

    def premium(self, u: float) -> Result:
        pricing = (first := self._at(u)).pricing
        outgo, spread, per_factor = map(float, pricing)

        def factor(x: float) -> float:
            return (outgo + spread * math.sinh(x)) / per_factor

        def at(x: float, is_near: bool) -> tuple[_Sample, float]:
            found = self._sample(u, factor(x), must_be_accurate=is_near)
            return found, found.gradient[-2] * spread * math.cosh(x) / per_factor

        if per_factor and (root := _newton(at, 1.0, self._target)) is not None:
            chosen, found = factor(root[0]), root[1]
        else:
            price = premium(self._given.model, u, target=self._target, **self._settings())
            found = self._sample(u, chosen := float(price) / per_factor)
        in_factor = -found.gradient[:-2] / found.gradient[-2]
        return Result(chosen * per_factor, in_factor * per_factor + chosen * first.pricing_gradient)

    def _settings(self) -> dict[str, Any]:
        """For the public solvers, whose slower search succeeds or says why it cannot."""
        given = self._given
        settings = {"horizon": given.horizon, "regime": given.regime, "tolerance": given.tolerance}
        return settings | {"elements": given.resolution.elements}

    def _sample(
        self,
        u: float,
        factor: float | None = None,
        others: np.ndarray | None = None,
        must_be_accurate: bool = True,
    ) -> _Sample:
        x = np.append(self._numbers, [1.0 if factor is None else factor, u])
        others = np.full(self._count, u) if others is None else others
        flags = np.bool_(factor is not None), np.bool_(must_be_accurate)
        found, gradient = with_gradient(self._stages, x, (self._request, others, *flags))
        (values, errors, *pricing), status = jax.tree.map(
            lambda x: np.asarray(x)[0], (found.notes, found.status)
        )
        raise_failure(status)
        return _Sample(values, errors, np.asarray(gradient)[0], *pricing)


def _newton(
    at: Callable[[float, bool], tuple[_Sample, float]], x: float, target: float
) -> tuple[float, _Sample] | None:
    """The x at which a falling ψ is `target`, or None. `at` gives a sample and dψ/dx.

    The steps are Newton's for log(-log ψ), and bisect where that would leave the bracket.
    """
    low, high, is_near = -math.inf, math.inf, False
    for _ in range(_MOST_STEPS):
        found, derivative = at(x, is_near)
        value, step = float(found.values[0]), 2.0
        low, high = (x, high) if value > target else (low, x)
        if 1e-4 * target < value < 1 and derivative < 0:
            miss = math.log(math.log(value) / math.log(target))
            step = min(abs(miss * value * math.log(value) / derivative), step)
            is_found = abs(miss) < _FOUND or high - low < _FOUND
            if is_near and is_found and found.errors[0] + abs(value - target) < 1e-3 * target:
                return x + math.copysign(step, value - target), found
            if not is_near and abs(miss) < _NEAR:
                low, high, is_near = -math.inf, math.inf, True  # A finer method may now answer.
        x += step if value > target else -step
        x = x if low < x < high else (low + high) / 2
    return None
