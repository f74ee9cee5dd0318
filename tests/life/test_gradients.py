"""Derivatives against those of closed forms, above all where a step size controller is blind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import life
from tests.strict import assert_close


def reserve(intensity, force, *benefits, term):
    policy = life.Policy(age=40.0, term=term, state="alive", benefits=benefits)
    return life.reserve(
        policy, life.Basis({("alive", "dead"): intensity}, life.Interest(force=force))
    )


def annuity(force, time):
    return -jnp.expm1(-force * time) / force


@jax.jit
@jax.grad
def stopped(x):
    amount, stop, term, force = x
    return reserve(0.02, force, life.Annuity("alive", amount, stop=stop), term=term)


@pytest.mark.parametrize("x", [(0.0, 25.0, 40.0, 0.03), (2.0, 40.0, 40.0, 0.0)])
def test_zero_amounts_and_tied_dates(x):
    exact = jax.grad(lambda x: x[0] * annuity(0.02 + x[3], x[1]))
    assert_close(stopped(jnp.array(x)), exact(jnp.array(x)), rtol=1e-8)


def test_a_refused_policy_has_no_gradient():
    assert np.isnan(stopped(jnp.array([1.0, 5.0, -1.0, 0.03]))).all()


def test_second_derivatives_in_reverse_mode():
    def value(term):
        return reserve(0.02, 0.03, life.Annuity("alive", 1.0, stop=term), term=term)

    assert jax.grad(jax.grad(value))(20.0) == pytest.approx(-0.05 * np.exp(-1), rel=1e-8)


def test_an_intensity_of_zero_still_resolves_its_derivative():
    def value(scale):
        cover = life.Insurance("alive", "dead", 1.0)
        return reserve(lambda x: scale * jnp.sin(3 * x) ** 2, 0.0, cover, term=40.0)

    assert jax.grad(value)(0.0) == pytest.approx(20 - (np.sin(480) - np.sin(240)) / 12, rel=1e-8)


def test_the_position_of_a_jump():
    def value(x):
        def intensity(age):
            return jnp.where(age < x[0], 0.01, 0.2)

        indexed = life.Annuity("alive", lambda t: 1.1 ** jnp.floor(t / x[1]))
        return reserve(intensity, 0.0, indexed, term=10.0)

    def exact(x):
        def lived(t):
            before = jnp.minimum(t, x[0] - 40)
            return annuity(0.01, before) + jnp.exp(-0.01 * before) * annuity(0.2, t - before)

        return 1.1 ** jnp.arange(15) @ jnp.diff(lived(jnp.minimum(x[1] * jnp.arange(16), 10)))

    x = jnp.array([45.0, 0.7])
    assert_close(jax.jacfwd(value)(x), jax.grad(exact)(x), rtol=1e-8)


def test_two_jumps_of_one_function_on_one_date():
    def survival(x):
        a, b, size = x
        return reserve(
            lambda age: (
                size * (age >= a) + jax.lax.cond(age < 99, lambda: 0.03 * (age >= b), lambda: 0.0)
            ),
            0.0,
            life.Endowment("alive", 1.0),
            term=20.0,
        )

    slopes = jax.jit(jax.grad(survival))
    apart, tied = np.exp(-0.2 - 0.15), np.exp(-0.5)
    assert_close(slopes((50.0, 55.0, 0.02)), apart * np.array([0.02, 0.03, -10]))
    assert_close(slopes((50.0, 50.0, 0.02)), [np.nan, np.nan, -10 * tied], nan_ok=True)
