"""Every hook of every law, against a reference that shares no code with it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxrisk import distributions as dist
from jaxrisk._core.checks import Status
from jaxrisk._core.functions import trace_functions
from tests.strict import assert_close

INF = np.inf


@dataclasses.dataclass
class Case:
    """A law, and what it should be: P(Z > x), P(Z <= x), and where these are not smooth."""

    law: dist.Law
    sf: Callable
    cdf: Callable | None = None
    breaks: tuple = ()
    index: float = INF
    bound: float = 0.0
    lower_index: float = INF
    lower_bound: float = INF

    def __post_init__(self):
        self.cdf = self.cdf or (lambda x: 1 - self.sf(x))

    def integral(self, f, low=-INF, high=INF):
        """By brute force: fine Gauss panels, graded toward zero and toward each break."""
        ladder = np.geomspace(1e-18, 1e100, 1200)
        near = np.outer(self.breaks, 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 50)).ravel())
        bulk = np.geomspace(1e-2, 1e3, 1500)
        cuts = np.concatenate([ladder, -ladder, bulk, -bulk, near.ravel(), self.breaks, [0]])
        cuts = np.unique(np.clip(cuts, low, high))
        nodes, weights = np.polynomial.legendre.leggauss(10)
        half = np.diff(cuts)[:, None] / 2
        return np.sum(half * weights * f(cuts[:-1, None] + half * (1 + nodes)))

    def expectation(self, slope, low=-INF, high=INF):
        """E g(Z) - g(0), for a g with this slope between `low` and `high` and none outside."""

        def integrand(x):
            mass = np.where(x > 0, self.sf(x), -self.cdf(x))
            return np.where(mass == 0, 0.0, slope(x) * mass)

        return self.integral(integrand, low, high)


def scipy_case(law, frozen, **known):
    return Case(law, frozen.sf, frozen.cdf, **known)


def atoms_case(law, values, weights):
    def sf(x):
        tails = np.append(np.cumsum(weights[np.argsort(values)][::-1])[::-1], 0)
        return tails[np.searchsorted(np.sort(values), x, side="right")]

    return Case(law, sf, lambda x: sf(-INF) - sf(x), tuple(values), bound=INF)


def scaled(case, factor):
    law, breaks = dist.Scaled(case.law, factor=factor), tuple(factor * b for b in case.breaks)
    if factor > 0:
        sf, cdf = (lambda x: case.sf(x / factor)), (lambda x: case.cdf(x / factor))
        return Case(law, sf, cdf, breaks, case.index, case.bound / factor)
    sf, cdf = (lambda x: case.cdf(x / factor)), (lambda x: case.sf(x / factor))
    return Case(law, sf, cdf, breaks, INF, INF, case.index, -case.bound / factor)


def layer(case, deductible, limit):
    def sf(x):
        return np.where(x < 0, 1.0, np.where(x < limit, case.sf(deductible + x), 0.0))

    law = dist.Layer(case.law, deductible=deductible, limit=limit)
    breaks = tuple(b - deductible for b in case.breaks)
    if limit == INF:
        return Case(law, sf, None, breaks, case.index, case.bound)
    return Case(law, sf, None, (*breaks, limit), bound=INF)


def retained(case, deductible, limit):
    def sf(x):
        return case.sf(np.where(x < deductible, x, x + limit))

    law = dist.Layer(case.law, deductible=deductible, limit=limit).retained()
    return Case(law, sf, None, (deductible,), *((INF, INF) if limit == INF else (case.index, 0)))


def mixture(cases, weights):
    return Case(
        dist.Mixture([case.law for case in cases], weights=weights),
        lambda x: sum(w * case.sf(x) for w, case in zip(weights, cases, strict=True)),
        lambda x: sum(w * case.cdf(x) for w, case in zip(weights, cases, strict=True)),
        tuple(itertools.chain(*(case.breaks for case in cases))),
        *(
            min(getattr(case, field) for w, case in zip(weights, cases, strict=True) if w)
            for field in ["index", "bound", "lower_index", "lower_bound"]
        ),
    )


def spliced(body, tail, threshold, probability):
    def sf(x):
        small = 1 - (1 - probability) * body.cdf(x) / body.cdf(threshold)
        return np.where(x < threshold, small, probability * tail.sf(x - threshold))

    law = dist.Spliced(body.law, tail.law, threshold=threshold, tail_probability=probability)
    return Case(law, sf, None, (threshold, *body.breaks), tail.index, tail.bound)


def shifted(case, by):
    law, breaks = dist.Shifted(case.law, by=by), tuple(b + by for b in (0.0, *case.breaks))
    sf, cdf = (lambda x: case.sf(x - by)), (lambda x: case.cdf(x - by))
    return dataclasses.replace(case, law=law, sf=sf, cdf=cdf, breaks=breaks)


def truncated(case, lower=None, upper=None):
    low, high = -1e300 if lower is None else lower, 1e300 if upper is None else upper
    low, high = max(low, -1e300), min(high, 1e300)
    before = np.nextafter(low, -INF)

    def between(a, b):
        return np.where(case.sf(a) < 0.5, case.sf(a) - case.sf(b), case.cdf(b) - case.cdf(a))

    def sf(x):
        return between(np.clip(x, before, high), high) / between(before, high)

    def cdf(x):
        return between(before, np.clip(x, before, high)) / between(before, high)

    law = dist.Truncated(case.law, lower=lower, upper=upper)
    breaks = tuple(b for b in (*case.breaks, low, high) if low <= b <= high and abs(b) < 1e300)
    top = (INF, INF) if high < 1e300 else (case.index, case.bound)
    bottom = (INF, INF) if low > -1e300 else (case.lower_index, case.lower_bound)
    return Case(law, sf, cdf, breaks, *top, *bottom)


def phase_type(initial, generator):
    rates, vectors = linalg.eig(generator)
    terms = (initial @ vectors) * linalg.solve(vectors, np.ones(len(initial)))

    def sf(x):
        return (np.exp(np.multiply.outer(np.maximum(x, 0), rates)) @ terms).real

    law = dist.PhaseType(initial=initial, generator=generator)
    return Case(law, sf, lambda x: sf(0.0) - sf(x), bound=-rates.real[terms != 0].max())


def gamma(shape, scale):
    law = dist.Gamma(shape=shape, scale=scale)
    return scipy_case(law, stats.gamma(shape, scale=scale), bound=1 / scale)


def weibull(shape):
    law, frozen = dist.Weibull(shape=shape, scale=2.0), stats.weibull_min(shape, scale=2)
    return scipy_case(law, frozen, bound=INF if shape > 1 else 0.0)


def lognormal(sigma):
    return scipy_case(dist.LogNormal(mu=0.5, sigma=sigma), stats.lognorm(sigma, scale=np.exp(0.5)))


def pareto(shape):
    return scipy_case(dist.Pareto(shape=shape, scale=2.0), stats.lomax(shape, scale=2), index=shape)


def generalised(shape):
    law, frozen = dist.GeneralisedPareto(shape=shape, scale=2.0), stats.genpareto(shape, scale=2)
    if shape < 0:
        return scipy_case(law, frozen, breaks=(-2 / shape,), bound=INF)
    return scipy_case(law, frozen, index=1 / shape if shape else INF, bound=0 if shape else 0.5)


def users(power, decay, start=1.0, kink=1e200, cap=1e200):
    """A Burr law, which may have an atom at zero, a kink, and an atom where it ends."""

    def sf(x, np=np):
        stretched = x + np.maximum(x - kink, 0.0)
        return np.where(x < cap, start * (1 + stretched**power) ** -decay, 0.0)

    known = {"index": power * decay} if cap == 1e200 else {"breaks": (kink, cap), "bound": INF}
    law = dist.FromSurvival(lambda x: sf(x, jnp))
    return Case(law, lambda x: np.where(x < 0, 1, sf(abs(x))), **known)


EXPONENTIAL = scipy_case(dist.Exponential(mean=2.0), stats.expon(scale=2), bound=0.5)
SAMPLE = np.random.default_rng(0).lognormal(size=41).round(1)
EMPIRICAL = atoms_case(dist.Empirical(SAMPLE), SAMPLE, np.full(41, 1 / 41))
VALUES, WEIGHTS = np.array([3.0, -1.0, 0.0, 3.0, 50.0]), np.array([0.1, 0.2, 0.35, 0.35, 0.0])
CYCLE = np.array([[-3.0, 2.9, 0.0], [0.0, -2.0, 2.0], [1.5, 0.0, -2.5]])
GAINS = mixture([scaled(EXPONENTIAL, -0.5), pareto(3.5)], [0.3, 0.7])
ERLANG = dist.PhaseType.erlang(shape=3, rate=2.0)

# Laws of one structure share one compilation, so further parameters cost little.
CASES = {
    "exponential": EXPONENTIAL,
    **{f"gamma {a}": gamma(a, 2 / max(a, 1)) for a in [0.01, 0.5, 1, 2.5, 7, 40, 1e4]},
    **{f"weibull {k}": weibull(k) for k in [0.3, 0.8, 2, 30]},
    **{f"lognormal {s}": lognormal(s) for s in [0.01, 1, 2.5]},
    **{f"pareto {a}": pareto(a) for a in [0.5, 1, 1.3, 2, 3.5, 60]},
    **{f"generalised {xi}": generalised(xi) for xi in [-2, -0.3, 0, 1e-3, 0.4]},
    "erlang": scipy_case(ERLANG, stats.gamma(3, scale=0.5), bound=2.0),
    "cycle": phase_type(np.array([0.2, 0.8, 0.0]), CYCLE),
    "stiff phases": phase_type(np.array([0.9, 0.1, 0.0]), -np.diag([100, 0.1, 0.01])),
    "discrete": atoms_case(dist.Discrete(values=VALUES, probabilities=WEIGHTS), VALUES, WEIGHTS),
    "empirical": EMPIRICAL,
    **{f"pareto {a} times {c}": scaled(pareto(a), c) for a, c in [(3.5, 0.3), (3.5, -2), (1, -1)]},
    "layer": layer(pareto(0.5), 1.0, 20.0),
    "layer from zero": layer(pareto(3.5), 0.0, 2.0),
    "remote layer": layer(pareto(3.5), 300.0, INF),
    "unlimited layer": layer(pareto(1.3), 1.0, INF),
    "retained": retained(pareto(3.5), 1.0, 4.0),
    "retained below": retained(pareto(0.5), 1.0, INF),
    "mixture": GAINS,
    "absent heavy part": mixture([scaled(EXPONENTIAL, 2.0), pareto(0.5)], [1.0, 0.0]),
    "spliced": spliced(weibull(2), generalised(0.3), 4.0, 0.1),
    "spliced low": spliced(weibull(0.5), generalised(0), 0.1, 0.6),
    **{f"pareto {a} plus {c}": shifted(pareto(a), c) for a, c in [(3.5, 4), (3.5, -1), (1, 0.5)]},
    "shifted sample": shifted(EMPIRICAL, -0.75),
    **{f"lognormal above {a}": truncated(lognormal(1), a) for a in [1.0, 2e4, 1e9]},
    **{f"exponential above {a}": truncated(EXPONENTIAL, a) for a in [0.0, 3.0, 140.0]},
    **{
        f"pareto {a} from {low} to {high}": truncated(pareto(a), low, high)
        for a, low, high in [(0.5, 1, 20), (3.5, 9e4, 2e5), (1.3, 1, INF), (0.5, -INF, 2.5)]
    },
    **{f"lognormal below {b}": truncated(lognormal(1), upper=b) for b in [1e-4, 7.0]},
    "gamma above": truncated(gamma(2.5, 0.8), 20.0),
    **{
        f"gains from {low} to {high}": truncated(GAINS, low, high)
        for low, high in [(-2, 5), (-INF, -1), (-INF, 4), (0.5, INF)]
    },
    "truncated sample": truncated(EMPIRICAL, 0.5, 2.0),
    "truncated layer": truncated(layer(pareto(1.3), 1.0, 20.0), 0.5, 20.0),
    "burr": users(2.0, 1.5),
    "singular burr": users(0.5, 5.0),
    "capped burr": users(2.0, 1.5, start=0.9, kink=1.0, cap=3.0),
}

POINTS = np.array([-30, -1.7, 0, 1e-6, 0.03, 0.77, 1.66, 2.01, 3, 6.5, 25, 150, 1e5, 1e300])
LEVELS = np.array([1e-6, 0.013, 0.31, 0.52, 0.93, 1 - 1e-9])
DRAWS = 2000


@jax.jit
def hooks(law, s):
    return {
        "ok": Status.of(law._checks("law")).ok,
        "tail": law._tail(POINTS),
        "head": law._head(POINTS),
        "atoms": law._atoms(),
        "knots": law._knots(),
        "kinks": law._kinks(),
        "size": law._size(),
        "ends": law._ends(),
        "moments": jnp.stack([law._moment(1), law._moment(2)]),
        "stop_loss": law._stop_loss(POINTS),
        "limited_mean": law._limited_mean(POINTS),
        "mgf": law._mgf_minus_one(s),
        "quadrature": law._quadrature(),
        "quantile": law._quantile(LEVELS),
        "sample": law._sample(jax.random.key(0), (DRAWS,)),
    }


def exponents(case):
    up, down = min(case.bound, 1.0), min(case.lower_bound, 1.0)
    return np.array([-0.7 * down, 0, 1e-9 * up, 0.8 * up, 1.01 * up + 1e-9])


@functools.cache
def computed(name):
    case = CASES[name]
    return jax.tree.map(np.asarray, hooks(trace_functions(case.law), exponents(case)))


pytestmark = [
    pytest.mark.parametrize("name", CASES),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


def test_tail_and_head_with_atoms_make_up_the_law(name):
    case, got = CASES[name], computed(name)
    values, weights = got["atoms"]
    above = values > POINTS[:, None]
    assert got["ok"]
    assert np.isfinite(values).all()
    assert_close(got["tail"] + above @ weights, case.sf(POINTS), rtol=2e-11, atol=1e-280)
    assert_close(got["head"] + ~above @ weights, case.cdf(POINTS), rtol=2e-11, atol=1e-15)
    assert case.law._continuous or not got["tail"].any()
    assert case.law._signed or case.cdf(-1e-300) == 0


def test_knots_integrate_the_tail(name):
    case, got = CASES[name], computed(name)
    assert np.isfinite(got["knots"]).all()
    assert set(got["kinks"]) <= {0, *got["knots"]}
    if not case.law._continuous:
        return
    for point in case.breaks:
        assert np.isclose(got["kinks"], point, rtol=1e-14).any()
    edges = np.unique(np.append(got["knots"], 0))
    assert case.sf(edges[-1]) < 1e-40 or edges[-1] > 1e15 * got["size"]

    def areas(count):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        half = np.diff(edges)[:, None] / 2
        x = edges[:-1, None] + half * (1 + nodes)
        return (half * np.where(x > 0, case.sf(x), case.cdf(x))) @ weights

    coarse, fine = areas(12), areas(60)
    assert np.abs(coarse - fine).sum() < 2e-13 * fine.sum()
    if case.bound < INF or not case.breaks:
        assert_close(coarse[edges[:-1] > 0], fine[edges[:-1] > 0], rtol=1e-9, atol=1e-40)


def test_moments_and_size(name):
    case, got = CASES[name], computed(name)
    for k, moment in enumerate(got["moments"], start=1):
        expected = case.expectation(lambda x, k=k: k * x ** (k - 1))
        expected = (
            INF if k >= case.index else (-1) ** k * INF if k >= case.lower_index else expected
        )
        assert_close(moment, expected, rtol=1e-11)
    assert 0 < got["size"] < INF
    if min(case.index, case.lower_index) >= 2:
        typical = case.expectation(np.sign) / (case.sf(0.0) + case.cdf(-1e-300))
        assert 0.4 < got["size"] / typical < 2.5


def test_stop_loss_and_limited_mean(name):
    case, got = CASES[name], computed(name)
    for i in [1, 2, 3, 6, 9, 10, 12]:
        x = POINTS[i]
        excess = case.integral(case.sf, low=x) if case.index > 1 else INF
        limited = min(x, 0) + case.expectation(np.ones_like, high=x)
        assert_close(got["stop_loss"][i], excess, rtol=1e-10, atol=1e-60)
        limited = limited if case.lower_index > 1 else -INF
        assert_close(got["limited_mean"][i], limited, rtol=1e-10, atol=1e-15)


def test_mgf_and_ends(name):
    case, got = CASES[name], computed(name)
    lower, upper = got["ends"]
    assert_close([upper.tail_index, upper.rate], [case.index, case.bound], rtol=1e-9)
    assert_close([lower.tail_index, lower.rate], [case.lower_index, case.lower_bound], rtol=1e-9)
    assert case.sf(upper.point) == 0 if upper.point < INF else case.sf(got["size"]) > 0
    for s, value in zip(exponents(case), got["mgf"], strict=True):
        expected = case.expectation(lambda x, s=s: s * np.exp(s * x)) if s else 0.0
        assert_close(value, expected if s < case.bound or s == 0 else INF, rtol=1e-10)


def test_quadrature(name):
    case, (nodes, weights) = CASES[name], computed(name)["quadrature"]
    assert_close(weights.sum(), 1, rtol=1e-13)
    expected = case.expectation(lambda x: (9 + x**2) ** -1.5 * 9)
    assert_close(weights @ (nodes / np.hypot(3, nodes)), expected, rtol=0, atol=2e-12)


def test_quantiles_and_draws(name):
    case, got = CASES[name], computed(name)
    step = 1e-9 * np.abs(got["quantile"]) + 1e-290
    assert np.all(case.sf(got["quantile"] + step) <= 1 - LEVELS + 2e-15)
    assert np.all(case.sf(got["quantile"] - step) >= 1 - LEVELS - 2e-15)
    x = got["quantile"] + step
    observed = np.mean(got["sample"] > x[:, None], axis=1)
    assert_close(observed, case.sf(x), atol=2 / np.sqrt(DRAWS))
