import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close

pytestmark = pytest.mark.slow

U = np.array([0.0, 1.0, 5.0, 15.0])
CLAIMS = dist.Exponential(mean=1.0)


def book(premium=11.0, rate=10.0, claims=CLAIMS, **more):
    return ruin.Surplus(premium=premium, claim_rate=rate, claims=claims, **more)


@pytest.mark.parametrize(
    ("premium", "rate", "horizon", "scale"),
    [
        (11, 10, 1, 1),
        (1.1, 1, 1 / 365, 1),
        (1.1, 1, 1000, 10),
        (0.9, 1, 1000, 10),
        (1.01e5, 1e5, 1, 20),
        (1.01e5, 1e5, 1000, 20),
        (0.99e5, 1e5, 1, 70),
    ],
)
def test_from_a_day_to_a_millennium(premium, rate, horizon, scale):
    found = ruin.probability(book(premium, rate), scale * U, horizon)
    assert_close(found, exact.exponential_by(premium, rate, scale * U, horizon), 0, 1e-8)


def test_surface_rises_from_zero_to_ruin_ever():
    found = ruin.surface(book(), U, [0.0, 0.5, 5.0, 1e4])
    assert_close(found[0], 0, atol=0)
    assert_close(found[1], exact.exponential_by(11, 10, U, 0.5), 0, 1e-8)
    assert_close(found[-1], exact.exponential(11, 10, 1, U), 0, 1e-8)


def test_gradient_in_premium_rate_mean_capital_and_horizon():
    found = jax.tree.leaves(jax.grad(ruin.probability, (0, 1, 2))(book(), 5.0, 1.0))
    expected = exact.differences(
        lambda x: exact.exponential_by(x[0] / x[2], x[1], x[3] / x[2], x[4]),
        (11.0, 10.0, 1.0, 5.0, 1.0),
    )
    assert_close(found, expected, rtol=1e-6)


def test_at_a_horizon_of_zero_the_slope_is_the_rate_of_ruinous_claims():
    slope = jax.grad(ruin.probability, (0, 1, 2))(book(), 5.0, 0.0)[2]
    assert slope == pytest.approx(10 * np.exp(-5), rel=1e-7)


def test_capital_and_premium_hit_the_target():
    capital = float(ruin.capital(book(), target=0.005, horizon=1.0))
    assert exact.exponential_by(11, 10, capital, 1) == pytest.approx(0.005, rel=1e-6)
    premium = float(ruin.premium(book(), 15.0, target=0.005, horizon=1.0))
    assert exact.exponential_by(premium, 10, 15.0, 1) == pytest.approx(0.005, rel=1e-6)


def brownian(drift, u, horizon):
    root = np.sqrt(horizon)
    return stats.norm.cdf((-u - drift * horizon) / root) + np.exp(-2 * drift * u) * stats.norm.cdf(
        (drift * horizon - u) / root
    )


def test_brownian_motion_under_jit_and_vmap():
    def solve(drift):
        return ruin.probability(ruin.Surplus(premium=drift, volatility=1.0), U, 2.0)

    drifts = np.array([0.5, 0.0, -6.0, np.nan])
    found = jax.jit(jax.vmap(solve))(drifts)
    assert_close(found, brownian(drifts[:, None], U, 2.0), rtol=0, atol=1e-7, nan_ok=True)


def test_another_diffrax_solver():
    model = ruin.Surplus(premium=0.5, volatility=1.0)
    found = ruin.probability(model, U, 2.0, solver=diffrax.Kvaerno5(), elements=8, tolerance=1e-4)
    assert_close(found, brownian(0.5, U, 2.0), rtol=0, atol=1e-4)


def seasonal(amplitude, date, step):
    """Premium and claims run on one clock, so only the total business to the horizon matters."""

    def pace(t):
        return 1 + amplitude * jnp.sin(2 * jnp.pi * t) + jnp.where(t < date, 0.0, step)

    return book(lambda t, r: 11 * pace(t), lambda t: 10 * pace(t))


def seasonal_exact(x, u=5.0):
    amplitude, date, step, horizon = x
    business = horizon + amplitude * (1 - np.cos(2 * np.pi * horizon)) / (2 * np.pi)
    return exact.exponential_by(11, 10, u, business + step * (horizon - date))


@pytest.mark.parametrize("point", [(0.6, 0.7, 0.5, 1.3), (0.0, 0.7, 0.0, 10.4)])
def test_seasons_and_a_step_in_value_and_gradient(point):
    def solve(x):
        return ruin.probability(seasonal(*x[:3]), 5.0, x[3], elements=16)

    value, gradient = jax.value_and_grad(solve)(point)
    assert value == pytest.approx(seasonal_exact(point), abs=1e-7)
    assert_close(gradient, exact.differences(seasonal_exact, point, 1e-4), 1e-5, 1e-8)


def test_two_dates_that_fall_together_have_no_derivatives_of_their_own():
    def solve(dates):
        premium, rate = (lambda t, r: 11 + (t > dates[0])), (lambda t: 10 + (t > dates[1]))
        return ruin.probability(book(premium, rate), 5.0, 1.0, elements=16)

    assert np.isnan(jax.grad(solve)((0.5, 0.5))).all()
    assert_close(jax.grad(solve)((0.4, 0.6)), exact.differences(solve, (0.4, 0.6), 1e-4), 1e-4)


def test_a_date_that_regimes_share_has_a_derivative_unless_another_falls_on_it():
    def solve(dates):
        shared, own = dates
        calm = book(lambda t, r: 11 + (t > shared), lambda t: 9 + (t > shared))
        stormy = book(lambda t, r: 12 + (t > shared), lambda t: 12 + (t > own))
        model = ruin.Regimes([calm, stormy], generator=[[-1, 1], [1, -1]])
        return ruin.probability(model, 5.0, 1.0, elements=16)

    slopes = jax.jit(jax.grad(solve))
    assert np.isnan(slopes((0.5, 0.5))).all()
    assert_close(slopes((0.4, 0.6)), exact.differences(solve, (0.4, 0.6), 1e-4), 1e-4)


def test_a_threshold_that_premium_and_volatility_share_has_a_derivative():
    def solve(x):
        level = x[0]
        model = book(lambda t, r: 11 + (r < level), volatility=lambda t, r: 1.0 + (r < level))
        return ruin.premium(model, 5.0, target=0.3, elements=24)

    assert_close(jax.grad(solve)((3.0,)), exact.differences(solve, (3.0,), 1e-3), 1e-3)


def test_time_varying_models_hold_no_host_callback():
    gradient = jax.grad(lambda x: ruin.probability(seasonal(x, 0.5, x), 1.0, 2 * x, elements=16))
    assert "callback" not in jax.jit(gradient).lower(0.5).as_text()


def test_discounting_premium_and_claims_is_earning_interest():
    def discount(t):
        return jnp.exp(-0.3 * t)

    discounted = book(lambda t, r: 11 * discount(t), claim_scale=discount)
    earning = book(investment=ruin.Growth(drift=0.3))
    found = ruin.probability(discounted, U, 2.0, elements=16)
    assert_close(found, ruin.probability(earning, U, 2.0, elements=16), rtol=0, atol=1e-7)


@pytest.mark.parametrize("horizon", [1.0, 6.0, 30.0])
def test_annuity_business_has_a_sharp_front(horizon):
    model, u = book(-1.0, 1.5, dist.Scaled(CLAIMS, factor=-1.0)), np.array([0.3, 0.99, 1.01, 5.9])
    expected = [exact.run_off(1.5, x, horizon) for x in u]
    assert_close(ruin.probability(model, u, horizon), expected, rtol=0, atol=1e-8)


def two_claims(premium, rate, sizes, u, horizon):
    """Claims of either size are so large that the second always ruins."""

    def survives(z):
        start = np.clip((z - u) / premium, 0, horizon)
        return rate * (horizon - start) / 2

    return 1 - np.exp(-rate * horizon) * (1 + sum(map(survives, sizes)))


def test_atoms_on_a_lattice_are_exact_in_value_and_gradient():
    def solve(x):
        model = book(x[0], x[1], dist.Empirical(jnp.stack(x[2:4])))
        return ruin.probability(model, 1.0, x[4], elements=8)

    def expected(x):
        return two_claims(x[0], x[1], x[2:4], 1.0, x[4])

    point = (1.1, 0.8, 1.5, 2.0, 1.2)
    value, gradient = jax.value_and_grad(solve)(point)
    assert value == pytest.approx(expected(point), abs=1e-12)
    assert_close(gradient, exact.differences(expected, point), rtol=1e-8)


def test_atoms_off_a_lattice_are_refused_only_near_a_sum_of_them():
    sizes, u = (1.5, np.e - 0.7), np.array([0.0, 0.19, 0.7])
    model = book(1.1, 0.8, dist.Empirical(jnp.array(sizes)))
    assert_close(ruin.probability(model, u, 1.2), two_claims(1.1, 0.8, sizes, u, 1.2), 0, 1e-5)
    with pytest.raises(ValueError, match="Raise elements"):
        ruin.probability(model, np.full(3, 2 * 1.5 - 1.1 * 1.2), 1.2)


def test_de_vylders_unit_claims():
    model = book(1.25, 1.0, dist.Empirical(jnp.ones(2)))
    published = [0.765864440648, 0.039901595038, 0.000692886838]
    assert_close(ruin.probability(model, [0, 5, 10], 10.0), published, rtol=0, atol=1e-11)


def test_lifetime_and_moments_of_the_ruin_time():
    def integral(weight):
        return integrate.quad(lambda t: weight(t) * exact.exponential_by(11, 10, 2.0, t), 0, 1)[0]

    assert ruin.expected_lifetime(book(), 2.0, 1.0) == pytest.approx(
        1 - integral(np.ones_like), abs=1e-7
    )
    second = exact.exponential_by(11, 10, 2.0, 1) - integral(lambda t: 2 * t)
    assert ruin.time_moment(book(), 2.0, 1.0, k=2) == pytest.approx(second, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ruin.probability(book(), U, -1.0), "horizon is -1"),
        (lambda: ruin.probability(book(), U, np.inf), "For ruin ever, leave it out"),
        (lambda: ruin.probability(book(), U, [1.0, 2.0]), "horizon must be one number"),
        (
            lambda: ruin.probability(seasonal(0.5, 1, 0), U),
            "claim_rate and premium. Give a horizon",
        ),
        (
            lambda: ruin.probability(seasonal(1.5, 1.0, 0.0), 5.0, 1.0, elements=16),
            "claim_rate is -",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
