"""Models with duration, against closed forms, quadrature and Markov models with hidden states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxrisk import life
from tests.strict import assert_close

pytestmark = pytest.mark.slow

FORCE, SICK = 0.03, 0.2
INTEREST = life.Interest(force=FORCE)


def quad(function, *points):
    pieces = itertools.pairwise(sorted(points))
    return sum(integrate.quad(function, a, b, epsabs=1e-13, epsrel=1e-12)[0] for a, b in pieces)


def slope(function, x, place, step=1e-5):
    """From the right, to second order."""
    moved = [function(x + k * step * (np.arange(len(x)) == place)) for k in range(3)]
    return (-3 * moved[0] + 4 * moved[1] - moved[2]) / (2 * step)


def windows(x):
    """Sickness with recovery and relapse. The flat table only adds birthdays to the dates."""
    waiting, longest, term, age, recovery = x
    table = life.LifeTable(ages=np.arange(30, 60), q=np.full(30, -np.expm1(-SICK)))
    basis = life.Basis({("well", "sick"): table, ("sick", "well"): recovery}, INTEREST)
    benefits = [
        life.Annuity("sick", 1.0, waiting=waiting, max_duration=longest, frequency=frequency)
        for frequency in (None, 2)
    ]
    found = life.solve(life.Policy(age=age, term=term, state="well", benefits=benefits), basis)
    return jnp.array([*found.payments.values(), found.error])


def exact_windows(x):
    waiting, longest, term, _, recovery = x

    def paid(t):
        def longer_than(u):
            sick = -SICK / (SICK + recovery) * np.expm1(-(SICK + recovery) * max(t - u, 0))
            return sick * np.exp(-recovery * u)

        return np.exp(-FORCE * t) * (longer_than(waiting) - longer_than(longest))

    points = np.clip([0, waiting, waiting + 0.1, longest, term], 0, term)
    return np.array([quad(paid, *points), sum(map(paid, np.arange(0, term - 1e-3, 0.5))) / 2])


@pytest.fixture(scope="module")
def differentiated_windows():
    return jax.jit(jax.jacfwd(lambda x: (windows(x),) * 2, has_aux=True))


@pytest.mark.parametrize(
    "x",
    [
        [0.3137, 1.71, 2.7, 40.4, 1.0],
        [1.0, 2.0, 2.75, 40.0, 1.0],  # Edges tie with instalments and birthdays.
        [0.5, 0.5, 2.0, 40.0, 1.0],  # The window is about to open.
        [0.0, 1.0, 2.0, 40.0, 1.0],
        [3 / 365, 0.3, 0.7, 40.5, 120.0],  # Stays of days.
        [7.0, 9.0, 2.0, 40.0, 1.0],
    ],
)
def test_any_window_is_exact_and_differentiable(x, differentiated_windows):
    x = np.array(x)
    slopes, values = differentiated_windows(x)
    assert_close(values[:2], exact_windows(x), rtol=1e-7, atol=1e-9)
    # An instalment has a kink where an edge is a whole number of periods. Either side is right.
    for place in range(5):
        sides = np.array([slope(exact_windows, x, place, step) for step in (1e-6, -1e-6)])
        sides = sides[:1] if x[place] == 0 else sides
        assert np.isclose(slopes[:2, place], sides, rtol=1e-5, atol=1e-7).any(0).all(), place


def test_a_batch_is_exact_within_its_error_and_a_bad_member_spoils_no_other():
    random = np.random.default_rng(1)
    rows = random.uniform([0, 2, 0.5, 35, -2], [2, 4, 5, 45, 3], (8, 5))
    rows[:, 4], rows[3, 0] = np.exp(rows[:, 4]), -1.0
    found = np.array(jax.jit(jax.vmap(windows))(rows))
    assert np.isnan(found[3]).all()
    for x, (*values, error) in zip(np.delete(rows, 3, 0), np.delete(found, 3, 0), strict=True):
        assert np.abs(values - exact_windows(x)).sum() <= error + 1e-13
        assert error <= 1e-7 * (sum(values) + 2e-4)


def weibull(x):
    shape, waiting = x
    ending = life.ByDuration(lambda age, u: shape * u ** (shape - 1))
    basis = life.Basis({("well", "sick"): SICK, ("sick", "ended"): ending}, INTEREST)
    benefits = [life.Annuity("sick", 1.0, waiting=waiting), life.Insurance("sick", "ended", 1.0)]
    policy = life.Policy(age=40, term=5, state="well", benefits=benefits)
    return life.reserve(policy, basis, state=["well", "sick"])


def exact_weibull(x):
    shape, waiting = x

    def value(weight, slope):
        def staying(u):
            return np.exp(-FORCE * u - u**shape)

        # The insurance is integrated by parts, which removes the pole.
        ended = weight(0) - staying(5) * weight(5)
        ended += quad(lambda u: staying(u) * (slope(u) - FORCE * weight(u)), 0, 1e-6, 1e-3, 1, 5)
        return ended + quad(lambda u: staying(u) * weight(u), waiting, waiting + 1e-6, 1, 5)

    rate = SICK + FORCE
    well = value(
        lambda u: -SICK / rate * np.expm1(-rate * (5 - u)),
        lambda u: -SICK * np.exp(-rate * (5 - u)),
    )
    return np.array([well, value(lambda u: 1.0, lambda u: 0.0)])


def test_a_hazard_may_be_infinite_at_duration_zero():
    solve = jax.jit(jax.jacrev(lambda x: (weibull(x),) * 2, has_aux=True))
    for x in np.array([[0.5, 0.25], [0.2, 0.0], [0.9, 0.01], [1.5, 0.0], [4.0, 0.5]]):
        slopes, values = solve(x)
        assert_close(values, exact_weibull(x), rtol=1e-7)
        assert_close(slopes[:, 0], slope(exact_weibull, x, 0), rtol=1e-5, atol=1e-7)
        shape, waiting = x
        entered = -SICK / (SICK + FORCE) * np.expm1(-(SICK + FORCE) * (5 - waiting))
        lost = np.exp(-FORCE * waiting - waiting**shape) * np.array([entered, 1])
        assert_close(slopes[:, 1], -lost, rtol=1e-6)


class TestHiddenStates:
    """Recovery that falls with duration is a Markov model with a fast and a slow kind of claim."""

    table = life.LifeTable(
        ages=range(60, 67),
        q=[0.01, 0.02, 0.03, 0.05, 0.1, 0.3, 1.0],
        select_ages=[60],
        select=[[0.004, 0.012]],
    )
    curve = life.SpotCurve(maturities=[1, 3], annual=[0.01, 0.04], extrapolation="flat_forward")

    @staticmethod
    def fast_share(duration):
        return 1 / (1 + 3 / 7 * jnp.exp(2.9 * duration))

    def model(self, sick):
        onset = life.Makeham(a=0.05, b=1e-4, c=1.1)
        moves = {("well", "dead"): self.table}
        if sick == ["sick"]:
            recovery = life.ByDuration(lambda age, u: 0.05 + 1.45 * self.fast_share(u))
            moves |= {("well", "sick"): onset, ("sick", "well"): life.Scaled(recovery, factor=2)}
        else:
            for kind, share, recovery in ("fast", 0.7, 3.0), ("slow", 0.3, 0.1):
                moves |= {
                    ("well", kind): life.Scaled(onset, factor=share),
                    (kind, "well"): recovery,
                }
        for kind in sick:
            moves |= {(kind, "dead"): self.table, (kind, "lapsed"): 0.04}
        policy = life.Policy(
            age=60.3,
            term=6.5,
            state="well",
            benefits=[
                life.Annuity(sick, lambda t: 100 + 5 * jnp.floor(t), frequency=2, arrears=True),
                life.Insurance(["well", *sick], "dead", 500.0, frequency=1),
                life.Endowment(sick, 80.0, at=2.0),
                life.ReserveRefund(sick, "lapsed", 0.9, start=1.0),
            ],
            premiums=[life.Annuity("well", 1.0, stop=4.0, frequency=2)],
        )
        return policy, life.Basis(moves, self.curve)

    def test_reserves_at_any_time_and_duration(self):
        t, duration = np.array([0, 1.3, 2, 5.7, 6.4])[:, None], np.array([0, 0.4, 3])
        found = life.reserve(*self.model(["sick"]), t, ["well", "sick", "dead"], duration, 70)
        hidden = life.reserve(*self.model(["fast", "slow"]), t, ["well", "fast", "slow"], 0, 70)
        well, fast, slow = np.moveaxis(hidden, -1, 0)
        sick = slow + self.fast_share(duration) * (fast - slow)
        assert_close(found, np.stack(np.broadcast_arrays(well, sick, 0), -1), atol=2e-5)


def test_cash_flows_with_a_refund_of_the_reserve():
    benefits = [life.Annuity("sick", 1.0, waiting=1.5), life.ReserveRefund("sick", "lapsed")]
    policy = life.Policy(age=40, term=3, state="sick", benefits=benefits)
    basis = life.Basis({("sick", "lapsed"): 0.3}, INTEREST)
    flows = life.cash_flows(policy, basis, t=0.5, duration=0.75)

    def paid(t):
        reserve = (np.exp(-FORCE * max(1.25 - t, 0)) - np.exp(-FORCE * (3 - t))) / FORCE
        return np.exp(-0.3 * (t - 0.5)) * np.array([t > 1.25, 0.3 * reserve])

    years = [0.5, 1], [1, 1.25, 2], [2, 3]
    for place, found in enumerate(flows.values()):
        expected = [quad(lambda t, place=place: paid(t)[place], *year) for year in years]
        assert_close(found, expected, rtol=1e-7)


AGES, EDGES = np.arange(38.0, 45), np.array([0, 0.1, 0.5, 2, 12])
CELLS = np.outer(1 - 0.1 * np.arange(7), [5, 2, 0.5, 0.1])


def stepped(age, duration):
    row = jnp.floor(age - duration).astype(int) - 38
    return jnp.asarray(CELLS)[row, jnp.sum(duration >= EDGES[1:-1])]


def exact_claims(x):
    """An annuity that doubles after a year of a claim, and runs on past the term."""
    age, term, run_on = x

    def claim(entry, duration=0.0):
        hazard = np.append(0, np.cumsum(CELLS[int(age + entry) - 38] * np.diff(EDGES)))

        def paid(u):
            decay = np.interp(u, EDGES, hazard) - np.interp(duration, EDGES, hazard)
            return np.exp(-FORCE * (u - duration) - decay) * (1 + (u > 1))

        points = np.clip([0, 0.5, 1, 2, 99], max(duration, 0.25), term + run_on - entry)
        return quad(paid, *points)

    breaks = [*(AGES - age), *(term + run_on - np.array([1, 2]))]
    points = np.clip([0, term, *breaks], 0, term)
    well = quad(lambda s: SICK * np.exp(-(SICK + FORCE) * s) * claim(s), *points)
    return np.array([well, claim(1.5, 0.2), claim(2.5, 1.0), 0.0])


@pytest.mark.parametrize(
    "ending",
    [life.DurationTable(ages=AGES, durations=EDGES, force=CELLS), life.ByDuration(stepped)],
    ids=["table", "function"],
)
def test_rates_by_age_at_entry_and_claims_that_run_on(ending):
    def values(x):
        age, term, run_on = x
        rate = life.ByDuration(lambda age, u: jnp.where(u > 1, 2.0, 1.0))
        benefits = [life.Annuity("sick", rate, waiting=0.25, run_on=run_on)]
        policy = life.Policy(age=age, term=term, state="well", benefits=benefits)
        basis = life.Basis({("well", "sick"): SICK, ("sick", "ended"): ending}, INTEREST)
        t, duration = np.array([0, 1.7, 3.5, 3.5]), np.array([0, 0.2, 1.0, 0.1])
        found = life.reserve(policy, basis, t, ["well", "sick"], duration)
        return (found[np.arange(4), [0, 1, 1, 1]],) * 2

    x = np.array([40.0, 3.0, 1.0])  # The term and the end of the claims tie with birthdays.
    slopes, found = jax.jacfwd(values, has_aux=True)(x)
    assert_close(found, exact_claims(x), rtol=1e-7)
    for place in range(3):
        sides = np.array([slope(exact_claims, x, place, step) for step in (1e-5, -1e-5)])
        assert np.isclose(slopes[:, place], sides, rtol=1e-5, atol=1e-8).any(0).all(), place


def test_a_jump_along_a_curve_has_a_value_but_no_derivative():
    def value(tilt):
        rate = life.ByDuration(lambda age, u: jnp.where(u > tilt * (age - 39), 1.0, 0.0))
        policy = life.Policy(age=40, term=3, state="sick", benefits=[life.Annuity("sick", rate)])
        basis = life.Basis({("sick", "ended"): 0.5}, INTEREST)
        return life.reserve(policy, basis, t=1.0, duration=0.1)

    found, derivative = jax.value_and_grad(value)(0.2)
    assert_close(found, quad(lambda t: np.exp(-0.53 * t), 0.375, 2), rtol=1e-7)
    assert np.isnan(derivative)


def test_moments_with_recovery_and_relapse():
    def fourth(recovery):
        benefits = [life.Annuity("sick", 9, frequency=2), life.Insurance("well", "sick", 3)]
        paid = [life.Annuity("well", 2)]
        policy = life.Policy(age=40, term=4, state="well", benefits=benefits, premiums=paid)
        basis = life.Basis({("well", "sick"): SICK, ("sick", "well"): recovery}, INTEREST)
        return life.present_value(policy, basis, premium=0.9).central_moment(4)

    table = life.DurationTable(durations=[0, 0.3, np.inf], force=[1.5, 1.5])
    assert_close(fourth(table), fourth(1.5), rtol=1e-7)


def test_bad_numbers_are_named():
    def message(waiting=0.5, max_duration=2.0, durations=EDGES, age=40, term=3, **point):
        table = life.DurationTable(ages=AGES, durations=durations, force=CELLS)
        benefits = [life.Annuity("sick", 1, waiting=waiting, max_duration=max_duration)]
        policy = life.Policy(age=age, term=term, state="well", benefits=benefits)
        basis = life.Basis({("well", "sick"): SICK, ("sick", "well"): table}, INTEREST)
        return life.solve(policy, basis, **point).status.message()

    assert message() == ""
    assert message(term=0) == ""
    assert "waiting of benefits[0] is -1" in message(waiting=-1)
    assert "max_duration of benefits[0] is 0.25" in message(max_duration=0.25)
    assert "rising durations" in message(durations=EDGES[::-1])
    assert "sick→well" in message(age=44)
    assert "outside its table" in message(state="sick", t=1, duration=8)
    assert "duration is -1" in message(duration=-1)
    assert "t is 4" in message(t=4)
    assert "term is nan" in message(term=np.nan)
    assert "tolerance" in message(tolerance=1e-18)
