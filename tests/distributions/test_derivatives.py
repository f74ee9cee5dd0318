"""Derivatives in the parameters, against differences and closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxrisk import distributions as dist
from jaxrisk._core.functions import trace_functions
from jaxrisk.distributions._calculus.special import incomplete_gamma
from tests.strict import assert_close

POINTS = np.array([-1e300, -2, 0, 0.3, 2.2, 9, 1e3, 1e300])


def pareto(shape):
    return dist.Pareto(shape=shape, scale=1.0)


LAWS = {
    "weibull": (lambda a, b: dist.Weibull(shape=a, scale=b), [(0.3, 2), (3, 1e-3)]),
    "lognormal": (lambda a, b: dist.LogNormal(mu=a, sigma=b), [(0.3, 2), (0.7, 0.05)]),
    "generalised": (
        lambda a, b: dist.GeneralisedPareto(shape=a, scale=b),
        [(0, 2), (-0.3, 1), (-1.5, 2), (0.7, 1e-3)],
    ),
    "phase type": (
        lambda a, b: dist.PhaseType(initial=[a, 1 - a], generator=[[-2, b], [0, -1]]),
        [(0.3, 1), (1, 0)],
    ),
    "scaled": (lambda a, b: dist.Scaled(pareto(a), factor=b), [(3, -2), (1.5, 1e-3)]),
    "layer": (lambda a, b: dist.Layer(pareto(2.0), deductible=a, limit=b), [(0.2, 3), (1, np.inf)]),
    "retained": (lambda a, b: dist.Layer(pareto(a), deductible=1, limit=b).retained(), [(3, 2)]),
    "spliced": (
        lambda a, b: dist.Spliced(pareto(a), pareto(3.0), threshold=b, tail_probability=0.2),
        [(0.5, 4), (2, 0.1)],
    ),
    "shifted": (lambda a, b: dist.Shifted(pareto(a), by=b), [(3, 1), (0.5, -1)]),
    "truncated": (
        lambda a, b: dist.Truncated(pareto(2.0), lower=a, upper=b),
        [(0.2, 3), (1, np.inf), (-np.inf, 5)],
    ),
    "user's": (lambda a, b: dist.FromSurvival(lambda x: (1 + (x / a) ** 0.5) ** -b), [(1, 4.4)]),
}


@pytest.mark.parametrize("name", LAWS)
def test_tail_has_first_and_second_derivatives_everywhere(name):
    build, parameters = LAWS[name]

    def total(p):
        return trace_functions(build(*p))._tail(POINTS).sum()

    along = jax.jit(lambda p, step: jax.jvp(jax.value_and_grad(total), (p,), (step,)))
    for p in np.array(parameters, float):
        step = np.where(np.isfinite(p), np.where(p == 0, 1, p), 0) * np.array([0.7, -0.4])
        (_, gradient), (_, curvature) = along(p, step)
        ahead, behind = along(p + 1e-5 * step, step)[0], along(p - 1e-5 * step, step)[0]
        assert np.isfinite([gradient, curvature]).all()
        assert_close(gradient @ step, (ahead[0] - behind[0]) / 2e-5, rtol=1e-6, atol=1e-10)
        assert_close(curvature, (ahead[1] - behind[1]) / 2e-5, rtol=1e-6, atol=1e-9)


def test_incomplete_gamma_and_two_derivatives_in_its_shape():
    def slope(f):
        return lambda a, x: jax.jvp(lambda a: f(a, x), (a,), (1.0,))[1]

    def log_upper(a, x):
        return incomplete_gamma(a, x)[1]

    orders = jax.jit(lambda a, x: (incomplete_gamma(a, x), slope(slope(log_upper))(a, x)))
    rng = np.random.default_rng(1)
    with mpmath.workdps(40):
        for a in [0.01, 0.4, 1.0, 3.0, 6.6, 19.0, 21.0, 300.0, 1e4]:
            x = np.append(
                [1e-9, 0.99, 1.0, 6.5, a, a + 600], a * np.exp(rng.normal(size=2) / a**0.2)
            )
            (lower, log), curvature = orders(a, x)
            for i in np.flatnonzero(lower > 1e-200):

                def exact(a, x=x[i]):
                    return mpmath.log(mpmath.gammainc(a, x, regularized=True))

                expected = float(mpmath.gammainc(a, 0, x[i], regularized=True))
                assert_close(lower[i], expected, rtol=1e-11)
                assert_close(log[i], float(exact(a)), rtol=1e-13, atol=2e-12)
                expected = float(mpmath.diff(exact, a, 2, h=1e-12 * a))
                assert_close(curvature[i], expected, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("shapes", [[0.05, 0.3, 1, 2, 2.5, 4.7, 11.5, 20], [0.01, 2, 300]])
def test_a_gamma_law_on_many_points(shapes):
    shapes = np.array(shapes, float)
    x = np.concatenate([[-1, 0, 1e300], np.geomspace(1e-9, 1300, 400), 2 * shapes, [5 - 1e-9, 5]])

    def sides(shape, scale):
        law = dist.Gamma(shape=shape, scale=scale)
        return jnp.stack([law._tail(x), law._head(x)])

    def exact(shape, scale):
        frozen = stats.gamma(shape[:, None], scale=scale)
        return np.stack([frozen.sf(x), frozen.cdf(x)], axis=1)

    def over_shapes(f):
        return jax.jit(jax.vmap(f, (0, None)))(shapes, 2.0)

    assert_close(over_shapes(sides), exact(shapes, 2), rtol=2e-12, atol=1e-280)
    weights = np.cos(np.arange(2 * x.size)).reshape(2, -1)
    slopes = over_shapes(jax.grad(lambda *p: jnp.sum(weights * sides(*p)), (0, 1)))
    for slope, (a, b) in zip(slopes, 1e-5 * np.eye(2), strict=True):
        change = exact(shapes * (1 + a), 2 + b) - exact(shapes * (1 - a), 2 - b)
        expected = np.sum(weights * change, axis=(1, 2)) / (2 * (shapes * a + b))
        assert_close(slope, expected, rtol=1e-6, atol=1e-8)


def test_a_moving_limit_has_the_right_curvature():
    # The slope of E min(Z, l)² in l is 2 l P(Z > l).
    def second_moment(limit):
        return dist.Layer(dist.Exponential(mean=1.0), limit=limit)._moment(2)

    curvature = jax.jit(jax.jacfwd(jax.jacfwd(second_moment)))(3.0)
    assert_close(curvature, -4 * np.exp(-3), rtol=1e-11)


def test_a_jump_in_a_users_function_moves_its_atom():
    # E Z² is 4 cap² / 3. The branch that is not taken overflows near zero.
    def second_moment(cap):
        law = dist.FromSurvival(lambda x: jnp.where(x < cap, 1.0, (cap / x) ** 5 / 2))
        return trace_functions(law)._moment(2)

    assert_close(jax.jit(jax.grad(second_moment))(3.0), 8, rtol=1e-11)


def test_parameters_at_zero_have_their_one_sided_derivatives():
    claims = dist.Exponential(mean=2.0)

    def means(zero):
        values, weights = dist.Scaled(claims, factor=zero)._atoms()
        return [
            values @ weights,
            dist.Layer(claims, deductible=zero)._mean(),
            dist.Layer(claims, limit=zero)._mean(),
            dist.Layer(dist.Weibull(shape=1.0, scale=2.0), deductible=zero)._cdf(0.0),
            dist.Mixture([claims, pareto(3.0)], weights=[1 - zero, zero])._mean(),
        ]

    assert_close(jax.jit(jax.jacfwd(means))(0.0), [2, -1, 1, 0.5, -1.5], rtol=1e-12)


def average_draw(law):
    return law.sample(jax.random.key(0), 20_000).mean()


def test_draws_move_with_the_weights_of_parts_that_overlap():
    def average(weight, mu):
        laws = [dist.LogNormal(mu=0.0, sigma=0.2), dist.LogNormal(mu=mu, sigma=0.2)]
        return average_draw(dist.Mixture(laws, weights=[1 - weight, weight]))

    slopes = jax.jit(jax.grad(average, (0, 1)))
    near, far = np.exp(0.02 + np.array([0.3, 5.0]))
    assert_close(slopes(0.4, 0.3), [near - np.exp(0.02), 0.4 * near], rtol=0.03)
    assert_close(slopes(0.4, 5.0), [np.nan, 0.4 * far], rtol=0.03, nan_ok=True)
    assert np.isnan(slopes(0.0, 0.3)[0])


def two_atoms(p, top):
    return dist.Discrete(values=[1.0, top], probabilities=[1 - p, p])


def spliced(p, top):
    excess = dist.Exponential(mean=top)
    return dist.Spliced(dist.Empirical([1.0]), excess, threshold=2.0, tail_probability=p)


@pytest.mark.parametrize(
    ("build", "derivative", "by_top"),
    [
        (two_atoms, jax.jacrev, 0.5),
        (lambda *x: dist.Scaled(dist.Layer(two_atoms(*x)), factor=2.0), jax.jacfwd, 1.0),
        (spliced, jax.jacrev, 0.5),
    ],
)
def test_draws_do_not_follow_mass_across_a_gap(build, derivative, by_top):
    slopes = jax.jit(derivative(lambda *x: average_draw(build(*x)), (0, 1)))(0.5, 3.0)
    assert_close(slopes, [np.nan, by_top], rtol=0.03, nan_ok=True)


def test_draws_follow_a_users_function_unless_it_is_flat():
    def average(p, gap):
        def survival(x):
            return jnp.where(x < gap, p, p * jnp.exp(gap - x))

        return average_draw(dist.FromSurvival(survival))

    slope = jax.jit(jax.jacfwd(average))
    assert_close([slope(0.5, 0.0), slope(0.5, 2.0)], [1, np.nan], rtol=0.03, nan_ok=True)


def test_a_quantile_follows_its_atom_or_the_distribution_function():
    def quantiles(p):
        laws = [dist.Exponential(mean=p[0]), dist.Empirical([p[1]])]
        return dist.Mixture(laws, weights=[0.5, 0.5])._quantile(np.array([0.1, 0.5]))

    slopes = jax.jit(jax.jacrev(quantiles))(np.ones(2))
    assert_close(slopes, [[-np.log(0.8), 0], [0, 1]], rtol=1e-12)
