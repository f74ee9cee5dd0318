"""What mortality lies behind a published table of premiums?

The table is synthetic: yearly premiums for 100,000 of term cover, made from Makeham's law with
a = 5e-4, b = 3e-5 and c = 1.1 at 3% interest, and rounded to whole units as a tariff would be.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

from jaxrisk import calibrate, life, sensitivity

AGES, TERMS = (x.ravel() for x in jnp.meshgrid(jnp.arange(25.0, 65, 5), jnp.array([10.0, 20.0])))


def premium(mortality, age, term):
    policy = life.Policy(
        age=age,
        term=term,
        state="alive",
        benefits=[life.Insurance("alive", "dead", 100_000.0)],
        premiums=[life.Annuity("alive", 1.0, frequency=1)],
    )
    basis = life.Basis({("alive", "dead"): mortality}, interest=life.Interest(annual=0.03))
    return life.premium(policy, basis)


tariff = jax.vmap(premium, (None, 0, 0))
published = tariff(life.Makeham(a=5e-4, b=3e-5, c=1.1), AGES, TERMS).round()


def misfit(mortality):
    # Rounding has a variance of 1/12, so this is about a negative log-likelihood.
    return 6 * jnp.sum((tariff(mortality, AGES, TERMS) - published) ** 2)


found = calibrate.fit(misfit, life.Makeham(a=1e-3, b=1e-4, c=1.08), likelihood=True)
print(found)
unlisted = sensitivity.interval(
    lambda law: premium(law, 70.0, 15.0),
    found.value,
    parameters=found.names,
    covariance=found.covariance,
)
print(f"\nAt 70, for 15 years, the premium would be {unlisted.lower:.0f} to {unlisted.upper:.0f}.")


# A check: the true premium at 70, from Makeham's survival function, lies in that interval.
def endowment(t):
    return np.exp(-5e-4 * t - 3e-5 * 1.1**70 * (1.1**t - 1) / np.log(1.1)) / 1.03**t


cover = quad(lambda t: endowment(t) * (5e-4 + 3e-5 * 1.1 ** (70 + t)), 0, 15)[0]
true = 100_000 * cover / endowment(np.arange(15)).sum()
assert unlisted.lower < true < unlisted.upper < 1.01 * unlisted.lower
