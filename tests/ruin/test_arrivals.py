import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close

pytestmark = pytest.mark.slow

U = np.array([0.0, 5.0, 20.0])
CLAIMS = dist.Exponential(mean=1.0)


def with_exponential_claims(laplace, premium, u=U):
    """For any waits, ψ(u) = (1 - R) exp(-R u)."""
    root = optimize.brentq(lambda s: laplace(premium * s) - 1 + s, 1e-6, 1 - 1e-9, xtol=1e-15)
    return root, (1 - root) * np.exp(-root * u)


def gamma_waits(shape, premium, claims=CLAIMS):
    return ruin.Renewal(
        premium=premium, waits=dist.Gamma(shape=shape, scale=1 / shape), claims=claims
    )


def gamma_exact(shape, premium, u=U):
    return with_exponential_claims(lambda s: (1 + s / shape) ** -shape, premium, u)


@pytest.mark.parametrize(("shape", "premium"), [(0.2, 1.4), (2.0, 1.01), (50.0, 3.0)])
def test_gamma_waits(shape, premium):
    root, expected = gamma_exact(shape, premium)
    assert ruin.adjustment_coefficient(gamma_waits(shape, premium)) == pytest.approx(root, rel=1e-9)
    assert_close(ruin.probability(gamma_waits(shape, premium), U), expected, rtol=0, atol=1e-7)


def test_gradient_premium_and_tilt_with_gamma_waits():
    found = jax.grad(lambda x: ruin.probability(gamma_waits(*x), 5.0))((0.5, 1.4))
    assert_close(found, exact.differences(lambda x: gamma_exact(*x, 5.0)[1], (0.5, 1.4)), 1e-6)
    premium = float(ruin.premium(gamma_waits(0.5, 1.0), 20.0, target=0.01))
    assert gamma_exact(0.5, premium, 20.0)[1] == pytest.approx(0.01, rel=1e-5)
    root, other = gamma_exact(0.5, 1.4)[0], ruin.tilted(gamma_waits(0.5, 1.4))
    fall = 1 / (1 - root) / other.waits.mean() - 1.4
    assert ruin.critical_time(gamma_waits(0.5, 1.4), 1.0) == pytest.approx(
        1 / float(fall), rel=1e-9
    )


def erlangs(shapes, rates, weights):
    parts = [dist.PhaseType.erlang(shape=k, rate=r) for k, r in zip(shapes, rates, strict=True)]
    return dist.Mixture(parts, weights=weights)


def test_heavy_waits_with_phase_type_claims():
    """The maximum is phase-type, with ladder phases that solve a fixed point."""
    claims, waits = erlangs([1, 3], [2.0, 2.0], [0.5, 0.5]), stats.lomax(2.5, scale=1.5)
    initial, within = map(np.asarray, claims._phase_type())
    exits, ladder = -within.sum(axis=1), np.zeros(4)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    times = np.exp(20 * nodes - 6)
    weights = 20 * weights * times * waits.pdf(times)
    for _ in range(150):
        values, vectors = np.linalg.eig(within + np.outer(exits, ladder))
        laplace = weights @ np.exp(np.outer(1.5 * times, values))
        ladder = (initial @ vectors * laplace @ np.linalg.inv(vectors)).real
    expected = [ladder @ linalg.expm((within + np.outer(exits, ladder)) * u).sum(axis=1) for u in U]
    model = ruin.Renewal(premium=1.5, waits=dist.Pareto(shape=2.5, scale=1.5), claims=claims)
    assert_close(ruin.probability(model, U), expected, rtol=0, atol=1e-7)


def test_unequal_erlang_waits_at_a_one_percent_loading():
    waits = erlangs([1, 2], [2.0, 4 / 3], [0.5, 0.5])
    model = ruin.Renewal(premium=1.01, waits=waits, claims=CLAIMS)

    def laplace(s):
        return 0.5 / (1 + s / 2) + 0.5 / (1 + 0.75 * s) ** 2

    assert ruin.loading(model) == pytest.approx(0.01)
    assert_close(
        ruin.probability(model, 10 * U), with_exponential_claims(laplace, 1.01, 10 * U)[1], 0, 1e-7
    )

    def discounted(discount):
        root = optimize.newton(lambda s: laplace(1.01 * s + discount) - 1 + s, 1.0 + 0j, tol=1e-14)
        return (1 - root) * np.exp(-root * U)

    found = ruin.probability(model, U, 3.0, elements=16)
    assert_close(found, exact.by_horizon(discounted, 3.0), rtol=0, atol=1e-7)


def test_both_routes_agree_for_heavy_claims():
    claims = dist.Pareto(shape=1.5, scale=0.5)
    by_phases = ruin.Renewal(
        premium=1.3, waits=dist.PhaseType.erlang(shape=2, rate=2.0), claims=claims
    )
    found = ruin.probability(gamma_waits(2.0, 1.3, claims), U)
    assert_close(found, ruin.probability(by_phases, U), rtol=0, atol=1e-7)


def markov_cox(stationary=False, claims=CLAIMS):
    return ruin.Cox(
        premium=1.5,
        claims=claims,
        levels=dist.Discrete(values=[0.5, 2.0], probabilities=[0.4, 0.6]),
        durations=dist.Exponential(mean=1.0),
        duration_scale=lambda level: 1 / level,
        stationary=stationary,
    )


@pytest.mark.parametrize(("stationary", "start"), [(False, [0.4, 0.6]), (True, [8 / 11, 3 / 11])])
def test_markov_cox_is_a_regime_model(stationary, start):
    rates, generator = np.array([0.5, 2.0]), np.array([[-0.3, 0.3], [0.8, -0.8]])
    # Without diffusion, (ψ, E ψ(r - Z)) solves a linear ODE.
    system = np.block(
        [[(np.diag(rates) - generator) / 1.5, -np.diag(rates) / 1.5], [np.eye(2), -np.eye(2)]]
    )
    values, vectors = np.linalg.eig(system)
    decaying = np.argsort(values)[:2]
    weights = start @ vectors[:2, decaying] * np.linalg.solve(vectors[2:, decaying], [1, 1])
    model = markov_cox(stationary)
    assert_close(
        ruin.probability(model, U), weights @ np.exp(np.outer(values[decaying], U)), 0, 1e-8
    )
    assert ruin.adjustment_coefficient(model) == pytest.approx(-values[decaying[1]], rel=1e-10)
    assert ruin.loading(model) == pytest.approx(1.5 * 1.1 - 1)


def gamma_levels(premium=1.5, durations=None, claims=CLAIMS):
    durations = durations or dist.Discrete(values=[2.0], probabilities=[1.0])
    levels = dist.Gamma(shape=4.0, scale=0.25)
    return ruin.Cox(premium=premium, claims=claims, levels=levels, durations=durations)


def test_cox_exponents_with_continuous_levels():
    def cumulant(s, premium=1.5):
        return -2 * np.log(1 - 0.5 * s / (1 - s)) - premium * s

    def root(premium):
        return optimize.brentq(cumulant, 1e-3, 0.66, (premium,), xtol=1e-15)

    value, slope = jax.value_and_grad(lambda c: ruin.adjustment_coefficient(gamma_levels(c)))(1.5)
    assert value == pytest.approx(root(1.5), rel=1e-9)
    assert slope == pytest.approx(exact.differences(root, 1.5)[0], rel=1e-7)
    best = optimize.minimize_scalar(lambda s: cumulant(s) - s, bounds=(0, 0.66))
    assert ruin.finite_time_exponent(gamma_levels(), 1.0) == pytest.approx(-best.fun, rel=1e-8)


def test_subexponential_form_for_cox_arrivals():
    claims = dist.Pareto(shape=3.0, scale=2.0)
    integrated_tail = integrate.quad(stats.lomax(3, scale=2).sf, 50, np.inf)[0]
    found = ruin.subexponential_approximation(gamma_levels(claims=claims), 50.0)
    assert found == pytest.approx(integrated_tail / 0.5)
    with pytest.raises(ValueError, match="number of claims in a period has a heavy tail"):
        ruin.subexponential_approximation(gamma_levels(durations=CLAIMS, claims=claims), 50.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ruin.probability(gamma_waits(2.5, 1.2), U, 1.0), "phase-type waits"),
        (lambda: ruin.probability(gamma_waits(-1.0, 1.2), U), r"waits\.shape is -1"),
        (lambda: ruin.probability(gamma_waits(2.0, 1.2), U, regime=0), "no regimes"),
        (lambda: ruin.probability(gamma_levels(), U), "finite Markov chain"),
        (lambda: ruin.adjustment_coefficient(gamma_levels(durations=CLAIMS)), "too heavy"),
        (lambda: ruin.adjustment_coefficient(gamma_waits(2.0, 1.0)), "no positive loading"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
