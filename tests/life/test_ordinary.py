"""Escalation, whole lives, policies not yet issued, rates that are never met, and slips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import life, simulate
from tests.strict import assert_close

FLAT = life.Basis({("a", "d"): 0.02}, life.Interest(force=0.03))
LAW = life.Makeham(a=7e-4, b=5e-5, c=1.1)


def policy(*benefits, term=6.7, age=60, **more):
    return life.Policy(age=age, term=term, state="a", benefits=benefits, **more)


def rising(rise):
    terms = {"start": 0.7, "escalation": rise}
    return policy(
        life.Annuity("a", 12, frequency=12, **terms),
        life.Annuity("a", 12, frequency=12, arrears=True, **terms),
        life.Annuity("a", 1, **terms),
        life.Insurance("a", "d", 1, **terms),
    )


def rising_by_sums(rise, t=0.0):
    months, edges = np.arange(72), np.maximum(0.7 + np.arange(7), t) - t
    levels, dates = (1 + rise) ** (months // 12), 0.7 + months / 12 - t
    years = -((1 + rise) ** np.arange(6)) @ np.diff(np.exp(-0.05 * edges)) / 0.05
    advance = levels @ ((dates > -1e-9) * np.exp(-0.05 * dates))
    arrears = levels @ ((dates + 1 / 12 > 1e-9) * np.exp(-0.05 * (dates + 1 / 12)))
    return jnp.array([advance, arrears, years, 0.02 * years])


@pytest.mark.parametrize("intensity", [0.02, life.Gompertz(b=0.02, c=1)])
def test_escalation_steps_on_the_anniversaries_of_the_start(intensity):
    basis, times = life.Basis({("a", "d"): intensity}, FLAT.interest), [0.0, 2.7, 3.1]
    found = life.solve(rising(0.03), basis, times).payments
    assert_close(list(found.values()), np.transpose([rising_by_sums(0.03, t) for t in times]), 1e-8)
    slope = jax.grad(lambda x: life.reserve(rising(x), basis))(0.0)
    assert_close(slope, jax.grad(lambda x: rising_by_sums(x).sum())(0.0), 1e-7)


@pytest.mark.slow
def test_escalation_with_duration_and_in_simulation():
    waiting = policy(*rising(0.1).benefits, life.Annuity("a", 0, waiting=1))
    assert_close(life.reserve(waiting, FLAT), rising_by_sums(0.1).sum(), 1e-7)
    found = simulate.histories(rising(0.1), FLAT, seed=0, paths=20_000).mean()
    assert abs(found.value - rising_by_sums(0.1).sum()) < 4 * found.standard_error


def test_the_whole_of_life_at_constant_rates_with_escalation():
    def value(rise):
        return life.reserve(
            policy(life.Annuity("a", 1, frequency=1, escalation=rise), term=np.inf), FLAT
        )

    def exact(rise):
        return 1 / (1 - (1 + rise) * np.exp(-0.05))

    assert_close(jax.jit(jax.value_and_grad(value))(0.02), jax.value_and_grad(exact)(0.02), 1e-8)
    with pytest.raises(ValueError, match="still have a value after"):
        value(0.0512)


def test_the_whole_of_life_on_a_law_and_its_second_moment():
    basis = life.Basis({("a", "d"): LAW}, life.Interest(annual=0.05))
    whole = policy(life.Insurance("a", "d", 1, frequency=1), term=np.inf)
    years = np.arange(100)
    alive = np.exp(-7e-4 * years - 5e-5 * 1.1**60 * (1.1**years - 1) / np.log(1.1))
    found = life.reserve(whole, basis), life.present_value(whole, basis).moment(2)
    assert_close(found, [-np.diff(alive) @ 1.05 ** (-k * years[1:]) for k in (1.0, 2.0)], 1e-8)
    with pytest.raises(ValueError, match="term is inf, which serves only"):
        life.reserve_curve(whole, basis)


@pytest.mark.parametrize(
    ("interest", "discount"),
    [
        (life.Interest(force=0.03), 0.06),
        (life.Interest(force=lambda t: 0.03 + 0.01 * t), 0.04),
        (life.ForwardCurve(maturities=[0.5, 20], force=[0.01, 0.03], start=-2), 0.05),
    ],
)
def test_a_policy_not_yet_issued_is_only_discounted(interest, discount):
    contract = policy(life.Annuity("a", 1, frequency=2)), life.Basis({("a", "d"): 0.02}, interest)
    early, at_issue = life.reserve(*contract, t=[-2, 0])
    assert_close(early, np.exp(-discount) * at_issue, 1e-9)


def test_before_issue_the_interest_must_be_known():
    curve = life.ForwardCurve(maturities=[20], force=[0.03])
    with pytest.raises(ValueError, match="before issue"):
        life.reserve(policy(), life.Basis({("a", "d"): 0.02}, curve), t=-1)


def test_a_widow_needs_no_table_for_her_husband():
    couple = life.Lives(he=life.LifeTable(ages=[60, 61], q=[0.1, 0.1]), she=0.02)
    widow, basis = couple.state(he="dead"), life.Basis(couple.intensities, FLAT.interest)
    contract = life.Policy(age=60, term=30, state=couple.state(), benefits=[life.Annuity(widow, 1)])
    assert_close(life.reserve(contract, basis, 12, widow), -np.expm1(-0.9) / 0.05, 1e-9)
    with pytest.raises(ValueError, match="at age 72"):
        life.reserve(contract, basis, 12)


@pytest.mark.slow
def test_an_open_claim_needs_no_later_ages_at_entry():
    table = life.DurationTable(ages=[60], durations=[0, 50], force=[[0.2]])
    basis = life.Basis({("a", "d"): table}, FLAT.interest)
    found = life.reserve(policy(life.Annuity("a", 1), age=60.2), basis, t=3, duration=2.5)
    assert_close(found, -np.expm1(-0.23 * 3.7) / 0.23, 1e-7)


def test_an_age_past_the_select_ages_may_take_the_ultimate_rates():
    def survival(age, **more):
        select = {"select_ages": [60], "select": [[0.01, 0.02]]}
        table = life.LifeTable(ages=np.arange(60, 66), q=np.arange(1, 7) / 10, **select, **more)
        basis = life.Basis({("a", "d"): table}, life.Interest(force=0))
        return life.reserve(policy(life.Endowment("a", 1), age=age, term=3), basis)

    found = [survival(age, past_select="ultimate") for age in (60, 61)]
    assert_close(found, [0.99 * 0.98 * 0.7, 0.8 * 0.7 * 0.6], 1e-12)
    with pytest.raises(ValueError, match='past_select="ultimate"'):
        survival(61)


@pytest.mark.parametrize(
    ("slip", "named"),
    [
        (lambda: life.Interest(annual=3), "300% a year"),
        (lambda: life.SpotCurve(maturities=[1, 2], annual=[0.4, 1.5]), "150% a year"),
        (lambda: policy(life.Annuity("a", 1, waiting=13)), "waiting period of benefits"),
    ],
)
def test_a_slip_that_still_runs_gets_a_warning(slip, named):
    with pytest.warns(UserWarning, match=named) as caught:
        slip()
    assert caught[0].filename == __file__


def test_a_model_and_its_solution_print_their_numbers():
    contract = policy(life.Endowment("a", 25), term=0)
    assert "Endowment(states=['a'], amount=25)" in str(contract)
    assert "{('a', 'd'): 0.02}" in str(FLAT)
    assert "value=25" in str(life.solve(contract, FLAT))
