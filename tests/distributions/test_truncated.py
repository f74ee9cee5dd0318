"""Truncated and shifted laws against SciPy, and in each solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrisk import aggregate, ruin, simulate
from jaxrisk import distributions as dist
from tests.strict import assert_close, assert_same

CLAIMS = dist.Exponential(mean=2.0)


def by_scipy(mu, sigma, lower, upper, by):
    """The logarithm of a truncated lognormal amount is a truncated normal one."""
    logs = stats.truncnorm(*(np.log([lower, upper]) - mu) / sigma, loc=mu, scale=sigma)
    x, top = 1.1 * lower, min(np.log(upper), np.log(lower) + 15 * sigma)

    def expected(f, start=lower):
        def integrand(y):
            return f(np.exp(y)) * logs.pdf(y)

        return integrate.quad(integrand, np.log(start), top, epsabs=0, epsrel=1e-12)[0]

    mean, excess = expected(lambda z: z), expected(lambda z: z - x, x)
    return np.array(
        [
            logs.sf(np.log(x)),
            logs.pdf(np.log(x)) / x,
            mean + by,
            expected(lambda z: (z - mean) ** 2),
            excess,
            mean - excess + by,
            np.exp(logs.ppf(0.9)) + by,
        ]
    )


def figures(p):
    mu, sigma, lower, upper, by = p
    kept = dist.Truncated(dist.LogNormal(mu=mu, sigma=sigma), lower=lower, upper=upper)
    law, x = dist.Shifted(kept, by=by), 1.1 * lower + by
    at_x = [law.survival(x), law.density(x)]
    means = [law.mean(), law.variance(), law.stop_loss(x), law.limited_mean(x)]
    return jnp.stack([*at_x, *means, law.quantile(0.9)])


def test_values_and_gradients_under_jit_and_vmap():
    # The last lower bound is passed with probability 1e-198.
    rows = np.array([[-1, 1.5, 1, np.inf, 2], [0.5, 1, 0.2, 6, -3], [1, 0.5, 9e6, np.inf, 1e6]])

    def with_slopes(p):
        values, pull_back = jax.vjp(figures, p)
        return values, jax.vmap(pull_back)(jnp.eye(values.size))[0]

    for p, values, slopes in zip(rows, *jax.jit(jax.vmap(with_slopes))(rows), strict=True):
        assert_close(values, by_scipy(*p), rtol=1e-9)
        sizes = np.where(np.isfinite(p), np.abs(p), 1.0)
        changes = [by_scipy(*(p + h)) - by_scipy(*(p - h)) for h in 1e-5 * np.diag(sizes)]
        scale = np.abs(values)[:, None]
        expected = np.transpose(changes) / 2e-5 / scale
        assert_close(slopes * sizes / scale, expected, rtol=1e-6, atol=1e-6)


def test_a_narrow_or_remote_law_keeps_its_variance():
    variance = jax.jit(lambda a, b: dist.Truncated(CLAIMS, lower=a, upper=b).variance())
    assert_close(variance(1000.0, np.inf), 4, rtol=1e-11)
    assert_close(variance(1000.0, 1000.5), stats.truncexpon(0.25, scale=2).var(), rtol=1e-10)


def test_higher_moments_of_a_centred_law():
    law = dist.Shifted(dist.Gamma(shape=400.0, scale=1.0), by=-400.0)
    assert_close(jax.jit(lambda: [law.moment(2), law.moment(3)])(), [400, 800], rtol=1e-10)


def test_atoms_on_the_bounds_are_kept():
    law = dist.Truncated(dist.Empirical([1.0, 2.0, 3.0, 7.0, 9.0]), lower=2.0, upper=8.0)
    assert_same(law.quantile([0, 0.3, 0.5, 1]), [2, 2, 3, 7])
    assert_close(law.mean(), 4, rtol=1e-14)


def test_a_bound_below_the_support_changes_nothing():
    def means(lower):
        laws = CLAIMS, dist.Shifted(CLAIMS, by=-0.1)
        return jnp.stack([dist.Truncated(law, lower=lower).mean() for law in laws])

    assert_close(jax.jvp(means, (-1e12,), (1.0,)), [[2, 1.9], [0, 0]], rtol=1e-14)
    assert_close(dist.Truncated(CLAIMS).mean(), 2, rtol=1e-14)


def test_an_infinite_mean_stays_infinite_unless_it_is_cut_off():
    heavy = dist.Pareto(shape=1.0, scale=1.0)
    assert dist.Truncated(heavy, lower=3.0).mean() == np.inf
    assert dist.Truncated(heavy, lower=3.0).variance() == np.inf
    assert dist.Shifted(heavy, by=-3.0).moment(2) == np.inf
    assert_close(dist.Truncated(heavy, upper=1.0).mean(), 2 * np.log(2) - 1, rtol=1e-13)


def test_draws_follow_a_bound_unless_it_moves_mass_across_a_gap():
    def average(lower, weight):
        parts = dist.Mixture([CLAIMS, dist.Shifted(CLAIMS, by=200.0)], weights=[1 - weight, weight])
        laws = [dist.Truncated(law, lower=lower) for law in (CLAIMS, parts)]
        return jnp.stack([law.sample(jax.random.key(0), 100).mean() for law in laws])

    assert_close(jax.jit(jax.jacfwd(average))(1.0, 0.5), [1, np.nan], rtol=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (dist.Truncated(CLAIMS, lower=3.0, upper=1.0), "lower is 3 and Truncated.upper is 1; give"),
        (dist.Truncated(CLAIMS, lower=np.nan, upper=1.0), "Truncated.lower is nan"),
        (dist.Truncated(CLAIMS, lower=-3.0, upper=-1.0), "from -3 to -1 with probability"),
        (dist.Truncated(CLAIMS, lower=1.0, upper=1 + 1e-12), "lost to rounding"),
        (dist.Truncated(CLAIMS, lower=1e4), "give bounds that hold more"),
        (dist.Truncated(CLAIMS, lower=[1.0, 2.0]), "jax.vmap"),
        (dist.Truncated(dist.Exponential(mean=-1.0), lower=1.0), "Truncated.law.mean is -1"),
        (dist.Shifted(CLAIMS, by=np.inf), "Shifted.by is inf"),
    ],
)
def test_mistakes_are_named(law, message):
    with pytest.raises(ValueError, match=message):
        law.mean()


# An exponential law has no memory, so both of these are 3 plus an exponential amount.
@pytest.mark.parametrize("law", [dist.Truncated(CLAIMS, lower=3.0), dist.Shifted(CLAIMS, by=3.0)])
class TestInSolvers:
    def test_ruin(self, law):
        # Below the least claim every claim ruins, so 1 - ψ(u) = (1 - ψ(0)) exp(u / premium).
        u, book = np.array([0.0, 2.0]), ruin.Surplus(premium=8.0, claim_rate=1.0, claims=law)
        assert_close(ruin.probability(book, u), 1 - 3 / 8 * np.exp(u / 8), atol=1e-7)

    def test_total_claims(self, law):
        x, n = 14.0, np.arange(1, 60)
        expected = stats.poisson.pmf(n, 2) @ stats.gamma.sf(x - 3 * n, n, scale=2)
        total = aggregate.CompoundPoisson(rate=2.0, claims=law)
        assert_close(total.survival(x), expected, atol=1e-6)

    def test_simulation(self, law):
        book = ruin.Surplus(premium=2.0, claim_rate=1.0, claims=law)
        found = simulate.ruin_probability(book, 0.0, horizon=1.0, paths=4000, seed=0)
        # The premium of one year pays for no claim.
        assert_close(found.value, 1 - np.exp(-1), atol=0.03)
