"""The premiums of 20,000 three-state disability policies with different ages and terms."""

import functools
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from _race import Job, Way, on_every_core, relative_to, require
from scipy.integrate import solve_ivp

from jaxrisk import life

POLICIES, LOOPED = 20_000, 200
SICK, DIE = (4e-4, 10**-5.46, 10**0.06), (5e-4, 10**-4.12, 10**0.038)
RECOVERY, ANNUITY, SUM_INSURED, FORCE = 0.1, 20_000.0, 50_000.0, math.log(1.03)


NUMBERS = SICK, DIE, FORCE
RATES = [-np.expm1(-a - b * c ** np.arange(0.5, 100)) for a, b, c in (SICK, DIE)]


def tables(rates):
    return [life.LifeTable(ages=np.arange(100), q=q) for q in rates]


def with_jaxrisk(age, term, numbers=NUMBERS, tolerance=None):
    sick, die = (life.Makeham(a=a, b=b, c=c) for a, b, c in numbers[:2])
    return premium(age, term, sick, die, numbers[2], tolerance)


def premium(age, term, sick, die, force, tolerance=None):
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
    return life.premium(
        policy, life.Basis(intensities, life.Interest(force=force)), tolerance=tolerance
    )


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


@functools.partial(jax.jit, static_argnums=3)
def with_diffrax(ages, terms, tolerance, solver=diffrax.Tsit5):
    def premium(age, term):
        equation = diffrax.ODETerm(lambda x, y, _: jnp.stack(thiele(x, y, jnp.exp)))
        steps = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        (y,) = diffrax.diffeqsolve(
            equation,
            solver(),
            age + term,
            age,
            None,
            jnp.zeros(4),
            stepsize_controller=steps,
        ).ys
        return y[0] / y[2]

    return jax.vmap(premium)(ages, terms)


@functools.cache
def _jact(steps):
    jact = require("jact")

    def law(a, b, c, factor=1.0):
        return lambda t, d, *, age, **_: (
            factor * (a + b * jnp.exp(math.log(c) * (age[:, None] + t)))
        )

    def during_term(amount):
        return lambda t, d, *, term, **_: jnp.where(t < term[:, None], amount, 0.0)

    return jact_premium(
        jact, law(*SICK), law(*SICK, RECOVERY), law(*DIE), during_term, steps, 50, 0
    )


def jact_premium(jact, sick, recover, die, during_term, steps, horizon, duration_limit):
    deaths = [("active", "dead"), ("disabled", "dead")]
    moves = {("active", "disabled"): sick, ("disabled", "active"): recover}
    moves |= dict.fromkeys(deaths, die)
    space = jact.StateSpace(states=["active", "disabled", "dead"], transitions=list(moves))
    model, flows = space.build(transitions=moves), jact.cashflows
    payments = space.cashflows(
        {
            "premium": flows.StateRate({"active": during_term(1.0)}),
            "annuity": flows.StateRate({"disabled": during_term(ANNUITY)}),
            "death": flows.TransitionLump(dict.fromkeys(deaths, during_term(SUM_INSURED))),
        }
    )
    views = {"pv": flows.Raw(weight=lambda t, **_: jnp.exp(-FORCE * t), terminal=True)}

    @jax.jit
    def premium(ages, terms):
        values = model.solve(
            initial="active",
            horizon=horizon,
            steps_per_unit=steps,
            probability=None,
            cashflows=payments,
            cashflow_views=views,
            intensity_duration_limit=duration_limit,
            payment_duration_limit=0,
            age=ages,
            term=terms,
        ).cashflows["pv"]
        return (values["annuity"] + values["death"]) / values["premium"]

    return premium


@functools.cache
def _kernel():
    """Equal steps of the pair that jaxrisk uses, on one core, with no estimate of the error."""
    numba, tableau = require("numba"), diffrax.Dopri8.tableau
    nodes, rows = np.append(0.0, tableau.c), np.zeros((14, 13))
    for stage, row in enumerate(tableau.a_lower, start=1):
        rows[stage, : len(row)] = row
    (sick_a, sick_b, sick_c), (die_a, die_b, die_c) = (
        (a, b, math.log(c)) for a, b, c in (SICK, DIE)
    )

    @numba.njit(fastmath=True)
    def premiums(ages, terms, steps):
        found, slopes = np.empty(len(ages)), np.empty((13, 2))
        for policy in range(len(ages)):
            width, active, disabled, outgo, income = terms[policy] / steps, 1.0, 0.0, 0.0, 0.0
            for step in range(steps):
                for stage in range(14):
                    p, q = active, disabled
                    for earlier in range(stage):
                        p += width * rows[stage, earlier] * slopes[earlier, 0]
                        q += width * rows[stage, earlier] * slopes[earlier, 1]
                    if stage == 13:
                        active, disabled = p, q
                        break
                    age = ages[policy] + (step + nodes[stage]) * width
                    sick = sick_a + sick_b * math.exp(sick_c * age)
                    die = die_a + die_b * math.exp(die_c * age)
                    moved = sick * (p - RECOVERY * q)
                    slopes[stage, 0] = -(FORCE + die) * p - moved
                    slopes[stage, 1] = -(FORCE + die) * q + moved
                    outgo += rows[13, stage] * (ANNUITY * q + SUM_INSURED * die * (p + q))
                    income += rows[13, stage] * p
            found[policy] = outgo / income
        return found

    return premiums


def policies(count=POLICIES):
    random = np.random.default_rng(0)
    ages = random.uniform(20, 55, count)
    return ages, np.floor(random.uniform(5, 70 - ages))


def jobs():
    ages, terms = policies()
    few, everyone = (ages[:LOOPED], terms[:LOOPED]), (jnp.asarray(ages), jnp.asarray(terms))
    price, tolerances = jax.jit(jax.vmap(with_jaxrisk)), 10 ** -np.arange(6, 13, 0.5)
    sample = tuple(x[:LOOPED] for x in everyone)
    ways = [
        Way("jaxrisk", lambda _: price(*everyone)),
        Way("jaxrisk, sharded over the cores", on_every_core(with_jaxrisk, *everyone)),
        Way(
            "SciPy DOP853 loop", lambda x: with_scipy(*few, x), tolerances, 2000, LOOPED / POLICIES
        ),
        Way("vmap of diffrax's Tsit5", lambda x: with_diffrax(*everyone, x), tolerances, 10),
        Way(
            "vmap of diffrax's Dopri8",
            lambda x: with_diffrax(*everyone, x, diffrax.Dopri8),
            tolerances,
            10,
        ),
        Way("jact, monthly steps", lambda x: _jact(x)(*sample), [12], 500, LOOPED / POLICIES),
        Way("Compiled kernel (numba)", lambda x: _kernel()(ages, terms, x), range(2, 20), 0.5),
    ]
    error = relative_to(with_scipy(*few, 1e-13))
    yield Job("20,000 three-state premiums", 1e-8, error, ways)


def gradient_costs():
    everyone, numbers = tuple(map(jnp.asarray, policies())), jax.tree.map(jnp.asarray, NUMBERS)

    def on_laws(numbers, ages, terms):
        return jax.vmap(with_jaxrisk, (0, 0, None))(ages, terms, numbers).sum()

    def on_tables(rates, ages, terms):
        return jax.vmap(lambda *row: premium(*row, *tables(rates), FORCE))(ages, terms).sum()

    rates = [jnp.asarray(q) for q in RATES]
    yield "20,000 three-state premiums, 7 parameters", on_laws, (numbers, *everyone)
    yield "The same on two yearly tables, 200 parameters", on_tables, (rates, *everyone)
