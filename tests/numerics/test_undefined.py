import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._core.undefined import undefined_derivative, undefined_where
from tests.strict import assert_same

pytestmark = pytest.mark.quick


def product(x):
    return undefined_where(jnp.array([False, True]), jnp.full(2, x[0] * x[1]), x[0])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_nan_reaches_only_the_marked_output_in_the_marked_input(jacobian):
    x, expected = jnp.array([1.0, 2.0]), [[2, 1], [np.nan, 1]]
    assert_same(jacobian(product)(x), expected, nan_ok=True)
    assert_same(jax.jit(jax.vmap(jacobian(product)))(x[None])[0], expected, nan_ok=True)


def test_the_second_derivative_is_nan_too():
    found = jax.hessian(product)(jnp.array([1.0, 2.0]))
    assert_same(found[0], [[0, 1], [1, 0]])
    assert np.isnan(found[1, 0, 0])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_cancellation_does_not_hide_it(jacobian):
    def difference(x):
        zero = undefined_derivative(True, x[0])
        return (x[1] + zero) - zero

    assert_same(jacobian(difference)(jnp.ones(2)), [np.nan, 1], nan_ok=True)


def test_a_missing_input_spoils_nothing_where_it_does_not_apply():
    slopes = jax.grad(lambda x: x[0] + undefined_derivative(False, x))(jnp.array([1.0, np.nan]))
    assert_same(slopes, [1, 0])
