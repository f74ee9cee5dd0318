"""Simulated histories against the solvers, with which they share only the model's description."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import life, simulate
from tests.strict import assert_close

pytestmark = pytest.mark.slow

PATHS = 10_000
FLAT = life.Basis({("alive", "dead"): 0.02}, life.Interest(force=0.03))
ANNUITY = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])


def agrees(estimate, exact):
    misses = np.abs(estimate.value - exact) / (estimate.standard_error + 1e-9)
    assert np.all(misses < 4), (estimate.value, exact, misses)


def test_recovery_with_a_waiting_period_and_the_exit_time():
    recovery = life.ByDuration(lambda age, duration: 0.4 / jnp.sqrt(duration))
    basis = life.Basis(
        {("well", "sick"): 0.3, ("sick", "well"): recovery, ("sick", "dead"): 0.1},
        life.Interest(annual=0.04),
    )
    income = life.Annuity("sick", 1.0, waiting=0.3, max_duration=2.3, run_on=1.5)
    policy = life.Policy(age=40, term=5, state="well", benefits=[income])
    rule, times = life.Exit(within=["well", "sick"], durations={"sick": 1.2}), [1.0, 2.5, 5.0]
    found = simulate.histories(policy, basis, seed=1, paths=4096, exit_rule=rule)
    agrees(found.mean(), life.reserve(policy, basis))
    agrees(found.exit_cdf(times), rule.cdf(policy, basis, 5.0 * jnp.array([0.2, 0.5, 1.0])))


def test_closing_tables_delayed_claims_and_a_curve():
    table = life.LifeTable(ages=[60, 61, 62, 63], q=[0.1, 0.2, 0.3, 1.0])
    curve = life.SpotCurve(maturities=[1, 2.5], annual=[0.02, 0.1], extrapolation="flat_spot")
    basis = life.Basis({("alive", "dead"): table}, curve)
    policy = life.Policy(
        age=60.25,
        term=4.5,
        state="alive",
        benefits=[
            life.Insurance("alive", "dead", 3, frequency=2),
            life.Annuity("dead", 0.5, stop=3),
        ],
        premiums=[life.Annuity("alive", 1.0, frequency=4, arrears=True)],
    )
    found = simulate.histories(policy, basis, 0.5, seed=2, paths=PATHS, at=[2.75, 2.8])
    exact = life.present_value(policy, basis, 0.5)
    points = np.array([0.5, 1.0, 2.0, 3.0])
    agrees(found.variance(), exact.variance())
    agrees(found.cdf(points), exact.cdf(points))
    agrees(found.probabilities()["alive"], np.array([0.9**0.25 * 0.8 * 0.7, 0.0]))


def test_random_interest_and_counts():
    chain = life.MarkovInterest(force=[0.0, 0.2], generator=[[-0.5, 0.5], [0.2, -0.2]], regime=0)
    basis = life.Basis({("a", "b"): 0.5, ("b", "a"): 0.5}, chain)
    benefits = [life.Insurance("a", "b", 1.0), life.Annuity("b", 1.0, frequency=1)]
    policy = life.Policy(age=40, term=6, state="a", benefits=benefits)
    found, exact = (
        simulate.histories(policy, basis, seed=3, paths=PATHS),
        life.present_value(policy, basis),
    )
    agrees(found.central_moment(3), exact.central_moment(3))
    assert np.mean(sum(found.counts.values())) == pytest.approx(3, abs=4 * (3 / PATHS) ** 0.5)


def test_estimates_chunks_and_failures():
    found = simulate.histories(ANNUITY, FLAT, seed=0, paths=10_000)

    def paid(time):
        return -np.expm1(-0.03 * time) / 0.03

    agrees(found.quantile([0.1, 0.9]), paid(np.array([-np.log(0.9) / 0.02, 20])))
    agrees(found.tail_expectation(0.5), paid(20))
    agrees(found.cdf(paid(20) - np.array([1e-6, 0])), np.array([-np.expm1(-0.4), 1]))

    def first(rate):
        basis = life.Basis({("alive", "dead"): rate}, FLAT.interest)
        return simulate.histories(ANNUITY, basis, seed=0, paths=50, chunk_size=16).present_values

    good, bad = jax.jit(jax.vmap(first))(jnp.array([0.02, -1.0]))
    assert_close(good, found.present_values[:50], rtol=1e-9)
    assert np.isnan(bad).all()
    with pytest.raises(ValueError, match="p is 1"):
        found.quantile(1.0)
    with pytest.raises(ValueError, match="t is 30"):
        simulate.histories(ANNUITY, FLAT, 30.0, seed=0, paths=10_000)


def test_no_estimate_has_a_quiet_zero_slope():
    def estimates(rate):
        basis = life.Basis({("alive", "dead"): rate}, FLAT.interest)
        policy = life.Policy(age=40, term=1, state="alive", benefits=[life.Annuity("dead", 1)])
        found = simulate.histories(policy, basis, seed=0, paths=16, at=0.5)
        each = found.probabilities()["dead"], found.variance(), found.moment(2), found.cdf(0.0)
        return jnp.array([x.value for x in (*each, found.quantile(0.5), found.exit_cdf(1.0))])

    # Nobody dies, so that every path is worth zero.
    assert np.isnan(jax.jacrev(estimates)(0.0)).all()
    assert np.isnan(jax.jacfwd(estimates)(0.0)).all()
