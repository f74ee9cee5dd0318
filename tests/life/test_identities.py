"""Identities of select tables and deferred annuities."""

import jax
import numpy as np

from jaxrisk import life
from tests.strict import assert_close

AGES = np.arange(40, 101)
Q = np.append(0.002 * 1.09 ** np.arange(60), 1.0)
SELECT = np.array([[0.4 * Q[i], 0.7 * Q[i + 1]] for i in range(10)])
TABLE = life.LifeTable(ages=AGES, q=Q, select_ages=AGES[:10], select=SELECT)
BASIS = life.Basis({("alive", "dead"): TABLE}, life.Interest(annual=0.03))


@jax.jit
@jax.vmap
def annuity_due(age, t, start, stop):
    benefits = [life.Annuity("alive", 1.0, start=start, stop=stop, frequency=1)]
    return life.reserve(life.Policy(age=age, term=70, state="alive", benefits=benefits), BASIS, t)


def annuities(*arguments):
    return annuity_due(*(np.broadcast_to(x, 16).astype(float) for x in arguments))


def by_hand(age, t):
    q = np.append(SELECT[age - 40], Q[age - 38 :])[t:]
    return np.cumprod(np.append(1, (1 - q) / 1.03)).sum()


def test_a_policy_in_force_differs_from_a_new_one_at_the_same_age():
    t = np.arange(16) % 4
    found = annuities(45 - t, t, 0, 70)
    assert_close(found, [by_hand(45 - x, x) for x in t], rtol=1e-8)
    new, one_year, two_years, three_years = found[:4]
    assert new > one_year + 1e-3 > two_years + 2e-3
    assert_close(two_years, three_years, rtol=1e-8)  # The selection has worn off.


def test_no_deferred_annuity_is_negative():
    start = np.array([0, 1, 2, 3, 10, 25, 40, 50, 54, 55, 56, 57, 60, 65, 69, 70])
    deferred, temporary = annuities(45, 0, start, 70), annuities(45, 0, 0, start)
    assert (deferred >= 0).all()
    assert (np.diff(deferred) <= 0).all()
    assert (deferred[start > 55] == 0).all()  # The table has closed.
    assert_close(deferred + temporary, by_hand(45, 0), rtol=1e-8)
