"""Counts of transitions, and contracts that end at an exit time."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

from jaxrisk import life
from tests.strict import assert_close

INTEREST = life.Interest(force=0.03)
SICKNESS = {("well", "sick"): 0.4, ("sick", "well"): 1.5}


def test_a_contract_ends_at_the_third_claim():
    """With one rate both ways the jumps are a Poisson process, and the exit time is a gamma."""
    jumps = life.Counted({("a", "b"): 0.5, ("b", "a"): 0.5}, max_count=3)
    benefits = jumps.payments(
        [life.Insurance(["a", "b"], ["a", "b"], 1.0), life.Annuity(["a", "b"], 1)]
    )
    policy = life.Policy(age=40, term=8, state=jumps.state("a"), benefits=benefits)
    basis = life.Basis(jumps.intensities, INTEREST)
    third = life.Exit(within=jumps.states(counts=range(3)))
    law, times = stats.gamma(3, scale=2), np.array([0, 1, 8])
    assert_close(third.cdf(policy, basis, times), law.cdf(times), rtol=1e-8)

    annuity = integrate.quad(lambda t: np.exp(-0.03 * t) * law.sf(t), 0, 8)[0]
    final = integrate.quad(lambda t: np.exp(-0.03 * t) * law.pdf(t) * (10 + t), 0, 8)[0]
    found = life.solve(*third.apply(policy, basis, lambda t: 10 + t)).payments
    assert_close(list(found.values()), [0.5 * annuity, annuity, final], rtol=1e-8)


def test_rates_and_payments_follow_the_count():
    claims = life.Counted(
        lambda n: SICKNESS | {("well", "sick"): 0.4 + n}, counting=[("well", "sick")], max_count=2
    )
    benefits = claims.payments(lambda n: [life.Annuity("sick", 3.0 - n)])
    policy = life.Policy(age=40, term=5, state=claims.state("well"), benefits=benefits)
    # Well 0, sick 1, well 1, sick 2 or more, well 2 or more; and the sum paid.
    system = np.diag([0.4, 1.5, 1.4, 1.5, 0.0], 1)
    system[4, 3] = 2.4
    system -= np.diag(system.sum(1) + 0.03 * (np.arange(6) < 5))
    system[[1, 3], 5] = 2, 1
    found = life.reserve(policy, life.Basis(claims.intensities, INTEREST))
    assert_close(found, linalg.expm(5 * system)[0, 5], rtol=1e-8)


def test_the_time_of_a_first_long_claim():
    """The chance of exit is a finite sum, from the Laplace transform's series in the delay."""
    basis, policy = life.Basis(SICKNESS, INTEREST), life.Policy(age=40, term=3, state="well")

    def exact(t, limit=1.0):
        # Each block is one more factor of the delay. The exit is the last state.
        count = int(t // limit)
        total, stay = 0.0, np.exp(-1.5 * limit)
        chain = np.array([[-0.4, 0.4], [1.5, -1.5]])
        for n in range(1, count + 1):
            system = np.kron(np.eye(n), chain) + np.kron(np.eye(n, k=1), [[0, -0.4 * stay], [0, 0]])
            system = np.pad(system, (0, 1))
            system[-3, -1] = 0.4 * stay
            total += linalg.expm(system * (t - n * limit))[0, -1]
        return total

    def cdf(limit):
        return life.Exit(durations={"sick": limit}).cdf(policy, basis, at=np.array([0.5, 2.0, 3.7]))

    found, slopes = jax.jvp(cdf, (1.0,), (1.0,))
    assert_close(found, [exact(t) for t in (0.5, 2.0, 3.7)], rtol=1e-7, atol=1e-11)
    expected = [(exact(t, 1 + 1e-6) - exact(t, 1 - 1e-6)) / 2e-6 for t in (0.5, 2.0, 3.7)]
    assert_close(slopes, expected, rtol=1e-5)


def test_moving_on_at_a_duration_is_a_waiting_period():
    def sick_for(t, u):
        return -0.4 / 1.9 * np.expm1(-1.9 * max(t - u, 0)) * np.exp(-1.5 * u)

    moves = SICKNESS | {("sick", "long"): life.AtDuration(0.7), ("long", "well"): 1.5}
    benefits = [life.Annuity("long", 1.0, frequency=1), life.Insurance("sick", "long", 1.0)]
    policy = life.Policy(age=40, term=4, state="well", benefits=benefits)
    found = life.solve(policy, life.Basis(moves, INTEREST), 0, ["well", "sick"], np.array([0, 0.7]))
    yearly = sum(np.exp(-0.03 * t) * sick_for(t, 0.7) for t in range(4))
    entries = integrate.quad(lambda s: np.exp(-0.03 * s) * 0.4 * (1 - sick_for(s, 0)), 0, 3.3)[0]
    expected = [yearly, entries * np.exp(-1.53 * 0.7)]
    assert_close([x[0, 0] for x in found.payments.values()], expected, rtol=1e-7)
    assert found.payments["benefits[0]"][1, 1] > 1  # On the limit, the move comes first.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: life.Counted(SICKNESS, max_count=0), "max_count"),
        (lambda: life.Counted(SICKNESS, counting=("well", "sick"), max_count=1), "list of"),
        (lambda: life.Counted(SICKNESS, max_count=1).states("ill"), "ill"),
        (lambda: life.Counted(SICKNESS, max_count=1).states(counts=[2]), "from 0 to 1"),
        (lambda: life.Exit(), "within"),
        (lambda: life.Exit(within="sick").apply(*WELL), "policy's state"),
        (lambda: life.Exit(within=["well", "sick"]).apply(*WELL), "no exit"),
        (lambda: life.Exit(durations={"ill": 1}).apply(*WELL), "ill"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


WELL = life.Policy(age=40, term=5, state="well"), life.Basis(SICKNESS, INTEREST)
