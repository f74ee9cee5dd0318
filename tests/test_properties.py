"""Seeded searches for a wrong number, over wide ranges and every leaf of every model class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrisk import aggregate, life, ruin, sensitivity
from jaxrisk import distributions as dist
from jaxrisk._parameters import Parameters
from tests.ruin import exact
from tests.strict import assert_close

slow = pytest.mark.slow


def sickness(age, term, force, recovery, money=1.0, year=1.0):
    """`year` is the length of a year in the unit of time."""
    sick = life.Makeham(a=0.01 / year, b=1e-5 / year, c=1.1 ** (1 / year))
    moves = {
        ("well", "sick"): sick,
        ("sick", "well"): recovery / year,
        ("sick", "dead"): 0.1 / year,
    }
    policy = life.Policy(
        age=age * year,
        term=term * year,
        state="well",
        benefits=[life.Annuity("sick", money / year), life.Insurance("sick", "dead", 3 * money)],
    )
    return life.solve(policy, life.Basis(moves, life.Interest(force=force / year)))


def by_scipy(age, term, force, recovery):
    def slope(t, y):
        moved = (0.01 + 1e-5 * 1.1 ** (age + t)) * y[0] - recovery * y[1]
        return [-moved - force * y[0], moved - (0.1 + force) * y[1], 1.3 * y[1]]

    return solve_ivp(slope, (0, term), [1, 0, 0], "DOP853", rtol=3e-14, atol=1e-22).y[2, -1]


@pytest.mark.parametrize(("money", "year"), [(1.0, 1.0), (1e9, 12.0)])
@pytest.mark.parametrize("copies", [1, 16])  # A large batch takes other steps.
def test_reserves_in_any_unit_are_within_their_error(money, year, copies):
    random = np.random.default_rng(0)
    terms = np.append([1 / 365, 120], 10 ** random.uniform(-2.5, 2, 18))
    ages, recovery = random.uniform(0, 120 - terms), 10 ** random.uniform(-2, 1.5, 20)
    forces = np.append([0.0, -0.03, 0.0], random.uniform(-0.03, 0.15, 17))
    rows = np.stack([ages, terms, forces, recovery])
    batch = jax.vmap(sickness, (0, 0, 0, 0, None, None))
    found = batch(*np.tile(rows, copies), money, year)
    expected = money * np.tile([by_scipy(*row) for row in rows.T], copies)
    assert_close(found.value, expected, rtol=1e-8)
    assert np.all(np.abs(found.value - expected) <= found.error + 1e-12 * expected)


@pytest.mark.parametrize("kind", [int, np.int32, np.float32, np.array, jnp.array])
def test_any_kind_of_number(kind):
    one, two = kind(1), kind(2)
    assert sickness(kind(40), two, kind(0), one).value == pytest.approx(by_scipy(40, 2, 0, 1))
    claims = dist.Exponential(mean=one)
    book = ruin.Surplus(premium=two, claim_rate=one, claims=claims)
    assert ruin.probability(book, two) == pytest.approx(0.5 / np.e, rel=1e-12)
    assert aggregate.CompoundPoisson(
        rate=two, claims=claims, horizon=two
    ).variance() == pytest.approx(8)


def test_empty_batches():
    none, claims = jnp.zeros(0), dist.Exponential(mean=1.0)
    table = life.Basis({("a", "d"): life.LifeTable(ages=[0], q=[1])}, life.Interest(force=0))
    functions = [
        lambda x: sickness(x, 1.0, 0.0, 1.0).value,
        lambda x: life.reserve(life.Policy(age=0, term=x, state="a"), table),
        lambda x: ruin.probability(ruin.Surplus(premium=x, claim_rate=1, claims=claims), 1.0),
        lambda x: dist.Gamma(shape=x, scale=1.0).survival(1.0),
    ]
    assert [jax.vmap(f)(none).shape for f in functions] == [(0,)] * 4


@slow
@pytest.mark.parametrize("loading", [1e-3, 0.2, 10.0])
@pytest.mark.parametrize("shape", [0.3, 2.0, 1e4])  # The last is nearly constant.
def test_ruin_falls_from_the_loss_ratio_and_stays_below_its_bound(loading, shape):
    claims = dist.Gamma(shape=shape, scale=1e9 / shape)
    book = ruin.Surplus(premium=(1 + loading) * 1e9 / 12, claim_rate=1 / 12, claims=claims)
    u = np.linspace(0, 20, 41) / ruin.adjustment_coefficient(book)
    found = ruin.solve(book, u)
    if not found.status.ok:
        assert shape == 1e4
        found = ruin.solve(book, u, elements=128)
    assert abs(found.value[0] - 1 / (1 + loading)) <= found.error[0] + 1e-10
    assert np.all(np.diff(found.value) < 0)
    assert np.all((found.value > 0) & (found.value <= ruin.lundberg_bound(book, u)))


@slow
def test_a_volatility_of_exactly_zero():
    def probability(volatility):
        claims = dist.Exponential(mean=1.0)
        book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=claims, volatility=volatility)
        return ruin.probability(book, 3.0)

    found = jax.value_and_grad(probability)(0.0)
    assert_close(found, [exact.exponential(1.25, 1.0, 1.0, 3.0), 0], atol=1e-8)


def every_life_class():
    ages = np.arange(39, 48)
    table = life.LifeTable(
        ages=ages,
        q=0.02 * 1.1 ** (ages - 39),
        select_ages=[40],
        select=[[0.01, 0.015]],
        fractional="uniform_deaths",
    )
    law = life.Improved(life.Makeham(a=0.01, b=1e-3, c=1.08), rate=0.01, base_year=2020)
    moves = {
        ("well", "sick"): life.Shifted(law, years=1.3, force=0.01),
        ("sick", "well"): life.Scaled(life.Gompertz(b=2.0, c=0.98), factor=1.1),
        ("well", "dead"): table,
        ("well", "gone"): 0.05,
    }
    policy = life.Policy(
        age=40.3,
        term=4.9,
        year=2025.2,
        state="well",
        benefits=[
            life.Annuity("sick", 10, start=0.45, stop=4.1, frequency=2, arrears=True),
            life.Insurance("well", "dead", 50, start=0.2, stop=4.4, frequency=1),
            life.Endowment("well", 20, at=3.3),
            life.ReserveRefund("well", "gone", 0.8, start=1.1, stop=3.9),
        ],
        expenses=[life.ReserveFee("well", 0.01, start=0.6, stop=2.9)],
        premiums=[life.Annuity("well", 1, stop=3.1)],
        commissions=[life.Endowment("well", 0.3, at=0.15)],
    )
    curve = life.ForwardCurve(maturities=[1.25, 6], annual=[0.01, 0.03])
    return {"policy": policy, "basis": life.Basis(moves, curve)}, lambda x: life.premium(**x)


def random_interest():
    chain = life.MarkovInterest(force=[0.01, 0.06], generator=[[-0.3, 0.3], [1, -1]], regime=0)
    policy = life.Policy(age=40, term=10, state="a", benefits=[life.Annuity("a", 1)])
    return life.Basis({("a", "d"): 0.02}, chain), lambda x: life.reserve(policy, x)


def every_duration_class():
    moves = {
        ("well", "sick"): 0.1,
        ("sick", "well"): life.DurationTable(durations=[0, 0.7, 50], force=[2, 0.4]),
        ("sick", "retired"): life.AtDuration(2.6),
    }
    income = life.Annuity("sick", 10, waiting=0.3, max_duration=2.2, run_on=1.15)
    policy = life.Policy(age=40, term=4.9, state="well", benefits=[income])
    basis = life.Basis(moves, life.Interest(annual=0.03))
    return {"policy": policy, "basis": basis}, lambda x: life.reserve(**x, tolerance=1e-9)


def whole_economy():
    book = ruin.Surplus(
        premium=1.3,
        claim_rate=1.0,
        claims=dist.Weibull(shape=1.3, scale=1.0),
        volatility=0.5,
        investment=ruin.Growth(drift=0.15, volatility=0.1, jump_rate=0.1, jump_factor=0.8),
        inflation=ruin.Growth(drift=0.02, volatility=0.05),
        correlation=0.3,
        shocks=[ruin.Shock(rate=0.05, investment=0.9, inflation=1.1)],
    )
    return book, lambda x: ruin.probability(x, 2.0)


def cox_arrivals():
    levels = dist.Discrete(values=[0.5, 1.5], probabilities=[0.6, 0.4])
    claims, durations = dist.Gamma(shape=2.0, scale=0.5), dist.Exponential(mean=2.0)
    model = ruin.Cox(premium=1.3, claims=claims, levels=levels, durations=durations)
    return model, lambda x: ruin.probability(x, 2.0)


def total_claims():
    claims = dist.Scaled(dist.GeneralisedPareto(shape=0.2, scale=1.0), factor=2.0)
    total = aggregate.CompoundNegativeBinomial(
        rate=3.0, dispersion=0.3, claims=claims, horizon=1.5, discount=0.04
    )
    return total, lambda x: x.stop_loss(8.0)


@slow
@pytest.mark.parametrize(
    "case",
    [
        every_life_class,
        random_interest,
        every_duration_class,
        whole_economy,
        cox_arrivals,
        total_claims,
    ],
)
def test_the_gradient_in_every_leaf(case):
    model, f = case()
    chosen, found = Parameters(model), sensitivity.table(f, model)
    steps = 2e-5 * np.minimum(np.abs(chosen.values), 1)
    expected = [
        (f(chosen.model(chosen.values + step)) - f(chosen.model(chosen.values - step))) / 2
        for step in np.diag(steps)
    ]
    changes = dict(
        zip(chosen.names, (found.derivatives * steps / found.value).tolist(), strict=True)
    )
    expected = dict(zip(chosen.names, (np.array(expected) / found.value).tolist(), strict=True))
    assert changes == pytest.approx(expected, rel=2e-5, abs=5e-11)


@pytest.mark.parametrize("count", [8, 256])  # A large batch iterates without the Jacobian.
def test_reserves_at_many_times_are_within_their_error(count):
    def curve(age, term, force, recovery):
        moves = {("well", "sick"): life.Makeham(a=0.01, b=1e-5, c=1.1), ("sick", "dead"): 0.1}
        basis = life.Basis(moves | {("sick", "well"): recovery}, life.Interest(force=force))
        policy = life.Policy(age=age, term=term, state="well", benefits=[life.Annuity("sick", 1.3)])
        return life.solve(policy, basis, term * shares)

    shares, random = np.array([0.0, 0.13, 0.57, 0.9, 0.997]), np.random.default_rng(1)
    rows = random.uniform([20, 1, -0.02, 0], [60, 50, 0.1, 4], (8, 4))
    found = jax.vmap(curve)(*np.resize(rows, (count, 4)).T)
    expected = np.array(
        [[by_scipy(x + s * t, t - s * t, *rest) for s in shares] for x, t, *rest in rows]
    )
    assert_close(found.value[:8], expected, rtol=1e-8)
    assert np.all(np.abs(found.value[:8] - expected) <= found.error[:8] + 1e-12 * expected)
