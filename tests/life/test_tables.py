"""Life tables against the sums of a textbook."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

from jaxrisk import life
from tests.strict import assert_close

AGES, Q = np.arange(60, 65), np.array([0.1, 0.2, 0.3, 0.5, 1.0])
INTEREST = life.Interest(annual=0.04)
V = 1 / 1.04


def solve(table, *benefits, age, term, t=0.0):
    policy = life.Policy(age=age, term=term, state="alive", benefits=benefits)
    return life.solve(policy, life.Basis({("alive", "dead"): table}, INTEREST), t=t)


def survivors(x, fractional):
    whole, part = int(x // 1) - 60, x % 1
    if whole >= Q.size:
        return 0.0
    within = 1 - part * Q[whole] if fractional == "uniform_deaths" else (1 - Q[whole]) ** part
    return np.prod(1 - Q[:whole]) * within


@pytest.mark.parametrize("fractional", ["constant_force", "uniform_deaths"])
@pytest.mark.parametrize("factor", [1.0, 0.8])
@pytest.mark.parametrize(("age", "term"), [(60.0, 5.0), (60.3, 4.7), (61.5, 9.0), (64.0, 1.0)])
def test_a_table_that_closes(fractional, factor, age, term):
    def alive(t):
        return V**t * (survivors(age + t, fractional) / survivors(age, fractional)) ** factor

    table = life.Scaled(life.LifeTable(ages=AGES, q=Q, fractional=fractional), factor=factor)
    benefits = life.Annuity("alive", 1, frequency=1), life.Insurance("alive", "dead", 1)
    found = solve(table, *benefits, age=age, term=term)
    annuity = quad(alive, 0, 65 - age, points=AGES[age < AGES] - age, epsabs=1e-12)[0]
    expected = sum(map(alive, range(int(np.ceil(term))))), 1 + np.log(V) * annuity
    assert found.status.message() == ""
    assert_close(list(found.payments.values()), expected, rtol=1e-8)


def test_select_rows_empty_cells_and_policies_in_force():
    select = [[np.nan, 0.02], [0.03, 0.04]]
    table = life.LifeTable(ages=AGES[2:], q=Q[2:], select_ages=[60, 61], select=select)

    def endowment(age, term, t):
        return solve(table, life.Endowment("alive", 1.0), age=age, term=term, t=t)

    assert endowment(61, 3, 0).value == pytest.approx(V**3 * 0.97 * 0.96 * 0.5, rel=1e-9)
    assert endowment(60, 3, 1).value == pytest.approx(V**2 * 0.98 * 0.7, rel=1e-9)
    assert endowment(20.1, 43.9, 41.9).value == pytest.approx(V**2 * 0.7 * 0.5, rel=1e-9)
    assert "age 60 at issue in policy year 1" in endowment(60, 3, 0).status.message()
    assert "selects only at ages 60 to 61" in endowment(62, 1, 0).status.message()
    assert "at age 61" in endowment(20, 43, 41.5).status.message()


def test_derivatives_at_whole_ages_are_from_the_left():
    @jax.jit
    @jax.grad
    def slopes(x):
        table = life.LifeTable(ages=AGES, q=x["q"])
        return solve(table, life.Endowment("alive", 1.0), age=x["age"], term=x["term"]).value

    force, value = -np.log1p(-Q[:-1]), V**2 * 0.8 * 0.7
    found = slopes({"age": 61.0, "term": 2.0, "q": Q})
    assert found["age"] == pytest.approx(value * (force[0] - force[2]), rel=1e-8)
    assert found["term"] == pytest.approx(value * (np.log(V) - force[2]), rel=1e-8)
    assert_close(found["q"], [0, -value / 0.8, -value / 0.7, 0, 0], rtol=1e-8)
    # There is nothing to the left of the first age, and no derivative in a q of one.
    assert np.isnan(slopes({"age": 60.0, "term": 2.0, "q": Q})["age"])
    found = slopes({"age": 60.0, "term": 5.0, "q": Q})
    assert np.isnan(found["q"]).tolist() == [False] * 4 + [True]


def test_last_survivor_is_single_plus_single_less_joint():
    table = life.LifeTable(ages=AGES, q=Q)
    couple = life.Lives(ann=table, bob=life.Shifted(table, years=1.0))
    bob_dies = life.Insurance(couple.states(bob="alive"), couple.states(bob="dead"), 1.0)
    ann_dies = life.Insurance(couple.states(ann="alive"), couple.states(ann="dead"), 1.0)
    benefits = [couple.last_death(1.0), ann_dies, bob_dies, couple.first_death(1.0)]
    policy = life.Policy(age=60.5, term=10.0, state=couple.state(), benefits=benefits)
    found = life.solve(policy, life.Basis(couple.intensities, INTEREST))
    last, ann, bob, first = map(float, found.payments.values())
    assert last == pytest.approx(ann + bob - first, rel=1e-9)
    alone = solve(
        life.Scaled(table, factor=1), life.Insurance("alive", "dead", 1), age=61.5, term=10
    )
    assert bob == pytest.approx(float(alone.value), rel=1e-9)


def test_cash_flows_put_certain_deaths_in_their_own_year():
    benefits = [life.Insurance("alive", "dead", 1.0), life.Annuity("alive", 1.0, frequency=1)]
    policy = life.Policy(age=60, term=6, state="alive", benefits=benefits)
    basis = life.Basis({("alive", "dead"): life.LifeTable(ages=AGES, q=Q)}, INTEREST)
    claims, annuity = life.cash_flows(policy, basis).values()
    alive = np.cumprod([1, *(1 - Q)])
    assert_close(annuity, alive, rtol=1e-9)
    assert_close(claims, alive * np.append(Q, 0), rtol=1e-9)
