"""Seeded random ruin models against independent values: does the error estimate cover the error?

Each family draws its numbers log-uniformly. Claims have a mean of one and come once a year, and a
tenth of the capitals are zero.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.linalg import expm

from jaxrisk import distributions as dist
from jaxrisk import ruin

sys.path.append(str(Path(__file__).parent.parent))
from tests.ruin import exact

LOADING, CAPITAL = (1e-3, 10.0), (1e-2, 1e6)


class Family(NamedTuple):
    name: str
    count: int
    ranges: list  # The last is the capital's.
    solve: Callable
    reference: Callable  # Of one model. With `is_batched`, of arrays of them.
    noise: float  # The reference's own error.
    is_batched: bool = False


def book(loading, claims, **more):
    return ruin.Surplus(
        premium=(1 + loading) * claims.mean(), claim_rate=1.0, claims=claims, **more
    )


def gamma(shape):
    return dist.Gamma(shape=shape, scale=1 / shape)


def lognormal(sigma):
    return dist.LogNormal(mu=-(sigma**2) / 2, sigma=sigma)


def pareto(excess):
    return dist.Pareto(shape=1 + excess, scale=excess)


def weibull(shape):
    return dist.Weibull(shape=shape, scale=jnp.exp(-jax.lax.lgamma(1 + 1 / shape)))


def erlang(loading, shape, u):
    count = round(shape)
    phases = count * (np.eye(count, k=1) - np.eye(count))
    ladder = np.full(count, 1 / count / (1 + loading))
    return ladder @ expm((phases - np.outer(phases.sum(1), ladder)) * u).sum(1)


def inverted(tail_transform):
    def reference(loading, shape, u):
        if u == 0:
            return 1 / (1 + loading)
        shape = mpmath.mpf(shape)
        return exact.by_transform(1 + loading, 1, 1, lambda s: tail_transform(shape, s), [u])[0]

    return reference


by_gamma = inverted(lambda a, s: (1 - (1 + s / a) ** -a) / s)
by_pareto = inverted(lambda a, s: a * mpmath.exp(a * s) * mpmath.expint(1 + a, a * s))


def solver(model, **settings):
    return lambda *x: ruin.solve(model(*x[:-1]), x[-1], **settings)


def on_mesh(model, elements=72):
    """NaN where the mesh cannot vouch for its own value."""
    return jax.jit(jax.vmap(lambda *x: solver(model, elements=elements, tolerance=3e-10)(*x).value))


def two_regimes(loading, contrast, switching, volatility):
    rates = 1 + jnp.array([-1, 1]) * contrast
    books = [
        ruin.Surplus(premium=1 + loading, claim_rate=x, claims=gamma(1.0), volatility=volatility)
        for x in rates
    ]
    return ruin.Regimes(books, generator=switching * jnp.array([[-1, 1], [1, -1]]))


def by_regimes(loading, contrast, switching, volatility, u):
    """The linear ODE of `exact.regimes`, whose eigenvalues here need more digits."""
    with mpmath.workdps(30):
        system, scale = mpmath.zeros(6), 2 / mpmath.mpf(volatility) ** 2
        for i, sign in enumerate([-1, 1]):
            rate = 1 + sign * mpmath.mpf(contrast)
            system[i, 2 + i], system[4 + i, i], system[4 + i, 4 + i] = 1, 1, -1
            row = {i: rate + switching, 1 - i: -switching, 2 + i: -1 - loading, 4 + i: -rate}
            for column, entry in row.items():
                system[2 + i, column] = scale * entry
        values, vectors = mpmath.eig(system)
        falling = sorted(range(6), key=lambda k: values[k].real)[:4]
        at_zero = mpmath.matrix([[vectors[i, k] for k in falling] for i in (0, 1, 4, 5)])
        weights = mpmath.lu_solve(at_zero, mpmath.ones(4, 1))
        parts = zip(weights, falling, strict=True)
        total = sum(
            w * (vectors[0, k] + vectors[1, k]) * mpmath.exp(values[k] * u) for w, k in parts
        )
        return float(total.real / 2)


def families():
    def of(law):
        return lambda loading, *x: book(loading, law(*x))

    def capped(sigma, limit):
        return dist.Layer(lognormal(sigma), limit=limit)

    def invested(loading, sigma, drift, share):
        risk = jnp.sqrt(2 * drift * share)
        return book(loading, lognormal(sigma), investment=ruin.Growth(drift=drift, volatility=risk))

    def brownian(premium, drift, share):
        assets = ruin.Growth(drift=drift, volatility=jnp.sqrt(2 * drift * share))
        return ruin.Surplus(premium=premium, volatility=1.0, investment=assets)

    unit = dist.Discrete(values=[1.0], probabilities=[1.0])
    yield Family(
        "Gamma, shapes 0.05 to 3",
        *(300, [LOADING, (0.05, 3), CAPITAL], solver(of(gamma)), by_gamma, 1e-13),
    )
    yield Family(
        "Erlang, shapes 1 to 200",
        *(300, [LOADING, (1, 200), (1e-2, 1e4)], solver(of(lambda x: gamma(jnp.round(x))))),
        *(erlang, 1e-10),
    )
    yield Family(
        "Pareto, shapes 1.02 to 11",
        *(200, [LOADING, (0.02, 10), CAPITAL], solver(of(pareto)), by_pareto, 1e-13),
    )
    yield Family(
        "Exponential with diffusion",
        *(500, [LOADING, (1e-3, 100), CAPITAL]),
        solver(lambda loading, sigma: book(loading, gamma(1.0), volatility=sigma)),
        lambda loading, sigma, u: exact.perturbed(1 + loading, sigma, u),
        1e-12,
    )
    yield Family(
        "Claims of one size",
        *(200, [LOADING, (1e-2, 40)], solver(lambda loading: book(loading, unit))),
        *(lambda loading, u: exact.unit_claims(1 + loading, [u])[0], 1e-13),
    )
    for name, law, ranges in (
        ("Lognormal, σ 0.02 to 3", lognormal, [(0.02, 3)]),
        ("Weibull, shapes 0.25 to 20", weibull, [(0.25, 20)]),
        ("Lognormal with a retention", capped, [(0.3, 2), (0.3, 100)]),
    ):
        model = of(law)
        yield Family(
            name, 300, [LOADING, *ranges, CAPITAL], solver(model), on_mesh(model), 3e-10, True
        )
    yield Family(
        "Mesh: Pareto, shapes 1.1 to 11",
        *(150, [LOADING, (0.1, 10), CAPITAL], solver(of(pareto), elements=28), by_pareto, 1e-13),
    )
    yield Family(
        "Mesh: interest, with premiums from a third of the claims",
        *(400, [(0.3, 11), (3e-3, 0.5), (1e-2, 1e3)]),
        solver(lambda c, rate: book(c - 1, gamma(1.0), investment=ruin.Growth(drift=rate))),
        *(lambda c, rate, u: exact.segerdahl(c, 1, rate, u), 1e-12),
    )
    yield Family(
        "Mesh: a Brownian reserve in risky assets",
        *(400, [(1e-2, 3), (5e-3, 0.3), (0.02, 0.9), CAPITAL], solver(brownian)),
        lambda c, drift, share, u: exact.paulsen(c, 1, drift, np.sqrt(2 * drift * share), [u])[0],
        1e-11,
    )
    yield Family(
        "Mesh: lognormal claims and risky assets",
        *(300, [LOADING, (0.05, 2.5), (1e-3, 0.3), (0.01, 0.9), CAPITAL]),
        *(solver(invested), on_mesh(invested), 3e-10, True),
    )
    yield Family(
        "Mesh: two regimes with diffusion",
        *(300, [LOADING, (0.05, 1), (1e-2, 100), (0.03, 10), CAPITAL]),
        *(solver(two_regimes), by_regimes, 1e-13),
    )
    yield Family(
        "Mesh: horizons from 0.01 to 1,000 claims",
        *(400, [(0.3, 11), (1e-2, 1e3), (1e-2, 300)]),
        lambda c, horizon, u: ruin.solve(book(c - 1, gamma(1.0)), u, horizon),
        *(takacs, 5e-10),
    )


def takacs(premium, horizon, u):
    """The integral cancels when a loss-making book has much capital, and is then left out."""
    if u * (premium**-0.5 - 1) - horizon * (1 - premium**0.5) ** 2 > 8:
        return np.nan
    return exact.exponential_by(premium, 1, u, horizon)


def compare(family):
    """The models, their values, estimated errors and stages, and the references."""
    random = np.random.default_rng(len(family.name))
    low, high = np.log(family.ranges).T
    x = np.exp(random.uniform(low, high, (family.count, low.size)))
    x[::10, -1] = 0.0

    def solve(*x):
        found = family.solve(*x)
        return found.value, found.error, found._stage

    found = map(np.asarray, jax.jit(jax.vmap(solve))(*x.T))
    known = family.reference(*x.T) if family.is_batched else [family.reference(*row) for row in x]
    return x, *found, np.array(known, float)


def rows():
    for family in families():
        _, value, estimate, stage, known = compare(family)
        error = np.abs(value - known)[is_known := np.isfinite(value + known)]
        counts = is_known.sum(), np.sum(stage > 0), np.isnan(value).sum()
        uncovered = np.sum(error > estimate[is_known] + family.noise)
        yield family.name, *map(str, counts), f"{error.max():.0e}", str(uncovered)
        jax.clear_caches()
