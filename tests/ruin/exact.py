"""Exactly solvable ruin problems, in NumPy and SciPy, shared by the tests of every method."""

import math

import jax
import mpmath
import numpy as np
from scipy import integrate, special


def exponential(premium, rate, mean, u):
    return rate * mean / premium * np.exp(-(1 / mean - rate / premium) * np.asarray(u))


def perturbed(premium, volatility, u):
    """Exponential claims of mean one at rate one, with diffusion: a sum of two exponentials."""
    half, margin = volatility**2 / 2, premium - 1
    root = np.sqrt((half + premium) ** 2 - 4 * half * margin)
    slow, fast = 2 * margin / (half + premium + root), (half + premium + root) / (2 * half)
    weight = (half * (1 - slow) + 1) / root
    return weight * np.exp(-slow * u) + (1 - weight) * np.exp(-fast * u)


def exponential_by(premium, rate, u, horizon):
    """Takács's integral, for claims of mean one."""
    load, time = rate / premium, premium * horizon
    root = math.sqrt(load)

    def one(u):
        def integrand(x):
            size = np.exp((2 * root * np.cos(x) - 1 - load) * time + u * (root * np.cos(x) - 1))
            wave = np.cos(u * root * np.sin(x)) - np.cos(u * root * np.sin(x) + 2 * x)
            return load * size * wave / (1 + load - 2 * root * np.cos(x))

        cuts = [1e-3, 1e-2, 0.1, 0.5]
        rest = integrate.quad(integrand, 0, np.pi, points=cuts, limit=500, epsabs=1e-12)[0]
        return (load * np.exp((load - 1) * u) if load < 1 else 1) - rest / np.pi

    return np.vectorize(one)(u)


def by_transform(premium, rate, mean, tail_transform, u):
    """Pollaczek and Khinchine's formula, at 30 digits. It takes s -> ∫ exp(-sz) S(z) dz."""

    def transform(s):
        return 1 / s - (premium - rate * mean) / (s * (premium - rate * tail_transform(s)))

    with mpmath.workdps(30):
        return np.array([float(mpmath.invertlaplace(transform, x)) for x in u])


def unit_claims(premium, u):
    """Erlang's formula, at one claim a year."""

    def one(u):
        x = [(k - mpmath.mpf(u)) / premium for k in range(math.floor(u) + 1)]
        terms = (y**k * mpmath.exp(-y) / math.factorial(k) for k, y in enumerate(x))
        return float(1 - (1 - 1 / mpmath.mpf(premium)) * sum(terms))

    with mpmath.workdps(60):
        return np.array([one(x) for x in u])


def regimes(premium, rate, mean, volatility, generator, u, discount=0.0, payoffs=(1.0, 1.0)):
    """Exponential claims with diffusion, where (ψ, ψ', E ψ(r - Z)) solves a linear ODE.

    `payoffs` are for ruin by oscillation and by a claim. The result has a row for each regime.
    """
    c, lam, m, s = (np.atleast_1d(x).astype(float) for x in (premium, rate, mean, volatility))
    n, eye, zero = len(c), np.eye(len(c)), np.zeros((len(c),) * 2)
    middle = np.hstack([np.diag(lam + discount) - generator, -np.diag(c), -np.diag(lam)])
    system = np.vstack(
        [
            np.hstack([zero, eye, zero]),
            middle * (2 / s**2)[:, None],
            np.hstack([eye, zero, -eye]) / m[:, None],
        ]
    )
    values, vectors = np.linalg.eig(system)
    decaying = np.argsort(values.real)[: 2 * n]
    values, vectors = values[decaying], vectors[:, decaying]
    weights = np.linalg.solve(np.vstack([vectors[:n], vectors[2 * n :]]), np.repeat(payoffs, n))
    result = (vectors[:n] * weights) @ np.exp(np.outer(values, u))
    return result if np.iscomplexobj(discount) else result.real


def by_horizon(discounted, horizon):
    """P(τ <= horizon) from δ -> E exp(-δτ), by Euler summation, to about 1e-9."""
    k = np.arange(60)
    points = (22 + 2j * np.pi * k) / (2 * horizon)
    terms = np.array([(-1) ** i * (discounted(s) / s).real for i, s in enumerate(points)])
    partial = np.cumsum(terms, axis=0) - terms[0] / 2
    return np.exp(11) / horizon * np.tensordot(special.binom(15, k[:16]) / 2**15, partial[-16:], 1)


def paulsen(premium, volatility, drift, risk, u):
    """A Brownian surplus invested in a geometric Brownian motion, by its scale function."""
    power = 2 * drift / risk**2 - 2

    def integral(angle):
        def smooth(x):
            return (
                np.exp(2 * premium / (volatility * risk) * (x - np.pi / 2))
                * np.sinc(x / np.pi) ** power
            )

        return integrate.quad(
            smooth, 0, angle, weight="alg", wvar=(power, 0), epsabs=0, epsrel=1e-12
        )[0]

    return np.array([integral(np.arctan2(volatility, risk * x)) for x in u]) / integral(np.pi / 2)


def segerdahl(premium, rate, interest, u):
    """Claims of mean one, with interest on the reserve."""
    shape, start = rate / interest, premium / interest
    return special.gammaincc(shape, start + np.asarray(u)) / special.gammaincc(shape + 1, start)


def threshold(level, below, above, u):
    """Claims of mean one at rate one, and a premium that steps at a level of the reserve."""
    slope = (1 - 1 / below) * exponential(below, 1, 1, level) * below / above
    decay, at_level = 1 - 1 / above, 1 - exponential(below, 1, 1, level)
    upper = at_level - slope * np.expm1(-decay * (u - level)) / decay
    return 1 - np.where(u < level, 1 - exponential(below, 1, 1, u), upper) / (
        at_level + slope / decay
    )


def run_off(rate, u, horizon):
    """A premium of -1 and exponential gains of mean one, by the Bessel density of the ruin time."""

    def density(t):
        z = 2 * np.sqrt(rate * t * (t - u))
        return 2 * u * rate / z * special.ive(1, z) * np.exp(z - rate * t - t + u)

    return np.exp(-rate * u) + integrate.quad(density, u, horizon)[0] if u < horizon else 0.0


def differences(f, point, step=1e-3):
    """The gradient by fourth-order differences, for a pytree of scalars."""
    leaves, structure = jax.tree.flatten(point)

    def slope(index):
        h = step * (abs(leaves[index]) or 1.0)

        def at(k):
            moved = [x + k * h * (i == index) for i, x in enumerate(leaves)]
            return f(jax.tree.unflatten(structure, moved))

        return (8 * (at(1) - at(-1)) - at(2) + at(-2)) / (12 * h)

    return np.array([slope(index) for index in range(len(leaves))])
