"""Two classical ruin curves, and ruin within ten years with regimes and risky assets."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from _race import Job, Timed, Way, in_r, require, seconds
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.special import ndtr

from jaxrisk import distributions as dist
from jaxrisk import ruin

CAPITALS = np.arange(1.0, 101)
PHASES = np.array([[-3.0, 2, 0], [0, -2, 1], [0, 0, -0.5]])
INITIAL = np.array([0.6, 0.3, 0.1])


def largest_error(exact):
    return lambda found: np.max(np.abs(np.asarray(found) - exact))


def _panjer(step):
    """The middle of the two bounds, from ladder heights rounded down and up."""
    return in_r(f"""bound <- function(way) 1 - aggregateDist("recursive", model.freq = "geometric",
          model.sev = discretize(levlnorm(x, -0.5, 1), 0, 101, step = {step}, method = way),
          prob = 0.1 / 1.1, x.scale = {step}, maxit = 100 / {step} + 1)(1:100 + 1e-9)
        job <- function() suppressWarnings((bound("lower") + bound("upper")) / 2)""")


def _fft(log2):
    build = require("aggregate").build
    program = f"agg Book 1 claim sev {math.exp(-0.5)} * lognorm 1 fixed"
    book = build(program, log2=log2, bs=2.0 ** (10 - log2), normalize=False, padding=2)
    return np.interp(CAPITALS, *book.pollaczeck_khinchine(0.1)[0].reset_index().to_numpy().T)


def _renewal_equation(step):
    """1.1 ψ = π + S * ψ by the trapezoidal rule, whose error falls as the square of the step."""
    z = np.arange(round(CAPITALS[-1] / step) + 1) * step
    logs = np.log(np.maximum(z, 1e-300))
    tail = ndtr(-logs - 0.5)
    source = ndtr(0.5 - logs) - z * tail - step * tail / 2.2
    kernel = np.append(1.1 - step / 2, -step * tail[1:])
    source[0] = kernel[0] / 1.1
    return lfilter([1.0], kernel, source)[np.round(CAPITALS / step).astype(int)]


def _lognormal():
    coarse, middle, fine = map(_renewal_equation, [2**-6, 2**-7, 2**-8])
    exact = (64 * fine - 20 * middle + coarse) / 45
    book = ruin.Surplus(premium=1.1, claim_rate=1.0, claims=dist.LogNormal(mu=-0.5, sigma=1.0))
    ways = [
        Way("jaxrisk", lambda _: ruin.probability(book, CAPITALS)),
        Way("jaxrisk on its mesh", lambda _: ruin.probability(book, CAPITALS, elements=28)),
        Way("actuar, Panjer's bounds", _panjer, [2**-3, 2**-6, 2**-8], 1000),
        Way("aggregate, FFT", _fft, [16, 18, 20], 100),
    ]
    return Job("Ruin curve, lognormal claims, 100 points", 1e-8, largest_error(exact), ways)


def _phase_type():
    times, u = INITIAL @ np.linalg.inv(-PHASES), np.linspace(0, 50, 1000)
    ladder = times / 2.0
    exact = [ladder @ expm((PHASES - np.outer(PHASES.sum(1), ladder)) * x).sum(1) for x in u]
    claims = dist.PhaseType(initial=INITIAL, generator=PHASES)
    book, capitals = ruin.Surplus(premium=2.0, claim_rate=1.0, claims=claims), jnp.asarray(u)
    compiled = jax.jit(ruin.probability)
    code = f"""job <- function() ruin(claims = "phase-type", wait = "exponential",
        par.claims = list(prob = c{tuple(INITIAL.tolist())},
                          rates = matrix(c{tuple(PHASES.T.ravel().tolist())}, 3)),
        par.wait = list(rate = 1), premium.rate = 2)(seq(0, 50, length.out = 1000))"""
    ways = [
        Way("jaxrisk", lambda _: compiled(book, capitals)),
        Way("actuar, ruin", lambda _: in_r(code, 100), target=10),
    ]
    return Job("Ruin curve, phase-type claims, 1,000 points", 1e-8, largest_error(exact), ways)


def weather(regimes=2):
    books = [
        ruin.Surplus(
            premium=12.0,
            claim_rate=rate,
            claims=dist.Exponential(mean=1.0),
            investment=ruin.Growth(drift=0.05, volatility=0.15),
        )
        for rate in np.linspace(8.0, 14.0, regimes)
    ]
    return ruin.Regimes(books, generator=(1 - regimes * np.eye(regimes)) / (regimes - 1))


@functools.cache
def _simulator():
    @require("numba").njit(fastmath=True)
    def ruined(paths):
        """From event to event, with the exact index, and the premium's growth by a trapezoid."""
        np.random.seed(0)
        count = 0
        for _ in range(paths):
            time, reserve, is_stormy = 0.0, 20.0, np.random.random() < 0.5
            while reserve >= 0:
                rate = 15.0 if is_stormy else 9.0
                wait = np.random.exponential(1 / rate)
                if (time := time + wait) > 10:
                    break
                noise = 0.15 * math.sqrt(wait) * np.random.standard_normal()
                growth = math.exp((0.05 - 0.15**2 / 2) * wait + noise)
                reserve = reserve * growth + 12 * wait * (1 + growth) / 2
                if np.random.random() * rate < 1:
                    is_stormy = not is_stormy
                else:
                    reserve -= np.random.exponential(1.0)
            count += reserve < 0
        return count / paths

    return ruined


def _finite_time():
    model, paths = weather(), 200_000

    def simulated(_):
        """The time for a standard error of 1e-4 is scaled up from fewer paths."""
        found, took = seconds(lambda: _simulator()(paths))
        variance = found * (1 - found)
        assert abs(found - exact) < 4 * math.sqrt(variance / paths)
        return Timed(exact + 1e-4, took * variance / 1e-8 / paths)

    exact = float(ruin.probability(model, 20.0, 10.0, elements=56, steps=32, tolerance=1e-9))
    ways = [
        Way("jaxrisk", lambda _: ruin.probability(model, 20.0, 10.0)),
        Way("Compiled simulation (numba)", simulated, target=100),
    ]
    return Job("Ruin in ten years, regimes and investment", 1e-7, largest_error(exact), ways)


def jobs():
    for job in _lognormal, _phase_type, _finite_time:
        jax.clear_caches()
        yield job()
