import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Status, between, checked, positive, reported
from tests.strict import assert_same

pytestmark = pytest.mark.quick


def core(rate, cap):
    return jnp.where(rate < cap, rate, cap) ** 2, Status.of([positive("rate {x}", rate)])


def square(rate, cap=10.0):
    return checked(core)(as_float(rate, "rate"), as_float(cap, "cap"))


@pytest.mark.parametrize("bad", [-1.5, np.nan, np.inf])
def test_concrete_failure_names_field_and_value(bad):
    with pytest.raises(ValueError, match=rf"rate {{x}} is {bad}; give"):
        square(bad)


def test_only_the_bad_row_is_nan_in_value_and_every_derivative():
    rates = jnp.array([1.0, -1.0, 3.0])
    assert_same(jax.jit(jax.vmap(square))(rates), [1, np.nan, 9], nan_ok=True)
    for derivative in (jax.grad, jax.jacfwd):
        by_rate, by_cap = jax.vmap(derivative(square, (0, 1)))(rates, jnp.full(3, 10.0))
        assert_same(by_rate, [2, np.nan, 6], nan_ok=True)
        assert_same(by_cap, [0, np.nan, 0], nan_ok=True)
    assert_same(jax.vmap(jax.hessian(square))(rates), [2, np.nan, 2], nan_ok=True)
    assert np.isnan(jax.grad(square)(-1.0))


def test_batched_status_gives_each_rows_reason():
    _, status = jax.vmap(reported(core))(jnp.array([1.0, -2.0]), jnp.ones(2))
    assert status.message(0) == ""
    assert "is -2;" in status.message(1)


def test_array_check_quotes_the_first_offender():
    status = Status.of([between("q", jnp.array([0.5, 1.25, 7.0]), 0, 1)])
    assert Status.of(status.checks()).message().startswith("q is 1.25;")


@pytest.mark.parametrize("bad", ["1.0", None, True, 1j, [1.0, [2.0]]])
def test_non_numbers_are_refused(bad):
    with pytest.raises(ValueError, match="rate must be a number"):
        square(bad)


def test_a_batch_is_sent_to_vmap():
    with pytest.raises(ValueError, match="vmap"):
        square([1.0, 2.0])
