"""Payments and intensities that depend on the reserve, against SciPy and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from jaxrisk import life, simulate
from tests.strict import assert_close

DIE = life.Makeham(a=1e-3, b=1e-4, c=1.1)
TERM, SUM = 15, 1000.0


def model(cover=600.0, force=0.03, pull=2e-3):
    """The greater of cover and reserve, a floored surrender value, and lapses by its gain."""

    def surrender(t, v):
        return jnp.maximum(v - 30, 0)

    lapse = life.ByReserve(lambda t, v: 0.05 * jnp.exp(pull * (surrender(t, v) - v)))
    policy = life.Policy(
        age=45,
        term=TERM,
        state="alive",
        benefits=[
            life.Endowment("alive", SUM),
            life.Insurance("alive", "dead", life.ByReserve(lambda t, v: jnp.maximum(cover, v))),
            life.Insurance("alive", "gone", life.ByReserve(surrender)),
        ],
        expenses=[life.Endowment("alive", 60.0, at=0.0)],
        premiums=[life.Annuity("alive", 1.0)],
    )
    moves = {("alive", "dead"): DIE, ("alive", "gone"): lapse}
    return policy, life.Basis(moves, life.Interest(force=force))


def terms(t, v, cover=600.0, pull=2e-3):
    surrender = max(v - 30, 0)
    forces = 1e-3 + 1e-4 * 1.1 ** (45 + t), 0.05 * np.exp(pull * (surrender - v))
    return np.array(forces), np.array([max(cover, v), surrender])


def by_scipy(premium, cover=600.0, force=0.03, pull=2e-3):
    """The reserve and the variance, as functions of time after the expense at issue."""

    def slope(t, y):
        forces, amounts = terms(t, y[0], cover, pull)
        at_risk = amounts - y[0]
        return [
            force * y[0] + premium - forces @ at_risk,
            (2 * force + forces.sum()) * y[1] - forces @ at_risk**2,
        ]

    settings = {"rtol": 1e-12, "atol": 1e-10, "dense_output": True, "max_step": 0.25}
    return solve_ivp(slope, (TERM, 0), [SUM, 0], "DOP853", **settings).sol


def fair(*numbers):
    return brentq(lambda premium: by_scipy(premium, *numbers)(0)[0] + 60, 1, 200, xtol=1e-12)


@pytest.mark.quick
def test_the_premium_is_a_root_and_the_reserves_follow():
    premium, times = life.premium(*model()), np.array([0.5, 4.0, 11.3, TERM])
    assert_close(premium, fair(), 1e-7)
    found = life.reserve(*model(), t=times, premium=premium)
    assert_close(found, by_scipy(fair())(times)[0], atol=1e-7 * SUM)


@pytest.mark.slow
def test_the_premium_under_jit_vmap_and_grad():
    points = np.array([[600.0, 0.03, 2e-3], [0.0, 0.01, 0.0], [600.0, np.nan, 0.0]])
    price = jax.value_and_grad(lambda x: life.premium(*model(*x)))
    values, slopes = jax.jit(jax.vmap(price))(points)
    assert np.isnan(values[2])
    assert np.isnan(slopes[2]).all()
    assert_close(values[:2], [fair(*x) for x in points[:2]], 1e-7)
    steps = np.diag([1.0, 1e-4, 1e-4])
    expected = [(fair(*(points[0] + h)) - fair(*(points[0] - h))) / (2 * h.sum()) for h in steps]
    assert_close(slopes[0], expected, 2e-5)


def test_solve_gives_each_payment_and_the_fair_premium():
    found = life.solve(*model(), premium=55.0)
    assert found.method == "thiele"
    assert_close(found.premium, fair(), 1e-7)
    assert abs(found.value - by_scipy(55.0)(0)[0] - 60) <= found.error + 1e-8 <= 2e-7 * SUM
    assert list(found.payments) == [f"benefits[{i}]" for i in range(3)] + [
        "expenses[0]",
        "premiums[0]",
    ]


def test_moments_probabilities_and_cash_flows_use_the_solved_reserve():
    solved, loss = by_scipy(55.0), life.present_value(*model(), premium=55.0)
    assert_close(loss.variance(), solved(0)[1], 1e-6)

    def forward(t, y):
        forces, amounts = terms(t, solved(t)[0])
        return [-forces.sum() * y[0], *(y[0] * forces * amounts)]

    years = np.arange(TERM + 1)
    settings = {"rtol": 1e-11, "atol": 1e-12, "t_eval": years, "max_step": 0.1}
    alive, *paid = solve_ivp(forward, (0, TERM), [1, 0, 0], "DOP853", **settings).y
    assert_close(life.probabilities(*model(), at=years, premium=55.0)["alive"], alive, 1e-7)
    flows = life.cash_flows(*model(), premium=55.0)
    assert_close([flows["benefits[1]"], flows["benefits[2]"]], np.diff(paid), 1e-6, 1e-6)


@pytest.mark.slow
def test_simulation_and_the_distribution_use_the_solved_reserve():
    found = simulate.histories(*model(), premium=55.0, seed=1, paths=100_000)
    loss, points = life.present_value(*model(), premium=55.0), np.array([50.0, 200.0])
    pairs = (found.mean(), loss.mean()), (found.variance(), loss.variance())
    for estimate, exact in *pairs, (found.cdf(points), loss.cdf(points)):
        assert (abs(estimate.value - exact) < 4 * estimate.standard_error).all()


def one_state(*benefits, intensity=0.1, interest=None, **more):
    policy = life.Policy(age=60, term=5, state="a", benefits=benefits, **more)
    return policy, life.Basis({("a", "d"): intensity}, interest or life.Interest(force=0.03))


def test_a_linear_function_is_a_refund_also_with_random_interest():
    chain = life.MarkovInterest(force=[0.01, 0.06], generator=[[-1, 1], [0.3, -0.3]], regime=1)
    rest, times = [life.Endowment("a", 100), life.Insurance("a", "d", 7, frequency=2)], [0, 1.7, 5]
    linear = life.Insurance("a", "d", life.ByReserve(lambda t, v: 0.8 * v))
    found = life.reserve(*one_state(linear, *rest, interest=chain), t=times)
    refunded = one_state(life.ReserveRefund("a", "d", 0.8), *rest, interest=chain)
    by_forward_rates = jax.vmap(lambda t: life.reserve(*refunded, t=t, duration=0.0))
    assert_close(found, by_forward_rates(np.array(times, float)), 1e-7)
    waiting = life.Annuity("a", 0.0, waiting=1.0)  # Leads to the solver for duration.
    independent = one_state(life.ReserveRefund("a", "d", 0.8), *rest, waiting, interest=chain)
    assert_close(found[0], life.reserve(*independent), 1e-7)


def test_amounts_on_dates_read_the_reserve_after_them():
    fee = life.Annuity("a", life.ByReserve(lambda t, v: 0.01 * jnp.maximum(v, 90)), frequency=1)
    expected = 100.0
    for _ in range(5):
        expected *= np.exp(-0.13)
        expected += 0.01 * max(expected, 90) - 2
    contract = one_state(
        life.Endowment("a", 100), fee, premiums=[life.Annuity("a", 2, frequency=1)]
    )
    assert_close(life.reserve(*contract), expected, 1e-7)


@pytest.mark.parametrize("fractional", ["constant_force", "uniform_deaths"])
def test_a_table_that_closes(fractional):
    table = life.LifeTable(ages=[60, 61, 62], q=[0.1, 0.3, 1.0], fractional=fractional)
    half = life.Insurance("a", "d", life.ByReserve(lambda t, v: 10 + v / 2))
    linear = life.Insurance("a", "d", 10), life.ReserveRefund("a", "d", 0.5)
    if fractional == "uniform_deaths":  # Half the force is a pole that forward steps round off.
        table, linear = table, [life.Insurance("a", "d", 20)]
        expected = life.reserve(
            *one_state(*linear, intensity=life.Scaled(table, factor=0.5)), tolerance=1e-6
        )
    else:
        expected = life.reserve(*one_state(*linear, intensity=table))
    assert_close(life.reserve(*one_state(half, intensity=table)), expected, 2e-6)


def test_a_jump_in_the_reserve_has_a_value_and_a_derivative_only_if_it_is_not_met():
    def value(level):
        lapse = life.ByReserve(lambda t, v: jnp.where(v < level, 0.2, 0.1))
        return life.reserve(*one_state(life.Endowment("a", level * 0 + 100), intensity=lapse))

    def kinked(level):
        paid = life.ByReserve(lambda t, v: jnp.where(v < level, level, v))
        return life.reserve(*one_state(life.Endowment("a", 100), life.Insurance("a", "d", paid)))

    found, slope = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([80.0, 1.0]))
    crossing = np.log(100 / 80) / 0.13
    assert_close(found, [80 * np.exp(-0.23 * (5 - crossing)), 100 * np.exp(-0.65)], 1e-7)
    assert_close(slope, [np.nan, 0.0], nan_ok=True)
    left = 5 - np.log(100 / 95) / 0.03
    expected = quad(lambda t: 0.1 * np.exp(-0.13 * t), 0, left)[0]
    assert_close(jax.grad(kinked)(95.0), expected, 1e-6)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: life.ByReserve(0.5), "function of"),
        (
            lambda: life.reserve(*one_state(life.Annuity("a", life.ByReserve(lambda v: v)))),
            "2 number",
        ),
        (
            lambda: life.reserve(*one_state(life.Annuity("a", life.ByReserve(jnp.add), waiting=1))),
            "without duration",
        ),
        (
            lambda: life.percentile_premium(*model(), lives=100, probability=0.9),
            "not linear in the premium",
        ),
        (
            lambda: life.reserve(
                *one_state(life.Endowment("a", 1), intensity=life.ByReserve(lambda t, v: v - 2))
            ),
            "a→d is negative",
        ),
    ],
)
def test_mistakes_are_named(mistake, named):
    with pytest.raises(ValueError, match=named):
        mistake()
