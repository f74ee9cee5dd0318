"""The law of the present value against quadrature, closed forms and enumeration."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import expm

from jaxrisk import life
from tests.strict import assert_close

pytestmark = pytest.mark.slow

MU, DELTA, TERM = 0.04, 0.03, 20.0


def single(mu=MU, delta=DELTA, term=TERM, amount=1.0, rate=0.05):
    """Term cover for a continuous premium."""
    policy = life.Policy(
        age=40.0,
        term=term,
        state="alive",
        benefits=[life.Insurance("alive", "dead", amount)],
        premiums=[life.Annuity("alive", rate)],
    )
    return policy, life.Basis({("alive", "dead"): mu}, life.Interest(force=delta))


def loss(*numbers, **named):
    return life.present_value(*single(*numbers, **named))


@jax.jit
def outcomes(mu=MU, delta=DELTA, term=TERM, rate=0.05, since=0.0, until=None):
    """Values and weights of a quadrature over the time of death, and last those of survival."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    width = (term if until is None else until) - since
    times = jnp.append(since + width * (nodes + 1) / 2, term)
    values = jnp.exp(-delta * times).at[-1].set(0) + rate * jnp.expm1(-delta * times) / delta
    return values, jnp.exp(-mu * times) * jnp.append(mu * width * weights / 2, 1.0)


@functools.partial(jax.jit, static_argnums=0)
def central(k, *numbers, **named):
    values, weights = outcomes(*numbers, **named)
    return weights @ (values - weights @ values) ** k


def test_moments_and_their_gradient():
    assert loss().central_moment(4) == pytest.approx(float(central(4)), rel=1e-10)
    point = jnp.array([MU, DELTA, TERM])
    slope = jax.jit(jax.grad(lambda x: loss(*x).variance()))(point)
    assert_close(slope, jax.jit(jax.grad(lambda x: central(2, *x)))(point), rtol=1e-8)


def test_benefits_times_c_give_variance_times_c_squared_and_a_bad_one_spoils_no_other():
    factors = jnp.array([1.0, 1e-9, 3e11, 0.0, jnp.nan])
    found = jax.vmap(lambda c: loss(amount=c, rate=0.05 * c).variance())(factors)
    assert_close(found, central(2) * factors**2, rtol=1e-10, nan_ok=True)


def test_whole_life_cover_at_zero_interest_is_one_for_certain():
    table = life.LifeTable(ages=[40, 41, 42], q=[0.1, 0.5, 1.0], fractional="uniform_deaths")
    whole = loss(table, 0.0, 5.0, rate=0.0)
    assert whole.mean() == pytest.approx(1, abs=1e-9)
    assert_close(whole.cdf([1 - 1e-8, 1]), [0, 1], atol=1e-8)


def test_hattendorff_with_a_refund():
    """A lapse that is paid its reserve puts nothing at risk."""
    policy = life.Policy(
        age=40.0,
        term=2.5,
        state="alive",
        benefits=[life.Endowment("alive", 1.0), life.ReserveRefund("alive", "lapsed")],
    )
    basis = life.Basis(
        {("alive", "dead"): MU, ("alive", "lapsed"): 0.1}, life.Interest(force=DELTA)
    )
    parts = life.present_value(policy, basis).variance_parts()
    growth = np.diff(np.exp((MU - 0.1) * np.array([0, 1, 2, 2.5]))) / (MU - 0.1)
    assert_close(parts["alive", "dead"], MU * np.exp(-5 * (MU + DELTA)) * growth, 1e-10)
    assert_close(parts["alive", "lapsed"], 0, atol=1e-20)


def test_tail_expectation_and_its_gradient_on_and_off_an_atom():
    def exact(x, p, on_atom):
        until = x[2] if on_atom else -jnp.log(p) / x[0]
        values, weights = outcomes(*x, until=until)
        dying = weights[:-1]
        return (dying @ values[:-1] + (1 - p - dying.sum()) * values[-1]) / (1 - p)

    point, levels = jnp.array([MU, DELTA, TERM]), jnp.array([0.2, 0.9])
    both = jax.jacfwd(lambda x: (loss(*x).tail_expectation(levels),) * 2, has_aux=True)
    slopes, found = jax.jit(both)(point)
    for k, on_atom in enumerate([True, False]):
        value, slope = jax.jit(jax.value_and_grad(exact), static_argnums=2)(
            point, levels[k], on_atom
        )
        assert found[k] == pytest.approx(float(value), rel=1e-9)
        assert_close(slopes[k], slope, rtol=1e-7, atol=1e-14)


def test_the_cdf_has_no_derivative_at_a_moving_atom():
    def exact(x):
        return ((0.5 + 0.05 / x[1]) / (1 + 0.05 / x[1])) ** (x[0] / x[1])

    point, atom = jnp.array([MU, DELTA]), outcomes()[0][-1]
    off, on = jax.jit(jax.jacfwd(lambda x: loss(*x).cdf(jnp.array([0.5, atom]))))(point)
    assert_close(off, jax.jit(jax.grad(exact))(point), rtol=1e-8)
    assert np.isnan(on[1])


def cycle(a, b, *, delta=0.0, lump=0.0, rate=0.0, yearly=0.0, term=10.0):
    basis = life.Basis({("a", "b"): a, ("b", "a"): b}, life.Interest(force=delta))
    benefits = [
        life.Insurance(["a", "b"], ["a", "b"], lump),
        life.Annuity("b", rate),
        life.Annuity("b", yearly, frequency=1),
    ]
    return life.present_value(life.Policy(age=40, term=term, state="a", benefits=benefits), basis)


def test_a_count_of_claims_is_poisson():
    x = np.array([-np.inf, 0, 0.5, 1, 3 - 1e-7, 3, np.inf])
    assert_close(cycle(0.3, 0.3, lump=1.0).cdf(x), stats.poisson.cdf(x, 3), atol=1e-8)


def time_sick(x, recovery):
    n = np.arange(200)[:, None]
    return np.sum(stats.poisson.pmf(n, 0.1 * (10 - x)) * stats.poisson.sf(n - 1, recovery * x), 0)


@pytest.mark.parametrize(("recovery", "unit"), [(1.0, 1.0), (8.0, 0.3)])
def test_the_time_spent_sick(recovery, unit):
    x = unit * np.array([0, 0.1, 0.5, 1, 2, 3, 5])
    assert_close(cycle(0.1, recovery, rate=1.0).cdf(x), time_sick(x, recovery), atol=1e-5)


def test_the_gradient_of_the_time_spent_sick():
    x = np.array([0, 0.7, 3])
    slope = jax.jit(jax.jacrev(lambda recovery: cycle(0.1, recovery, rate=1.0).cdf(x)))(1.0)
    exact = (time_sick(x, 1 + 1e-5) - time_sick(x, 1 - 1e-5)) / 2e-5
    assert_close(slope, exact, atol=1e-7)


def test_yearly_payments_with_recovery_against_every_path():
    year = expm(np.array([[-0.2, 0.2], [1.0, -1.0]]))
    paths = np.array([(0, *rest) for rest in itertools.product([0, 1], repeat=7)])
    values, masses = (
        paths @ np.exp(-DELTA * np.arange(8)),
        year[paths[:, :-1], paths[:, 1:]].prod(1),
    )
    x = np.array([0, values[1], values[1] - 1e-7, values[5], values[5] - 1e-7, values[7], 2.5])
    found = cycle(0.2, 1.0, delta=DELTA, yearly=1.0, term=8.0).cdf(x)
    assert_close(found, (values <= x[:, None] + 1e-12) @ masses, atol=1e-7)


def test_an_unreachable_tolerance_is_refused():
    with pytest.raises(ValueError, match="estimated error of the probability"):
        cycle(0.3, 0.3, lump=1.0).cdf(np.arange(7.0), tolerance=1e-13)


def test_random_interest_against_the_matrix_exponential():
    generator, forces = np.array([[-0.5, 0.5], [0.2, -0.2]]), np.array([0.01, 0.08])
    chain = life.MarkovInterest(force=forces, generator=generator, regime=1)
    policy = life.Policy(age=40, term=12, state="alive", benefits=[life.Endowment("alive", 1)])
    found = life.present_value(policy, life.Basis({("alive", "dead"): MU}, chain), t=2.0)
    exact = [
        np.exp(-10 * MU) * expm(10 * (generator - k * np.diag(forces)))[1].sum() for k in (1, 3)
    ]
    assert_close([found.mean(), found.moment(3)], exact, rtol=1e-9)
    with pytest.raises(ValueError, match="only the moments"):
        found.cdf(0.5)


def test_the_percentile_premium():
    def shortfall(factor):
        values, weights = outcomes(rate=0.05 * factor)
        return 500 * weights @ values + stats.norm.ppf(0.95) * np.sqrt(
            500 * central(2, rate=0.05 * factor)
        )

    found = life.percentile_premium(*single(), lives=500, probability=0.95)
    assert found == pytest.approx(optimize.brentq(shortfall, 0.5, 2), rel=1e-9)
    with pytest.raises(ValueError, match="normal approximation misses"):
        life.percentile_premium(*single(mu=1e-4), lives=20, probability=0.95)


def test_moments_with_a_waiting_period_are_those_of_a_later_start():
    def in_force(**terms):
        policy, basis = single(term=4.0)
        extra = [life.Annuity("alive", 0.3, **terms), life.Endowment("alive", 0.5, at=3.0)]
        contract = eqx.tree_at(lambda x: x.benefits, policy, (*policy.benefits, *extra))
        return life.present_value(contract, basis, 0.5, duration=0.25, premium=4.0)

    found, exact = (in_force(**x).central_moment(3) for x in ({"waiting": 1.0}, {"start": 1.25}))
    assert found == pytest.approx(float(exact), rel=1e-7)


def test_mistakes_are_named():
    waits = life.Policy(
        age=40, term=5, state="alive", benefits=[life.Annuity("alive", 1, waiting=1)]
    )
    with pytest.raises(ValueError, match="duration"):
        life.present_value(waits, single()[1]).cdf(0.0)
    with pytest.raises(ValueError, match=r"k is 1\.5"):
        loss().moment(1.5)
    with pytest.raises(ValueError, match="term is -1"):
        loss(term=-1.0).central_moment(4)
    with pytest.raises(ValueError, match="regime is 2"):
        life.MarkovInterest(force=[0.0, 0.1], generator=np.zeros((2, 2)), regime=2)
