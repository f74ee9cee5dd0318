"""100,000 premiums on a yearly table with monthly instalments, alone and with two derivatives.

Run it with `python benchmarks/life_table.py`. The table is synthetic, and closes with a q of one.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import life

POLICIES, REPEATS = 100_000, 3
AGES = np.arange(101)
TABLE = life.LifeTable(ages=AGES, q=np.append(5e-4 + 4e-5 * 1.095 ** AGES[:-1], 1.0))


def price(assumptions, age, term):
    interest, mortality = assumptions
    basis = life.Basis(
        {("alive", "dead"): life.Scaled(TABLE, factor=mortality)}, life.Interest(annual=interest)
    )
    policy = life.Policy(
        age=age,
        term=term,
        state="alive",
        benefits=[life.Insurance("alive", "dead", 1e5)],
        premiums=[life.Annuity("alive", 1.0, frequency=12)],
    )
    return life.premium(policy, basis)


def main():
    random = np.random.default_rng(0)
    ages, terms = random.uniform(20, 65, POLICIES), random.integers(5, 41, POLICIES)
    portfolio = jnp.array([0.03, 1.0]), jnp.asarray(ages), jnp.asarray(terms, float)
    for name, function in {"Value": price, "With gradient": jax.value_and_grad(price)}.items():
        run, times = jax.jit(jax.vmap(function, (None, 0, 0))), []
        for _ in range(1 + REPEATS):
            start = time.perf_counter()
            results = jax.block_until_ready(run(*portfolio))
            times.append(time.perf_counter() - start)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))
        print(f"{name:14} first call {times[0]:5.1f} s, warm {min(times[1:]):5.2f} s", flush=True)


if __name__ == "__main__":
    main()
