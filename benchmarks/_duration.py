"""Premiums when recovery slows with duration.

Each claim is short or long, at random. That gives a rate of recovery that depends on duration, and
also a Markov model with two hidden states, which is the reference.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from _portfolio import ANNUITY, DIE, FORCE, SICK, SUM_INSURED, jact_premium
from _race import Job, Way, relative_to, require
from scipy.integrate import solve_ivp

from jaxrisk import life

AGES, TERM = np.linspace(25, 40, 16), 25
SHARES, RATES = (0.7, 0.3), (3.0, 0.2)


def recovery(duration):
    left = [share * jnp.exp(-rate * duration) for share, rate in zip(SHARES, RATES, strict=True)]
    return (RATES[0] * left[0] + RATES[1] * left[1]) / (left[0] + left[1])


def makeham(law, age):
    return law[0] + law[1] * law[2] ** age


def with_jaxrisk(age, tolerance):
    sick, die = (life.Makeham(a=a, b=b, c=c) for a, b, c in (SICK, DIE))
    intensities = {
        ("active", "disabled"): sick,
        ("disabled", "active"): life.ByDuration(lambda age, duration: recovery(duration)),
        ("active", "dead"): die,
        ("disabled", "dead"): die,
    }
    benefits = [
        life.Annuity("disabled", ANNUITY),
        life.Insurance(["active", "disabled"], "dead", SUM_INSURED),
    ]
    paid = [life.Annuity("active", 1.0)]
    policy = life.Policy(age=age, term=TERM, state="active", benefits=benefits, premiums=paid)
    basis = life.Basis(intensities, life.Interest(force=FORCE))
    return life.premium(policy, basis, tolerance=tolerance)


def with_hidden_states(start):
    def slope(age, y):
        sick, die, active, ill = makeham(SICK, age), makeham(DIE, age), y[0], y[1:3]
        return [
            ill @ RATES - (sick + die + FORCE) * active,
            *(sick * active * np.array(SHARES) - (np.array(RATES) + die + FORCE) * ill),
            ANNUITY * ill.sum() + SUM_INSURED * die * y[:3].sum(),
            active,
        ]

    y = solve_ivp(slope, (start, start + TERM), np.eye(5)[0], "DOP853", rtol=1e-12, atol=1e-15).y
    return y[3, -1] / y[4, -1]


@functools.cache
def _jact(steps):
    def law(numbers):
        return lambda t, d, *, age, **_: makeham(numbers, age[:, None] + t)

    def always(amount):
        return lambda t, d, *, age, **_: jnp.full((len(age), 1), amount)

    laws = law(SICK), lambda t, d, **_: recovery(d), law(DIE)
    # After seven years the rate is within 3e-8 of its limit, so longer durations are pooled.
    return jact_premium(require("jact"), *laws, always, steps, TERM, 7)


def jobs():
    price, ages = jax.jit(jax.vmap(with_jaxrisk, (0, None))), jnp.asarray(AGES)
    ways = [
        Way("jaxrisk", lambda x: price(ages, x), [1e-4, 1e-5, 1e-6]),
        Way("jact", lambda x: _jact(x)(ages, ages), [12, 48, 96], 30),
    ]
    exact = np.array([with_hidden_states(age) for age in AGES])
    yield Job("16 premiums with recovery by duration", 1e-6, relative_to(exact), ways)
