import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import calibrate, life
from jaxrisk import distributions as dist
from tests.strict import assert_close

MORTALITY, FORCE = 0.02, 0.03


def basis(force=FORCE):
    return life.Basis({("alive", "dead"): MORTALITY}, interest=life.Interest(force=force))


def pension(retirement):
    return life.Policy(
        age=40.0,
        term=60.0,
        state="alive",
        benefits=[life.Annuity("alive", 2.0, start=retirement)],
        premiums=[life.Annuity("alive", 1.0, stop=retirement)],
    )


def exact_retirement(force):
    decay = MORTALITY + force
    return -jnp.log((1 + 2 * jnp.exp(-60 * decay)) / 3) / decay


def test_a_retirement_age_and_its_gradient():
    def retirement(force):
        return calibrate.solve(lambda n: life.reserve(pension(n), basis(force)), 30.0)

    assert retirement(FORCE) == pytest.approx(float(exact_retirement(FORCE)), rel=1e-8)
    found = jax.jit(jax.value_and_grad(retirement))(FORCE)
    assert_close(found, jax.value_and_grad(exact_retirement)(FORCE), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_several_unknowns_in_a_model_and_in_any_unit(unit):
    def misses(law):
        return {"mean": law.mean() - 6 * unit, "variance": law.variance() - 18 * unit**2}

    law = calibrate.solve(misses, dist.Gamma(shape=20.0, scale=unit))
    assert_close([law.shape, law.scale], [2, 3 * unit], rtol=1e-10)


def test_only_the_named_parameter_moves_and_invalid_points_are_avoided():
    start = dist.Pareto(shape=30.0, scale=2.0)  # A full Newton step gives a negative shape.
    law = calibrate.solve(lambda law: law.mean() - 10, start, parameters="shape")
    assert_close([law.shape, law.scale], [1.2, 2.0], rtol=1e-10)


@pytest.mark.quick
def test_a_batch_with_no_root_in_one_row_and_second_derivatives():
    def root(square):
        return calibrate.solve(lambda x: x * x - square, 1.0)

    squares = jnp.array([4.0, -1.0, 1e6])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(root)))(squares)
    assert_close(value, [2, np.nan, 1e3], rtol=1e-12, nan_ok=True)
    assert_close(slope, [1 / 4, np.nan, 1 / 2e3], rtol=1e-12, nan_ok=True)
    assert jax.grad(root)(4.0) == pytest.approx(1 / 4, rel=1e-12)
    assert jax.hessian(root)(4.0) == pytest.approx(-1 / 32, rel=1e-10)


def test_random_monotone_equations():
    random = np.random.default_rng(0)
    rates, roots = 10 ** random.uniform(-2, 1, 200), random.uniform(-3, 3, 200)

    def solved(rate, root):
        return calibrate.solve(lambda x: jnp.arctan(rate * (x - root)), 1.0)

    assert_close(jax.vmap(solved)(rates, roots), roots, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate.solve(lambda x: x * x + 1, 2.0), "No root was found"),
        (lambda: calibrate.solve(lambda x: x + jnp.where(x > 0, 1, -1), 2.0), "No root was found"),
        (lambda: calibrate.solve(lambda x: 0 * x + 1, 2.0), "no slope"),
        (lambda: calibrate.solve(lambda x: x.sum(), jnp.ones(2)), "1 number.* 2 unknown"),
        (lambda: calibrate.solve(lambda x: dist.Exponential(mean=x).mean(), -1.0), "mean is -1"),
        (lambda: calibrate.solve(lambda x: x, 1.0, tolerance=0), "tolerance is 0"),
        (lambda: calibrate.solve(abs, basis(), parameters="interest.forse"), "'interest.force'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
