"""100,000 premiums on a synthetic yearly table, paid monthly."""

import jax
import jax.numpy as jnp
import numpy as np
from _race import Job, Way, relative_to

from jaxrisk import life

POLICIES, AGES, FORCE = 100_000, np.arange(111), np.log(1.03)
Q = np.minimum(5e-4 + 4e-5 * 1.095**AGES, 0.9)


def price(basis, age, term):
    policy = life.Policy(
        age=age,
        term=term,
        state="alive",
        benefits=[life.Insurance("alive", "dead", 1e5)],
        premiums=[life.Annuity("alive", 1.0, frequency=12)],
    )
    return life.premium(policy, basis)


def basis(interest):
    return life.Basis({("alive", "dead"): life.LifeTable(ages=AGES, q=Q)}, interest)


def policies(count=POLICIES):
    random = np.random.default_rng(0)
    return random.integers(20, 66, count), random.integers(5, 41, count)


def with_numpy(ages, terms):
    """Month by month, with the longest first, so that each month is one slice of those in force."""
    order = np.argsort(-terms, kind="stable")
    ages, terms, force = ages[order], terms[order], -np.log1p(-Q)
    kept = np.exp(-(force + FORCE) / 12)
    claims = force / (force + FORCE) * (1 - kept)
    alive, outgo, income = np.ones(len(ages)), np.zeros(len(ages)), np.zeros(len(ages))
    for year in range(terms[0]):
        live = slice(np.count_nonzero(terms > year))
        staying, claiming = kept[ages[live] + year], claims[ages[live] + year]
        for _ in range(12):
            income[live] += alive[live]
            outgo[live] += alive[live] * claiming
            alive[live] *= staying
    return (1e5 * outgo / (income / 12))[np.argsort(order)]


def with_columns(ages, terms):
    """Commutation columns, as a careful user would write them. They need whole ages and terms."""
    force = -np.log1p(-Q)
    decay = force + FORCE
    alive = np.exp(np.append(0, -np.cumsum(decay)))[:-1]
    claims = alive * force / decay * -np.expm1(-decay)
    paid = alive * np.expm1(-decay) / np.expm1(-decay / 12) / 12
    outgo, income = (np.append(np.cumsum(x[::-1])[::-1], 0) for x in (claims, paid))
    return 1e5 * (outgo[ages] - outgo[ages + terms]) / (income[ages] - income[ages + terms])


def by_quadrature(age, term):
    times, weights = np.polynomial.legendre.leggauss(8)
    times, years = (np.arange(term)[:, None] + (times + 1) / 2), np.arange(term + 1)
    logs = np.append(0, np.cumsum(np.log1p(-Q[age : age + term]))) - FORCE * years
    deaths = np.exp(np.interp(times, years, logs)) @ weights / 2 @ -np.log1p(-Q[age : age + term])
    return 1e5 * deaths / np.exp(np.interp(np.arange(12 * term) / 12, years, logs)).sum() * 12


def jobs():
    ages, terms = policies()
    run, flat = jax.jit(jax.vmap(price, (None, 0, 0))), basis(life.Interest(force=FORCE))
    everyone = jnp.asarray(ages, float), jnp.asarray(terms, float)
    ways = [
        Way("jaxrisk", lambda _: run(flat, *everyone)),
        Way("NumPy projection", lambda _: with_numpy(ages, terms), target=3),
        Way("NumPy commutation columns", lambda _: with_columns(ages, terms)),
    ]
    exact = np.array([by_quadrature(*row) for row in zip(ages[:200], terms[:200], strict=True)])
    yield Job("100,000 monthly premiums on a table", 1e-8, relative_to(exact), ways)


def gradient_cost():
    def total(numbers, ages, terms):
        table = life.LifeTable(ages=AGES, q=numbers[0])
        curve = life.SpotCurve(maturities=np.arange(1, 90), annual=numbers[1])
        both = life.Basis({("alive", "dead"): table}, curve)
        return jax.vmap(price, (None, 0, 0))(both, ages, terms).sum()

    numbers = jnp.asarray(Q), jnp.linspace(0.02, 0.03, 89)
    everyone = (jnp.asarray(x, float) for x in policies(20_000))
    return (
        "20,000 single-life premiums on a table and a curve, 200 parameters",
        total,
        (numbers, *everyone),
    )
