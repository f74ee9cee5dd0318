"""Exact steps on a table, against the adaptive solver and against sums worked out here."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxrisk import life
from tests.strict import assert_close

AGES = np.arange(60, 71)
Q = np.append(0.02 * 1.3 ** np.arange(10), 1.0)
SELECT = {"select_ages": AGES[:6], "select": Q[:6, None] * [0.5, 0.8]}
CURVE = {"maturities": [0.5, 2, 7], "annual": [-0.01, 0.02, 0.03], "extrapolation": "flat_spot"}


def model(age, term, start, stop, t, lapse=0.03):
    table = life.Scaled(life.LifeTable(ages=AGES, q=Q, **SELECT), factor=1.1)
    basis = life.Basis(
        {("alive", "dead"): table, ("alive", "gone"): lapse}, life.SpotCurve(**CURVE)
    )
    policy = life.Policy(
        age=age,
        term=term,
        state="alive",
        benefits=[
            life.Insurance("alive", "dead", 100, frequency=1),
            life.Insurance("alive", "dead", 50, stop=stop),
            life.Annuity("alive", 7, start=start, frequency=4, arrears=True),
            life.Endowment("alive", 30),
            life.ReserveRefund("alive", "gone", 0.8, start=start),
        ],
        premiums=[life.Annuity("alive", 1, stop=stop, frequency=12), life.Annuity("alive", 2)],
    )
    return policy, basis, t


def by_plain_route(policy, basis, t):
    lapse = life.Makeham(a=basis.intensities["alive", "gone"], b=0.0, c=1.0)
    return policy, eqx.tree_at(lambda x: x.intensities["alive", "gone"], basis, lapse), t


def test_values_and_gradients_match_the_adaptive_solver_also_at_ties():
    random = np.random.default_rng(0)
    rows = random.uniform([60, 4, 0, 1, 0], [65, 9, 3, 8, 4], (48, 5))
    rows[16:32], rows[32:] = np.round(rows[16:32] * 4) / 4, np.round(rows[32:])

    def both(row):
        def exact(parts):
            return life.reserve(*parts)

        def adaptive(parts):
            return life.reserve(*by_plain_route(*parts), tolerance=1e-11)

        return [ravel_pytree(jax.value_and_grad(f)(model(*row)))[0] for f in (exact, adaptive)]

    assert life.solve(*model(*rows[0])).method == "commutation"
    assert life.solve(*by_plain_route(*model(*rows[0]))).method == "thiele"
    found, expected = jax.jit(jax.vmap(both))(rows)
    assert np.isfinite(found[:, 0]).all()
    assert_close(
        found, expected, rtol=1e-8, atol=1e-8, nan_ok=True
    )  # In a q of one, and at age 60.


@pytest.mark.parametrize("force", [0.0, 1e-9, 0.04, -0.04])
def test_monthly_payments_and_second_derivatives_against_a_sum(force):
    table = life.LifeTable(ages=AGES, q=np.append(0.0, Q[1:]))
    policy = life.Policy(
        age=60.3, term=500, state="alive", benefits=[life.Annuity("alive", 12, frequency=12)]
    )

    def value(force):
        return life.reserve(
            policy, life.Basis({("alive", "dead"): table}, life.Interest(force=force))
        )

    times = np.arange(117) / 12
    logs = np.append(0, np.cumsum(np.log1p(-np.asarray(table.q)[:-1])))
    terms = np.exp(np.interp(60.3 + times, AGES, logs) - force * times)
    found = value(force), jax.grad(value)(force), jax.hessian(value)(force)
    assert_close(found, [terms.sum(), -terms @ times, terms @ times**2], rtol=1e-12)


@pytest.mark.parametrize(
    "mortality",
    [
        life.LifeTable(ages=AGES, q=Q, fractional="uniform_deaths"),
        life.Improved(life.LifeTable(ages=AGES, q=Q), rate=0.01, base_year=2000),
        life.Gompertz(b=1e-4, c=1.1),
        lambda age: 1e-3 * age,
    ],
)
def test_rates_that_move_between_dates_are_left_to_the_adaptive_solver(mortality):
    policy = life.Policy(age=60, term=5, state="alive", year=2020)
    basis = life.Basis({("alive", "dead"): mortality}, life.Interest(force=0.0))
    assert life.solve(policy, basis).method == "thiele"


def test_at_the_first_age_only_the_age_has_no_derivative():
    basis = life.Basis(
        {("alive", "dead"): life.LifeTable(ages=AGES, q=Q)}, life.Interest(force=0.0)
    )

    def value(age, term):
        policy = life.Policy(age=age, term=term, state="alive", benefits=[life.Annuity("alive", 1)])
        return life.reserve(policy, basis)

    assert jax.jacfwd(value, 1)(60.0, 0.5) == pytest.approx(0.98**0.5)
    assert_close(jax.grad(value, (0, 1))(60.0, 0.5), [np.nan, 0.98**0.5], nan_ok=True)
