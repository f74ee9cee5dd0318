"""The premiums of 20,000 disability policies, by jaxrisk and by two plain ways, all to 1e-8.

Run it with `python benchmarks/life_portfolio.py`. Each way is timed warm, in turns, and its best
time counts. The plain ways get the loosest tolerance at which they reach 1e-8.
"""

import math
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from jaxrisk import life

POLICIES, LOOPED, REPEATS, ACCURACY = 20_000, 200, 15, 1e-8
SICK, DIE = (4e-4, 10**-5.46, 10**0.06), (5e-4, 10**-4.12, 10**0.038)
RECOVERY, ANNUITY, SUM_INSURED, FORCE = 0.1, 20_000.0, 50_000.0, math.log(1.03)


def with_jaxrisk(age, term):
    sick, die = (life.Makeham(a=a, b=b, c=c) for a, b, c in (SICK, DIE))
    intensities = {
        ("active", "disabled"): sick,
        ("disabled", "active"): life.Scaled(sick, factor=RECOVERY),
        ("active", "dead"): die,
        ("disabled", "dead"): die,
    }
    policy = life.Policy(
        age=age,
        term=term,
        state="active",
        benefits=[
            life.Annuity("disabled", ANNUITY),
            life.Insurance(["active", "disabled"], "dead", SUM_INSURED),
        ],
        premiums=[life.Annuity("active", 1.0)],
    )
    return life.premium(policy, life.Basis(intensities, interest=life.Interest(force=FORCE)))


def thiele(age, reserves, exp):
    """The slopes of the benefits' and the premiums' values, each while active and disabled."""
    sick, die = (a + b * exp(math.log(c) * age) for a, b, c in (SICK, DIE))
    active, disabled, paying, waived = reserves
    leave, recover = FORCE + die, RECOVERY * sick
    return [
        leave * active - sick * (disabled - active) - die * SUM_INSURED,
        leave * disabled - recover * (active - disabled) - die * SUM_INSURED - ANNUITY,
        leave * paying - sick * (waived - paying) - 1,
        leave * waived - recover * (paying - waived),
    ]


def with_scipy(ages, terms, tolerance):
    def premium(age, term):
        settings = {"method": "DOP853", "rtol": tolerance, "atol": tolerance, "args": (math.exp,)}
        y = solve_ivp(thiele, (age + term, age), np.zeros(4), **settings).y[:, -1]
        return y[0] / y[2]

    return np.array([premium(age, term) for age, term in zip(ages, terms, strict=True)])


@jax.jit
def with_diffrax(ages, terms, tolerance):
    def premium(age, term):
        equation = diffrax.ODETerm(lambda x, y, _: jnp.stack(thiele(x, y, jnp.exp)))
        steps = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        (y,) = diffrax.diffeqsolve(
            equation,
            diffrax.Tsit5(),
            age + term,
            age,
            None,
            jnp.zeros(4),
            stepsize_controller=steps,
        ).ys
        return y[0] / y[2]

    return jax.vmap(premium)(ages, terms)


def seconds(run):
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def main():
    random = np.random.default_rng(0)
    ages = random.uniform(20, 55, POLICIES)
    terms = random.uniform(5, 70 - ages)
    few, everyone = (ages[:LOOPED], terms[:LOOPED]), (jnp.asarray(ages), jnp.asarray(terms))
    exact = with_scipy(*few, 1e-13)

    def error(premiums):
        return np.max(np.abs(premiums[:LOOPED] / exact - 1))

    def loosest(way, policies):
        tolerance = next(
            x for x in 10 ** -np.arange(6, 13, 0.5) if error(way(*policies, x)) <= ACCURACY
        )
        return lambda: way(*policies, tolerance)

    price = jax.jit(jax.vmap(with_jaxrisk))
    print(f"First call of jaxrisk: {seconds(lambda: price(*everyone)):.1f} s")
    ways = {
        "jaxrisk": (lambda: price(*everyone), POLICIES),
        "vmap of adaptive diffrax": (loosest(with_diffrax, everyone), POLICIES),
        "loop over SciPy's DOP853": (loosest(with_scipy, few), LOOPED),
    }
    rounds = [[seconds(run) / count for run, count in ways.values()] for _ in range(REPEATS)]
    best = np.min(rounds, axis=0)
    print(f"{'Way':26}{'µs a policy':>12}{'Ratio':>8}{'Error':>10}")
    for (name, (run, _)), each in zip(ways.items(), best, strict=True):
        print(f"{name:26}{each * 1e6:12.2f}{each / best[0]:8.1f}{error(run()):10.1e}")


if __name__ == "__main__":
    main()
