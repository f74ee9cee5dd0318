"""Stages that compute one function, each for some points only."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._core.checks import Check, Status
from jaxrisk._numerics.escalation import Attempt, escalate
from tests.strict import assert_close

pytestmark = pytest.mark.quick


def function(shared, x):
    return jnp.sin(shared["a"] * x) * jnp.sum(shared["b"] ** 2)


@dataclasses.dataclass(frozen=True)
class Below:
    limit: float
    block: int
    is_pointwise: bool

    def __call__(self, shared, x):
        holds = x < self.limit
        status = Status.each([Check(holds, f"{{0}} is above {self.limit}.", (x,))], x.size)
        return Attempt(jnp.where(holds, function(shared, x), jnp.nan), x, status, ~holds)


STAGES = Below(1.0, 3, True), Below(5.0, 1, False)
SHARED = {"a": jnp.array(0.7), "b": jnp.array([1.0, 2.0])}


def solve(shared, x):
    return escalate(STAGES, shared, x)[0].value


def test_each_point_stops_at_its_own_stage():
    found, stage = escalate(STAGES, SHARED, jnp.array([0.5, 2.0, 9.0]))
    assert stage.tolist() == [0, 1, 1]
    assert [found.status.message(i) for i in range(3)] == ["", "", "9 is above 5.0."]
    assert_close(found.value[:2], function(SHARED, jnp.array([0.5, 2.0])))


def test_a_stage_that_is_not_needed_is_not_traced():
    class Never(Below):
        def __call__(self, shared, x):
            raise AssertionError

    _, stage = escalate([STAGES[0], Never(5.0, 1, False)], SHARED, jnp.array([0.5]))
    assert stage.tolist() == [0]


@pytest.mark.parametrize("derive", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_derivatives_under_jit_and_nested_vmap(derive):
    x = np.random.default_rng(0).uniform(0, 2, (2, 7, 2))

    def batched(f):
        return jax.jit(jax.vmap(jax.vmap(derive(f, (0, 1)), (None, 0)), (None, 0)))(SHARED, x)

    for found, expected in zip(*map(jax.tree.leaves, map(batched, (solve, function))), strict=True):
        assert_close(found, expected, atol=1e-12)
