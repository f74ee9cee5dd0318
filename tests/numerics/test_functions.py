import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._core.checks import Status, checked
from jaxrisk._core.functions import Function
from jaxrisk._numerics.breaks import find_breaks
from tests.strict import assert_close, assert_same

pytestmark = pytest.mark.quick


def test_new_closed_over_numbers_are_seen_and_do_not_recompile():
    traces = []

    @checked
    def at_two(f):
        traces.append(1)
        return f(2.0), Status.of([])

    def run(a, table):
        return at_two(Function.of(lambda x: jnp.where(x > a, a * x, 0) + table[1], "f", 1))

    assert run(1.5, jnp.array([0.0, 1.0])) == 4
    assert run(0.5, jnp.array([0.0, 7.0])) == 8
    assert len(traces) == 1
    assert jax.jit(jax.grad(run))(1.5, jnp.ones(2)) == 2
    assert at_two(Function.of(lambda x: x**3, "f", 1)) == 8
    assert at_two(Function.of(lambda x: x**2, "f", 1)) == 4


def test_a_callable_pytree_keeps_its_leaves():
    class Line(eqx.Module):
        slope: float

        def __call__(self, x):
            return self.slope * x

    assert jax.grad(lambda f: f(3.0))(Function.of(Line(2.0), "f", 1)).parameters.slope == 3


def test_used_arguments_are_known():
    f = Function.of(lambda t, r: 1 + jnp.maximum(r, 2), "f", 2)
    assert (f.uses(0), f.uses(1), f.has_switches(0), f.has_switches(1)) == (0, 1, 0, 1)
    assert_same(Function.of(lambda t: 3, "f", 1)(jnp.zeros(2)), [3, 3])


@pytest.mark.parametrize(
    "bad", [lambda x: 1 if x > 0 else 2, math.exp, lambda x, y: x, lambda x: jnp.ones(2)]
)
def test_unusable_functions_are_named(bad):
    with pytest.raises(ValueError, match="premium"):
        Function.of(bad, "premium", 1)(1.0)


def breaks_of(function, count):
    f = Function.of(function, "f", 1).traced()
    return find_breaks(lambda x: f.switches(0, x), jnp.linspace(0, 3.5, 30), count)


def test_breaks_are_found_with_their_derivatives():
    def breaks(b):
        return breaks_of(lambda x: jnp.where(x**2 < b, 1.0, jnp.clip(x, 0, 3)), 3)

    assert_close(breaks(4.0), [2, 3, np.inf])
    assert_close(jax.jit(jax.jacrev(breaks))(4.0), [0.25, 0, 0])
    assert_close(breaks_of(jnp.floor, 4), [1, 2, 3, np.inf])
    knots = jnp.array([0.5, 0.51, 2.0])
    found = breaks_of(lambda x: jnp.interp(x, knots, knots**2), 4)
    assert_close(found, [0.5, 0.51, 2, np.inf])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.array([1.0, 5.0, 2.0])[jnp.searchsorted(jnp.array([1.0, 2.0]), x)],
        lambda x: jnp.digitize(x, jnp.array([1.0, 2.0])),
        lambda x: jax.lax.cond(x < 2, lambda: jnp.where(x < 1, 1.0, 5.0), lambda: 2.0),
        lambda x: jnp.piecewise(x, [x < 2], [lambda x: jnp.sign(x - 1), 2.0]),
    ],
)
def test_breaks_are_found_within_searches_and_branches(function):
    assert_close(breaks_of(function, 3), [1, 2, np.inf])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_only_what_parts_two_tied_breaks_has_no_derivative(jacobian):
    def first(a, b, shift, size):
        return breaks_of(lambda x: size * (x + shift >= a) + (x + shift >= b), 1)[0]

    slopes = jax.jit(jacobian(first, (0, 1, 2, 3)))
    assert_close(slopes(2.0, 2.0, 0.5, 3.0), [np.nan, np.nan, -1, 0], nan_ok=True)
    assert_close(slopes(2.0, 2.5, 0.5, 3.0), [1, 0, -1, 0])
    assert jacobian(lambda a: first(a, a, 0.5, 3.0))(2.0) == 1
    assert np.isnan(jacobian(lambda b: first(2.0, b, 0.5, 3.0))(2.0))


@pytest.mark.parametrize("slope", [1e-7, 0.002, 3.0])
def test_the_slope_of_a_ramp_does_not_part_it_from_a_jump(slope):
    def first(k):
        return breaks_of(lambda x: jnp.maximum(k * (x - 2.3), 0) + (x > 2.3), 1)[0]

    assert jax.grad(first)(slope) == pytest.approx(0, abs=1e-7)


def test_a_callable_pytree_may_hold_traced_numbers():
    def value(slope):
        return Function.of(jax.tree_util.Partial(jnp.multiply, slope), "line", 1)(2.0)

    assert jax.jit(jax.grad(value))(3.0) == 2
