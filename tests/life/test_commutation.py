"""A wide batch takes years of age from columns. One policy at a time steps through them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxrisk import life
from jaxrisk._jax.batches import WIDE, members
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import Terms
from jaxrisk.life._methods.exact.one_life import Exact
from tests.strict import assert_close

AGES = np.arange(20, 101)
Q = np.append(np.minimum(2e-4 * 1.115 ** np.arange(80), 0.97), 1.0)
Q[5:9] = 0.0


def model(row, shared):
    (age, term, start, stop, t), (q, force, lapse) = row, shared
    table = life.LifeTable(
        ages=AGES, q=q, select_ages=AGES, select=q[:, None] * np.array([0.5, 0.8])
    )
    moves = {("alive", "dead"): life.Scaled(table, factor=1.1), ("alive", "gone"): lapse}
    policy = life.Policy(
        age=age,
        term=term,
        state="alive",
        benefits=[
            life.Insurance("alive", "dead", 100, stop=stop),
            life.Insurance("alive", ["dead", "gone"], 50),
            life.Annuity("alive", 7, start=start, frequency=1, arrears=True),
            life.Endowment("alive", 30),
        ],
        premiums=[life.Annuity("alive", 1, stop=stop, frequency=12), life.Annuity("alive", 2)],
    )
    return policy, life.Basis(moves, life.Interest(force=force)), t


def rows():
    found = np.random.default_rng(0).uniform([21, 6, 0, 1, 0], [70, 90, 30, 50, 5], (WIDE, 5))
    found[80:160], found[160:] = np.round(found[80:160] * 12) / 12, np.round(found[160:])
    found[::2, 4] = 0.0
    return jnp.asarray(found)


@jax.jit
def both_ways(rows, shared):
    def total(mapped, rows, shared):
        found = mapped(lambda row: life.solve(*model(row, shared)), rows)
        return jnp.log(jnp.abs(found.value)).sum(), (found.payments, found.error)

    ways = lambda f, x: jax.vmap(f)(x), jax.lax.map
    return [jax.grad(total, (1, 2), has_aux=True)(way, rows, shared) for way in ways]


@pytest.mark.parametrize("force", [0.03, 0.0, -0.05, -0.4])
def test_columns_keep_values_and_gradients_also_at_ties(force):
    (slopes, (payments, error)), (exact_slopes, (exact, _)) = both_ways(rows(), (Q, force, 0.01))
    assert np.isfinite(error).all()
    for name, value in exact.items():
        assert_close(payments[name], value, rtol=1e-11)
    found, expected = ravel_pytree(slopes)[0], ravel_pytree(exact_slopes)[0]
    assert np.isnan(expected).sum() <= 1  # In the q of one.
    assert_close(found, expected, rtol=1e-8, atol=1e-9, nan_ok=True)


def test_only_a_shared_basis_has_columns():
    def steps(age, factor):
        table = life.Scaled(life.LifeTable(ages=AGES, q=Q), factor=factor)
        basis = life.Basis({("alive", "dead"): table}, life.Interest(force=0.03))
        paid = [life.Annuity("alive", 1, frequency=12)]
        policy = life.Policy(age=age, term=30, state="alive", benefits=paid)
        equation = Projection(
            Terms(Schedule(policy, jnp.zeros(())), basis), {"alive": jnp.ones(())}
        )
        return Exact(equation, basis).solve(1e-8, jnp.array(True)).steps

    ages = jnp.linspace(30, 50, WIDE)
    assert jax.jit(jax.vmap(steps, (0, None)))(ages, 1.0).max() == 2
    assert jax.jit(jax.vmap(steps))(ages, ages / 40).min() == 31


def test_members_are_counted_through_nested_batches():
    def counts(x, y):
        return members(x), members(y), members((x, y))

    nested = jax.vmap(jax.vmap(jax.jit(counts), (0, None)), (None, 0))
    assert [x[0, 0] for x in nested(jnp.ones(3), jnp.ones(5))] == [3, 5, 15]


def test_a_batch_meets_a_tolerance_that_its_members_meet():
    basis = life.Basis({("alive", "dead"): life.LifeTable(ages=AGES, q=Q)}, life.Interest(force=0))

    def insurance(age):
        cover = [life.Insurance("alive", "dead", 1)]
        policy = life.Policy(age=age, term=5, state="alive", benefits=cover)
        return life.reserve(policy, basis, tolerance=1e-13)

    places = np.arange(WIDE) % 40
    expected = -np.expm1(np.log1p(-Q[places[:, None] + np.arange(5)]).sum(axis=1))
    assert_close(jax.vmap(insurance)(20.0 + places), expected, rtol=1e-13)
