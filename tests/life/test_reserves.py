"""Reserves against closed forms, sums over a table and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from jaxrisk import life
from tests.strict import assert_close

MU, DELTA = 0.02, 0.03
K = MU + DELTA
FLAT = life.Basis({("alive", "dead"): MU}, interest=life.Interest(force=DELTA))


def policy(*benefits, age=40.0, term=10.0, **more):
    return life.Policy(age=age, term=term, state="alive", benefits=benefits, **more)


def test_each_kind_of_payment_in_force_and_at_rounded_dates():
    contract = policy(
        life.Annuity("alive", 2.0, start=1.5, stop=7.25),
        life.Annuity("alive", 12.0, frequency=12),
        life.Annuity("alive", 12.0, frequency=12, arrears=True),
        life.Insurance("alive", "dead", 1.0, frequency=1),
        life.Endowment("alive", 1.0, at=0.3),
        life.Annuity("alive", lambda t: jnp.where(t > 0.3, 10.0, 0.0), start=0.1, frequency=10),
        term=10.5,
    )
    times = np.array([0.0, 0.1 * 3, 10.0, 10.5])
    found = life.solve(contract, FLAT, t=times).payments
    for i, t in enumerate(times.round(9)):

        def due(dates, t=t):
            return np.exp(-K * (dates[dates >= t] - t)).sum()

        months, edges = np.arange(127) / 12, np.clip(np.arange(12), t, 10.5)
        deaths = -np.diff(np.exp(-MU * (edges - t)))
        expected = [
            -2 * np.diff(np.exp(-K * np.maximum(np.array([1.5, 7.25]) - t, 0)))[0] / K,
            due(months[:-1]),
            due(months[months > t]),
            deaths @ np.exp(-DELTA * (np.arange(1, 12) - t)),
            due(np.array([0.3])),
            due(np.arange(4, 105) / 10),
        ]
        assert_close([x[i] for x in found.values()], expected, rtol=1e-9, atol=1e-15)


def disability(age, term, scale):
    sick = life.Makeham(a=4e-4, b=10**-5.46, c=10**0.06)
    intensities = {
        ("alive", "ill"): life.Scaled(sick, factor=scale),
        ("ill", "alive"): 0.2,
        ("ill", "dead"): 0.05,
    }
    contract = policy(life.Annuity("ill", 1e9), age=age, term=term)
    return life.solve(contract, life.Basis(intensities, interest=life.Interest(force=DELTA)))


def disability_by_scipy(age, term, scale):
    def thiele(x, v):
        sick = scale * (4e-4 + 10 ** (0.06 * x - 5.46))
        return [DELTA * v[0] - sick * (v[1] - v[0]), (DELTA + 0.25) * v[1] - 0.2 * v[0] - 1]

    span = age + term, age
    return 1e9 * solve_ivp(thiele, span, [0, 0], "DOP853", rtol=1e-13, atol=1e-20).y[0, -1]


def test_a_portfolio_is_accurate_and_one_bad_policy_spoils_no_other():
    random = np.random.default_rng(1)
    cases = random.uniform([20, 0.01, 0.1], [60, 40, 2], (2501, 3))
    cases[-1, 1], cases[-2] = -1.0, (55.0, 75.0, 1.0)
    price = jax.jit(jax.vmap(disability)).lower(*cases.T).compile()
    found = price(*cases.T)
    assert "callback" not in price.as_text()
    assert np.flatnonzero(np.isnan(found.value)).tolist() == [2500]
    assert "term is -1" in found.status.message(2500)
    for i in [*range(0, 2500, 100), 2499]:
        exact = disability_by_scipy(*cases[i])
        assert abs(found.value[i] - exact) <= found.error[i] + 1e-12 * exact <= 1.01e-8 * exact


@pytest.mark.parametrize("discharge", [1e2, 1e5])
def test_stiff_stays_with_monthly_payments(discharge):
    intensities = {("alive", "ward"): 3.0, ("ward", "alive"): discharge, ("ward", "dead"): 0.5}
    basis = life.Basis(intensities, interest=life.Interest(force=DELTA))
    month = expm((np.array([[-3, 3], [discharge, -discharge - 0.5]]) - DELTA * np.eye(2)) / 12)
    exact = sum(np.linalg.matrix_power(month, k)[0, 1] for k in range(600))
    contract = policy(life.Annuity("ward", 12.0, frequency=12), term=50.0)
    assert life.reserve(contract, basis) == pytest.approx(exact, rel=1e-8)


def test_refunds_fees_and_expenses_and_their_cash_flows():
    intensities = {("alive", "dead"): MU, ("alive", "lapsed"): 0.1}
    basis = life.Basis(intensities, interest=life.Interest(force=DELTA))
    contract = policy(
        life.Endowment("alive", 100.0),
        life.ReserveRefund("alive", "lapsed", share=0.8),
        term=3.0,
        expenses=[life.ReserveFee("alive", 0.01), life.Annuity("alive", 0.5)],
        premiums=[life.Annuity("alive", 1.0)],
        commissions=[life.Annuity("alive", 0.05)],
    )
    k, exits = K + 0.2 * 0.1 - 0.01, MU + 0.1
    net = 100 * k / np.expm1(3 * k)
    premium = (net + 0.5) / 0.95
    assert life.premium(contract, basis) == pytest.approx(premium, rel=1e-9)

    def yearly(rate):
        return np.diff(np.exp(rate * np.arange(4))) / rate

    flows = life.cash_flows(contract, basis, premium=premium)
    reserves = net / k * (yearly(k - exits) - yearly(-exits))
    assert_close(flows["benefits[0]"], [0, 0, 100 * np.exp(-3 * exits)], rtol=1e-9)
    assert_close(flows["benefits[1]"], 0.8 * 0.1 * reserves, rtol=1e-8)
    assert_close(flows["expenses[0]"], 0.01 * reserves, rtol=1e-8)
    assert_close(flows["premiums[0]"], premium * yearly(-exits), rtol=1e-9)


def test_probabilities_match_the_matrix_exponential():
    basis = life.Basis({("alive", "b"): 0.3, ("b", "alive"): 2.0, ("b", "c"): 0.1}, FLAT.interest)
    generator = np.array([[-0.3, 0.3, 0], [2, -2.1, 0.1], [0, 0, 0]])
    found = life.probabilities(policy(), basis, at=[2.0, 30.0], t=2.0, state="b")
    expected = np.transpose([expm(generator * t)[1] for t in (0, 28)])
    assert_close(list(found.values()), expected, rtol=1e-9)


def test_curves_and_their_extrapolation():
    def discount(curve):
        contract = policy(*(life.Endowment("alive", 1.0, at=t) for t in (0.5, 2.0, 3.0, 10.0)))
        return list(life.solve(contract, life.Basis({("alive", "d"): 0}, curve)).payments.values())

    spot = life.SpotCurve(maturities=[1, 3], annual=[-0.01, 0.04], extrapolation="flat_spot")
    expected = [0.99**-0.5, (0.99 * 1.04**3) ** -0.5, 1.04**-3, 1.04**-10]
    assert_close(discount(spot), expected, rtol=1e-9)
    forward = life.ForwardCurve(maturities=[1, 3], force=[0.01, 0.04], extrapolation="flat_forward")
    assert_close(-np.log(discount(forward)), [0.005, 0.05, 0.09, 0.37], rtol=1e-8)


def test_improved_and_shifted_intensities():
    rated = life.Shifted(life.Gompertz(b=1e-4, c=1.1), years=5, force=0.002)
    basis = life.Basis(
        {("alive", "dead"): life.Improved(rated, rate=0.02, base_year=2020)},
        interest=life.Interest(annual=lambda t: jnp.expm1(0.01 * t)),
    )
    growth = np.array([1.1 * 0.98, 0.98])
    hazard = 0.98**4 * np.array([1e-4 * 1.1**45, 0.002]) @ ((growth**10 - 1) / np.log(growth))
    value = life.reserve(policy(life.Endowment("alive", 1.0), year=2024), basis)
    assert value == pytest.approx(np.exp(-hazard - 0.5), rel=1e-9)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()])
def test_another_solver_gives_the_value_and_the_gradient(solver):
    def value(term):
        return life.reserve(policy(life.Annuity("alive", 1.0), term=term), FLAT, solver=solver)

    expected = -np.expm1(-10 * K) / K, np.exp(-10 * K)
    assert_close(jax.value_and_grad(value)(10.0), expected, rtol=1e-8)


def test_an_intensity_that_turns_negative_is_named():
    basis = life.Basis({("alive", "dead"): lambda x: 0.01 * (45 - x)}, FLAT.interest)
    with pytest.raises(ValueError, match=r"age 50\), the intensity alive→dead is negative"):
        life.reserve(policy(life.Annuity("alive", 1.0)), basis)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: life.Basis({("alive", "dead"): MU}, interest=0.03), "Interest"),
        (lambda: life.Annuity("alive", 1.0, frequency=0.5), "frequency"),
        (lambda: life.reserve(policy(life.Annuity("alvie", 1.0)), FLAT), "mean 'alive'"),
        (lambda: life.reserve(policy(life.Insurance("dead", "alive", 1)), FLAT), "no such"),
        (lambda: life.reserve(policy(age=[30, 40]), FLAT), "vmap"),
        (lambda: life.reserve(FLAT, policy()), "Policy and then a Basis"),
        (lambda: life.premium(FLAT, policy()), "Policy and then a Basis"),
        (lambda: life.premium(policy(), FLAT), "no premiums"),
        (lambda: life.reserve(policy(), FLAT, t=11), "t is 11"),
        (lambda: life.reserve(policy(), FLAT, duration=-1), "duration"),
        (lambda: life.reserve(policy(age=np.nan), FLAT), "age is nan"),
    ],
)
def test_mistakes_are_named(mistake, named):
    with pytest.raises(ValueError, match=named):
        mistake()
