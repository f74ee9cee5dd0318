import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._numerics.roots import increasing_root
from tests.strict import assert_close

pytestmark = pytest.mark.quick


def logarithm(a):
    return increasing_root(lambda x: jnp.exp(x) - a, 0.0)[0]


def test_root_and_two_derivatives():
    a = jnp.array([1e-12, 0.5, 1.0, 1e30])
    assert_close(jax.jit(jax.vmap(logarithm))(a), np.log(a), atol=1e-12)
    assert_close(jax.vmap(jax.grad(logarithm))(a), 1 / a, rtol=1e-11)
    assert_close(jax.hessian(logarithm)(2.0), -0.25, rtol=1e-12)
    assert "callback" not in jax.jit(jax.grad(logarithm)).lower(2.0).as_text()


def test_steps_and_poles_are_bracketed():
    root, found = increasing_root(lambda x: jnp.where(x < 40.25, -1.0, jnp.inf), 0.0)
    assert found
    assert_close(root, 40.25, rtol=1e-13)


def test_no_root_is_reported():
    assert not increasing_root(lambda x: jnp.arctan(x) + 2, 0.0)[1]
    assert not increasing_root(lambda x: x * jnp.nan, 0.0)[1]
