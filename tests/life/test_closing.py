"""Tables that close with a q of one, where the plain route has its own limits to take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import life
from tests.strict import assert_close

LAW = life.Gompertz(b=0.02, c=1.0)  # A constant that leads to the plain route.


def table(fractional="constant_force"):
    return life.LifeTable(ages=[60, 61, 62], q=[0.1, 0.3, 1.0], fractional=fractional)


def model(*benefits, term=3, age=60, closing=None, other=LAW):
    moves = {("a", "d"): closing or table(), ("a", "e"): other}
    policy = life.Policy(age=age, term=term, state="a", benefits=benefits)
    return policy, life.Basis(moves, life.Interest(force=0.03))


@pytest.mark.parametrize("fractional", ["constant_force", "uniform_deaths"])
def test_at_the_term_no_death_benefit_is_left(fractional):
    contract = model(
        life.Insurance("a", "d", 1e5), life.Endowment("a", 7), closing=table(fractional)
    )
    assert_close(life.reserve(*contract, t=3), 7)
    found, curve = life.reserve(*contract, t=np.arange(4)), life.reserve_curve(*contract)
    assert_close(found, [life.reserve(*contract, t=t) for t in range(4)], 1e-8)
    assert_close(curve(np.arange(4)), found, 1e-8)


def test_certain_deaths_read_the_reserve_after_the_payments_of_the_day():
    paid = life.Insurance("a", "d", 10), life.Annuity("a", 100, frequency=1)
    flows = life.cash_flows(*model(life.ReserveRefund("a", "d", 0.5), *paid, other=0.0))
    assert_close(flows["benefits[0]"][2], 0.63 * 0.5 * 20, 1e-7)


def test_an_exit_that_refunds_the_whole_reserve_leaves_it_free():
    endowment, free = life.Endowment("a", 100), 100 * np.exp(-0.5)
    assert_close(life.reserve(*model(endowment, life.ReserveRefund("a", "d"), term=10)), free, 1e-8)
    floored = life.Insurance("a", "d", life.ByReserve(lambda t, v: jnp.maximum(v, 1)))
    assert_close(life.reserve(*model(endowment, floored, term=10)), free, 1e-7)


def test_a_surrender_charge_on_a_certain_exit():
    charged = life.Insurance("a", "d", life.ByReserve(lambda t, v: jnp.maximum(v - 1500, 0)))
    contract = model(life.Endowment("a", 1e5), charged, life.Insurance("a", "e", 50), term=10)
    expected = life.reserve(*model(life.Insurance("a", "e", 50), term=10))
    assert_close(life.reserve(*contract), expected, 1e-7)


def test_a_horizon_far_past_the_close():
    found = life.probabilities(*model(other=0.0), at=400.0)
    assert_close([found["a"], found["d"]], [0, 1], 1e-12)


def test_an_amount_on_a_birthday_has_its_derivative_in_the_age():
    def value(age):
        fee = life.Annuity("a", life.ByReserve(lambda t, v: 0.1 * v), frequency=1)
        return life.reserve(*model(life.Endowment("a", 100), fee, age=age, term=0.9))

    expected = 1.1 * 100 * np.exp(-0.045) * 0.7**0.9 * (np.log(0.7) - np.log(0.9))
    assert_close(jax.grad(value)(61.0), expected, 1e-7)


def test_mistakes_in_the_structure_are_named_before_anything_is_built():
    with pytest.raises(ValueError, match="Give the Policy its year="):
        life.reserve(*model(other=life.Improved(LAW, rate=0.01, base_year=2000)))
    assert jax.grad(lambda x: life.solve(*model(other=life.Scaled(LAW, factor=x))).value)(1.0) == 0
