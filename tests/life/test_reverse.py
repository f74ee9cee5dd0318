"""Many numbers are differentiated by a reverse pass. Forward mode and closed forms check it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxrisk import life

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
        assert_allclose(along(slopes, (DIRECTION, turned)), expected, rtol=1e-7)

    # Only the first age, the time there, and a q of one that is reached have no derivative.
    (numbers, row), _ = both((SICK, DIE, 0.2), jnp.array([40.0, 20.5, 0.0]), turned)
    assert np.flatnonzero(np.isnan(ravel_pytree(numbers)[0])).tolist() == [41]
    assert np.isnan(row).tolist() == [True, False, True]
    (numbers, row), _ = both((SICK, DIE, -1.0), jnp.array([42.0, 10.0, 0.0]), turned)
    assert np.isnan(ravel_pytree((numbers, row))[0]).all()


def test_steps_are_short_enough_for_a_derivative_that_the_value_does_not_show():
    centres = np.linspace(45, 65, 20)

    def endowment(heights):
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

    assert_allclose(jax.grad(endowment)(jnp.zeros(20)), [exact(x) for x in centres], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("recovery", [0.2, 300.0])
def test_a_portfolio_of_several_blocks_with_more_turns_than_are_recorded(recovery):
    slopes, expected = portfolio((SICK, DIE, recovery), rows(2045))
    assert_allclose(along(slopes, DIRECTION), expected, rtol=1e-7)


@jax.jit
def portfolio(numbers, rows):
    def total(numbers):
        return jax.vmap(lambda row: reserve(numbers, row, 12))(rows) @ jnp.cos(rows[:, 1])

    return jax.grad(total)(numbers), forward(total, numbers, DIRECTION)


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
    assert_allclose(whole @ DIRECTION[0], forward(each, SICK, DIRECTION[0]), rtol=1e-7)
    assert_allclose(jax.jacrev(each)(SICK), whole, rtol=1e-7)
    assert_allclose(jax.vmap(jax.grad(one), (None, 0))(SICK, few), whole, rtol=1e-7)
    expected = [jax.jacfwd(each)(x * SICK).sum(0) for x in scales]
    assert_allclose(jax.grad(scenarios)(jnp.outer(scales, SICK)), expected, rtol=1e-7)
    assert (jax.grad(lambda x: jax.vmap(one, (None, 0))(x, few[:0]).sum())(SICK) == 0).all()


@pytest.mark.slow
def test_second_derivatives():
    def value(sick):
        return reserve((sick, DIE, 0.2), jnp.array([41.5, 5.0, 0.0]))

    slopes, direction = jax.jit(jax.grad(value)), 1e-5 * DIRECTION[0]
    expected = (slopes(SICK + direction) - slopes(SICK - direction)) / 2
    assert_allclose(jax.hessian(value)(SICK) @ direction, expected, rtol=1e-6, atol=1e-12)
    backward = jax.grad(lambda x: jax.grad(value)(x) @ direction)(SICK)
    assert_allclose(backward, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-8, 1e-12])
def test_a_long_chain_of_states(tolerance):
    def arrival(rates):
        moves = {(str(i), str(i + 1)): rates[i] for i in range(17)}
        policy = life.Policy(age=0, term=30, state="0", benefits=[life.Endowment("17", 1)])
        return life.reserve(policy, life.Basis(moves, life.Interest(force=0)), tolerance=tolerance)

    value, slopes = jax.value_and_grad(arrival)(jnp.full(17, 0.6))
    assert value == pytest.approx(stats.gamma.cdf(18, 17), rel=tolerance)
    assert_allclose(slopes, 30 * stats.gamma.pdf(18, 17) / 17, rtol=100 * tolerance)
