"""Many numbers are differentiated by a reverse pass. Forward mode and closed forms check it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats

from jaxrisk import life
from tests.strict import assert_close

AGES = np.arange(40, 61)
SICK, DIE = 0.01 * 1.1 ** np.arange(21), np.append(0.005 * 1.2 ** np.arange(20), 1.0)


def reserve(numbers, row, frequency=None):
    (sick, die, recovery), (age, term, t) = numbers, row
    sick, die = life.LifeTable(ages=AGES, q=sick), life.LifeTable(ages=AGES, q=die)
    moves = {("well", "ill"): sick, ("ill", "well"): recovery}
    moves |= {("well", "dead"): die, ("ill", "dead"): life.Scaled(die, factor=1.5)}
    policy = life.Policy(
        age=age,
        term=term,
        state="well",
        benefits=[life.Annuity("ill", 10), life.Insurance(["well", "ill"], "dead", 50)],
        premiums=[life.Annuity("well", 1, frequency=frequency)],
    )
    return life.reserve(policy, life.Basis(moves, life.Interest(force=0.03)), t)


def rows(count):
    """Half of them have tied dates. The first starts on the tables' first age."""
    found = np.random.default_rng(0).uniform([41, 3, 0], [48, 12, 3], (count, 3))
    found[::2], found[0] = np.round(found[::2]), (40, 12, 0)
    return jnp.asarray(found)


def along(slopes, direction):
    return ravel_pytree(slopes)[0] @ ravel_pytree(direction)[0]


def forward(function, point, direction):
    """In one number, which keeps to forward mode."""
    moved = lambda s: function(jax.tree.map(lambda x, d: x + s * d, point, direction))  # noqa: E731
    return jax.jacfwd(moved)(0.0)


DIRECTION = np.sin(np.arange(21)), np.append(np.cos(np.arange(20)), 0), 1.0


def test_one_policy_in_tables_and_dates():
    @jax.jit
    def both(numbers, row, turned):
        slopes = jax.grad(reserve, (0, 1))(numbers, row)
        return slopes, forward(lambda x: reserve(*x), (numbers, row), (DIRECTION, turned))

    turned = jnp.array([0.3, -1.0, 0.7])
    for recovery, row in (0.2, (41.3, 10.2, 0.4)), (0.0, (42, 10, 1)), (300.0, (42, 10, 1)):
        slopes, expected = both((SICK, DIE, recovery), jnp.array(row, float), turned)
        assert_close(along(slopes, (DIRECTION, turned)), expected, 1e-7)

    # Only the first age, the time there, and a q of one that is reached have no derivative.
    (numbers, row), _ = both((SICK, DIE, 0.2), jnp.array([40.0, 20.5, 0.0]), turned)
    assert np.flatnonzero(np.isnan(ravel_pytree(numbers)[0])).tolist() == [41]
    assert np.isnan(row).tolist() == [True, False, True]
    (numbers, row), _ = both((SICK, DIE, -1.0), jnp.array([42.0, 10.0, 0.0]), turned)
    assert np.isnan(ravel_pytree((numbers, row))[0]).all()


def test_steps_are_short_enough_for_a_derivative_that_the_value_does_not_show():
    centres = np.linspace(45, 65, 20)

    def annuity(heights):
        def force(age):
            return 0.01 + heights @ jnp.exp(-(((age - centres) / 0.5) ** 2) / 2)

        policy = life.Policy(age=40, term=30, state="a", benefits=[life.Annuity("a", 1)])
        return life.reserve(policy, life.Basis({("a", "d"): force}, life.Interest(force=0.02)))

    def exact(centre):
        def lost(t):
            return (
                np.exp(-0.03 * t) * 0.5 * np.sqrt(2 * np.pi) * stats.norm.cdf(40 + t, centre, 0.5)
            )

        return -integrate.quad(lost, 0, 30, points=[centre - 40], epsabs=1e-12)[0]

    expected = [exact(x) for x in centres]
    for height in 0.0, 1e-12:
        assert_close(jax.grad(annuity)(jnp.full(20, height)), expected, rtol=1e-7)
    assert_close(jax.grad(annuity)(jnp.zeros(20, jnp.float32)), expected, rtol=1e-6)


def test_an_amount_need_not_exist_before_its_start():
    def value(numbers):
        q, size = numbers
        amount = lambda t: size * jnp.sqrt(t - 4)  # noqa: E731
        paid = [life.Annuity("a", amount, start=5, frequency=4), life.Annuity("a", amount, start=6)]
        basis = life.Basis({("a", "d"): life.LifeTable(ages=AGES, q=q)}, life.Interest(force=0.03))
        return life.reserve(life.Policy(age=42, term=9, state="a", benefits=paid), basis)

    point, direction = (SICK, 2.0), (DIRECTION[0], 1.0)
    found = along(jax.grad(value)(point), direction)
    assert_close(found, forward(value, point, direction), rtol=1e-7)


def test_whole_life_under_uniform_deaths_ends_on_a_pole():
    def value(q, term):
        table = life.LifeTable(ages=AGES, q=q, fractional="uniform_deaths")
        policy = life.Policy(age=45, term=term, state="a", benefits=[life.Insurance("a", "d", 1)])
        return life.reserve(policy, life.Basis({("a", "d"): table}, life.Interest(force=0.03)))

    def exact(q):
        deaths = -jnp.diff(jnp.cumprod(jnp.append(1.0, 1 - q[5:])))
        return deaths @ np.exp(-0.03 * np.arange(16)) * -np.expm1(-0.03) / 0.03

    assert_close(jax.grad(value)(DIE, 16.0)[:-1], jax.grad(exact)(DIE)[:-1], 1e-7)
    found, slope = jax.value_and_grad(value, 1)(DIE, 16.0)
    assert_close(found, exact(DIE), 1e-8)
    assert np.isnan(slope)
    assert np.isnan(jax.grad(value, (0, 1))(DIE, 16.0)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("recovery", "count", "frequency"), [(0.2, 2045, 12), (300.0, 256, None)])
def test_portfolios_with_more_turns_than_are_recorded_or_stiff(recovery, count, frequency):
    policies, point = rows(count), (SICK, DIE, recovery)

    def total(numbers):
        reserves = jax.vmap(lambda row: reserve(numbers, row, frequency))(policies)
        return reserves @ jnp.cos(policies[:, 1])

    found = along(jax.grad(total)(point), DIRECTION)
    assert_close(found, forward(total, point, DIRECTION), rtol=1e-7)


@pytest.mark.slow
def test_transformations_nest_in_any_order():
    few, scales = rows(4)[1:], jnp.array([0.5, 2.0])

    def one(sick, row):
        return reserve((sick, DIE, 0.2), row)

    def each(sick):
        return jax.vmap(one, (None, 0))(sick, few)

    def scenarios(sicks):
        return jax.vmap(each)(sicks).sum()

    whole = jax.jacfwd(each)(SICK)
    assert np.isfinite(whole).all()
    assert_close(whole @ DIRECTION[0], forward(each, SICK, DIRECTION[0]), rtol=1e-7)
    assert_close(jax.jacrev(each)(SICK), whole, rtol=1e-7)
    own = jax.vmap(jax.grad(one), (None, 0))(SICK, few.at[1, 1].set(-1))
    assert_close(own, whole.at[1].set(np.nan), rtol=1e-7, nan_ok=True)
    expected = [jax.jacfwd(each)(x * SICK).sum(0) for x in scales]
    assert_close(jax.grad(scenarios)(jnp.outer(scales, SICK)), expected, rtol=1e-7)
    assert (jax.grad(lambda x: jax.vmap(one, (None, 0))(x, few[:0]).sum())(SICK) == 0).all()


@pytest.mark.slow
def test_second_derivatives():
    def value(sick):
        return reserve((sick, DIE, 0.2), jnp.array([41.5, 5.0, 0.0]))

    slopes, direction = jax.jit(jax.grad(value)), 1e-5 * DIRECTION[0]
    expected = (slopes(SICK + direction) - slopes(SICK - direction)) / 2
    assert_close(jax.hessian(value)(SICK) @ direction, expected, rtol=1e-6, atol=1e-12)
    backward = jax.grad(lambda x: jax.grad(value)(x) @ direction)(SICK)
    assert_close(backward, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-8, 1e-12])
def test_a_long_chain_of_states(tolerance):
    def arrival(rates):
        moves = {(str(i), str(i + 1)): rates[i] for i in range(17)}
        policy = life.Policy(age=0, term=30, state="0", benefits=[life.Endowment("17", 1)])
        return life.reserve(policy, life.Basis(moves, life.Interest(force=0)), tolerance=tolerance)

    value, slopes = jax.value_and_grad(arrival)(jnp.full(17, 0.6))
    assert value == pytest.approx(stats.gamma.cdf(18, 17), rel=tolerance)
    assert_close(slopes, 30 * stats.gamma.pdf(18, 17) / 17, rtol=100 * tolerance)
