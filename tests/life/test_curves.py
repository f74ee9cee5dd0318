"""Reserves at many times from one solve, two bases, and paid-up policies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrisk import life, simulate
from tests.strict import assert_close

AGES = np.arange(50, 61)
TABLE = life.LifeTable(ages=AGES, q=np.append(0.01 * 1.3 ** np.arange(10), 1.0))


def disability(age=50.4, term=8.0, start=1.25, force=0.03):
    moves = {("well", "ill"): life.Gompertz(b=1e-3, c=1.08), ("ill", "well"): 1.5}
    moves |= {("well", "dead"): TABLE, ("ill", "dead"): life.Scaled(TABLE, factor=2)}
    policy = life.Policy(
        age=age,
        term=term,
        state="well",
        benefits=[
            life.Annuity("ill", 40, start=start, frequency=4, arrears=True),
            life.Insurance(["well", "ill"], "dead", 100, frequency=1),
            life.Endowment("well", 30),
            life.ReserveFee("ill", 0.01),
        ],
        premiums=[life.Annuity("well", 9, frequency=2)],
    )
    return policy, life.Basis(moves, life.Interest(force=force))


@pytest.mark.parametrize("term", [8.0, 14.0, 7.7])
def test_one_solve_gives_what_a_forward_solve_from_each_time_and_state_does(term):
    times, states = np.append(np.arange(31) / 4, [0.1 * 3, 5.6, 7.7]), ["ill", "dead", "well"]
    contract = disability(term=term)
    many = jnp.resize(times, 256)  # A wide batch takes Kolmogorov's equation.
    each = [jax.vmap(lambda t, j=j: life.solve(*contract, t, j))(many) for j in states]
    assert set(each[0].method) == {"explicit"}
    expected = np.stack([x.value[: len(times)] for x in each], -1)
    assert_close(life.reserve(*contract, times, states), expected, atol=2e-6)
    curve = life.reserve_curve(*contract)
    assert_close(np.stack([curve(times, j) for j in states], -1), expected, atol=2e-6)
    found = life.solve(*contract, times, "ill").payments
    for name, values in each[0].payments.items():
        assert_close(found[name], values[: len(times)], 2e-8, 1e-9)
    assert_close(curve(np.array([-1.0, 15.0])), [np.nan, 0.0], nan_ok=True)


@pytest.mark.slow
def test_derivatives_at_many_times_are_those_at_each():
    times, point = jnp.array([0.5, 1.3, 2.0, 6.1]), jnp.array([50.4, 7.9, 1.1, 0.03])

    def each(point, times):
        return jax.lax.map(lambda t: life.reserve(*disability(*point), t), times)

    expected = jax.jacfwd(each, (0, 1))(point, times)
    for together in (
        lambda point, times: life.reserve(*disability(*point), times),
        lambda point, times: life.reserve_curve(*disability(*point))(times),
    ):
        for found, exact in zip(jax.jacfwd(together, (0, 1))(point, times), expected, strict=True):
            assert_close(found, exact, 2e-6, 1e-6)


def test_a_curve_without_room_says_so():
    with pytest.raises(ValueError, match=r"room for 5\. Raise steps="):
        life.reserve_curve(*disability(), steps=5)


def savings(*more, paying="alive", living="alive", frequency=None):
    return life.Policy(
        age=50,
        term=8,
        state="alive",
        benefits=[life.Endowment(living, 1000), life.Insurance(living, "dead", 500), *more],
        premiums=[life.Annuity(paying, 100, frequency=frequency)],
    )


def with_options(technical_force, market_force, mortality=0.02, frequency=None):
    technical = life.Basis(
        {("alive", "dead"): life.Scaled(mortality, factor=1.2)},
        life.Interest(force=technical_force),
    )
    plain = savings(frequency=frequency)
    curve, factor = life.reserve_curve(plain, technical), life.free_policy_factor(plain, technical)
    options = (
        life.Insurance("alive", "gone", lambda t: 0.9 * curve(t)),
        life.Conversion("alive", "paid up", factor),
    )
    moves = {("alive", "dead"): mortality, ("paid up", "dead"): mortality}
    moves |= {("alive", "gone"): 0.04, ("alive", "paid up"): 0.1}
    policy = savings(*options, living=["alive", "paid up"], frequency=frequency)
    return policy, life.Basis(moves, life.Interest(force=market_force))


def options_by_scipy(technical, market):
    def slope(t, y):
        reserve, benefits, paid_up, value = y
        converted = max(reserve / benefits, 0) * paid_up
        return [
            technical * reserve + 100 - 0.024 * (500 - reserve),
            technical * benefits - 0.024 * (500 - benefits),
            market * paid_up - 0.02 * (500 - paid_up),
            market * value
            + 100
            - 0.02 * (500 - value)
            - 0.04 * (0.9 * reserve - value)
            - 0.1 * (converted - value),
        ]

    return solve_ivp(slope, (8, 0), [1000.0] * 4, "DOP853", rtol=1e-13, atol=1e-11).y[-1, -1]


@pytest.mark.slow
def test_two_bases_and_their_derivatives():
    found = jax.jit(jax.value_and_grad(lambda x: life.reserve(*with_options(*x))))(
        np.array([0.01, 0.04])
    )
    steps = 1e-5 * np.eye(2)
    slopes = [
        (options_by_scipy(*(np.add([0.01, 0.04], h))) - options_by_scipy(*([0.01, 0.04] - h)))
        / 2e-5
        for h in steps
    ]
    assert_close(found[0], options_by_scipy(0.01, 0.04), atol=1e-5)
    assert_close(found[1], slopes, 1e-6)


@pytest.mark.slow
def test_curves_that_share_their_dates_keep_their_derivatives():
    value = jax.jit(lambda x: life.reserve(*with_options(x, 0.04, TABLE, 1), tolerance=1e-10))
    assert_close(jax.grad(value)(0.01), (value(0.0101) - value(0.0099)) / 2e-4, 1e-6)


@pytest.mark.slow
def test_a_jump_of_the_curve_moves_with_its_date():
    def value(at):
        paid = life.Policy(age=0, term=8, state="a", benefits=[life.Endowment("a", 1, at=at)])
        basis = life.Basis({("a", "d"): 0.0}, life.Interest(force=0.0))
        curve = life.reserve_curve(paid, basis)
        return life.reserve(
            life.Policy(age=0, term=8, state="a", benefits=[life.Annuity("a", curve)]), basis
        )

    assert_close(jax.value_and_grad(value)(3.3), [3.3, 1.0], 1e-8)


@pytest.mark.slow
def test_a_paid_up_policy_against_simulation():
    contract = with_options(0.01, 0.04, TABLE, 1)
    found, loss = (
        simulate.histories(*contract, seed=2, paths=200_000),
        life.present_value(*contract),
    )
    for estimate, exact in (
        (found.mean(), loss.mean()),
        (found.variance(), loss.variance()),
        (found.central_moment(3), loss.central_moment(3)),
    ):
        assert abs(estimate.value - exact) < 4 * estimate.standard_error
    with pytest.raises(ValueError, match="With a Conversion"):
        loss.cdf(0.0)


def test_a_conversion_scales_the_later_cash_flows():
    moves = {("alive", "paid up"): 0.1, ("alive", "dead"): 0.0, ("paid up", "dead"): 0.0}
    basis = life.Basis(moves, life.Interest(force=0.0))
    policy = savings(
        life.Conversion("alive", "paid up", lambda t: t / 8), living=["alive", "paid up"]
    )
    flows, share = life.cash_flows(policy, basis), -np.expm1(-0.8) / 0.8
    assert_close(flows["benefits[0]"], np.append(np.zeros(7), 1000 * share), 1e-8)
    assert_close(flows["benefits[2]"], np.zeros(8))
    assert_close(life.reserve(policy, basis), 1000 * share - 800 * share, 1e-7)
