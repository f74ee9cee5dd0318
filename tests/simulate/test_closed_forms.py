"""The simulation against results that owe nothing to the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin, simulate
from tests.strict import assert_close, assert_same

pytestmark = pytest.mark.slow

U = np.array([0.0, 1.0, 3.0])
PATHS = 16_384


def book(premium=1.5, rate=1.0, mean=1.0, volatility=0.0, drift=0.0, risk=0.0):
    """One structure, so one compilation."""
    return ruin.Surplus(
        premium=premium,
        claim_rate=rate,
        claims=dist.Exponential(mean=mean),
        volatility=volatility,
        investment=ruin.Growth(drift=drift, volatility=risk),
    )


def agrees(found, exact):
    np.testing.assert_array_less(np.abs(found.value - exact), 4 * found.standard_error + 1e-9)


def brownian_ruin(u, drift, variance, t):
    spread = np.sqrt(variance * t)
    mirror = np.exp(-2 * drift * u / variance) * stats.norm.cdf((drift * t - u) / spread)
    return stats.norm.cdf((-u - drift * t) / spread) + mirror


def test_classical_ruin_and_its_standard_error():
    found, exact = (
        simulate.ruin_probability(book(3.0), U, 15.0, seed=0, paths=PATHS),
        np.exp(-2 * U / 3) / 3,
    )
    agrees(found, exact)
    binomial = np.sqrt(found.value * (1 - found.value) / (PATHS - 1))
    assert_close(found.standard_error, binomial, rtol=1e-10)


@pytest.mark.quick
def test_discounted_deficit():
    premium, discount = 3.0, 0.3
    decay = -np.roots([premium, premium - 1 - discount, -discount]).min()
    found = simulate.gerber_shiu(
        book(premium), U, 10.0, seed=1, paths=PATHS, discount=discount, penalty=lambda x, y: y**2
    )
    agrees(found, 2 * (1 - decay) * np.exp(-decay * U))


def test_interest_gives_segerdahls_formula():
    premium, force = 1.2, 0.4
    shape, start = 1 / force, premium / force
    atom = start**shape * np.exp(-start) / special.gamma(shape + 1)
    exact = special.gammaincc(shape, start + U) / (special.gammaincc(shape, start) + atom)
    agrees(
        simulate.ruin_probability(book(premium, drift=force), U, 15.0, seed=2, paths=PATHS), exact
    )


@pytest.mark.parametrize("drift", [-0.7, 0.0, 0.4])
def test_brownian_motion_and_its_ruin_time_are_exact_in_one_step(drift):
    model = book(drift, rate=0.0, volatility=1.5)
    settings = {"seed": 3, "paths": 200_000, "max_steps": 1}
    exact = brownian_ruin(U, drift, 2.25, 4.0)
    early = integrate.quad_vec(lambda t: brownian_ruin(U, drift, 2.25, t), 0, 4)[0]
    square = integrate.quad_vec(lambda t: 2 * t * brownian_ruin(U, drift, 2.25, t), 0, 4)[0]
    agrees(simulate.ruin_probability(model, U, 4.0, **settings), exact)
    agrees(simulate.ruin_probability(model, U, 4.0, cause="claim", **settings), 0.0)
    agrees(simulate.expected_lifetime(model, U, 4.0, **settings), 4 - early)
    agrees(simulate.time_moment(model, U, 4.0, k=2, **settings), 16 * exact - square)


@pytest.mark.parametrize("force", [0.2, -0.3])
def test_run_off_with_interest_ends_at_the_exact_time(force):
    found = simulate.expected_lifetime(book(-1.0, 0.0, drift=force), U, 9.0, seed=0, paths=2)
    assert_close(found.value, -np.log1p(-force * U) / force, rtol=1e-13)


def test_diffusion_with_interest():
    model = book(0.2, rate=0.0, volatility=1.5, drift=0.5)
    exact = stats.norm.sf((U + 0.4) / 1.5) / stats.norm.sf(0.4 / 1.5)
    agrees(simulate.ruin_probability(model, U, 6.0, seed=4, paths=PATHS // 2, step=0.1), exact)


def test_risky_run_off_gives_dufresnes_perpetuity():
    model = book(-1.0, rate=0.0, drift=0.75, risk=0.7)
    exact = stats.invgamma.sf(U, 1.5 / 0.49 - 1, scale=2 / 0.49)
    agrees(simulate.ruin_probability(model, U, 20.0, seed=5, paths=PATHS // 2, step=0.3), exact)


def test_a_premium_that_jumps_in_time_is_followed_exactly():
    model = ruin.Surplus(premium=lambda t, r: jnp.where(t < 0.37, 1.0, -2.0))
    found = simulate.paths(model, 1.0, [0.2, 1.0, 2.0], seed=0, paths=1, step=1.0)
    assert_close(found.reserves, [[1.2, 0.11, 0.0]], atol=1e-12)
    assert_close(found.ruin_times, 1.055, rtol=1e-12)


def test_the_step_has_second_order():
    model = ruin.Surplus(premium=lambda t, r: jnp.cos(t) * (r + 1))
    ends = [simulate.paths(model, 1.0, [1.0], seed=0, step=h).reserves[0, 0] for h in (0.1, 0.05)]
    coarse, fine = np.array(ends) - (2 * np.exp(np.sin(1.0)) - 1)
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_a_volatility_that_depends_on_the_reserve():
    # R + 1 is a geometric Brownian motion.
    model = ruin.Surplus(premium=lambda t, r: 0.1 * (r + 1), volatility=lambda t, r: 0.6 * (r + 1))
    exact = brownian_ruin(np.log1p(U), 0.1 - 0.18, 0.36, 3.0)
    agrees(simulate.ruin_probability(model, U, 3.0, seed=6, paths=PATHS, step=0.15), exact)


def test_paths_follow_the_regimes_and_count_the_claims():
    # Samples this large are not copied to each path, and the third regime has no claims at all.
    sizes = np.linspace(0.5, 1.5, 101)
    regimes = [
        ruin.Surplus(premium=0.0, claim_rate=rate, claims=dist.Empirical(scale * sizes))
        for rate, scale in ((1.0, 1.0), (3.0, 2.0))
    ]
    generator = np.array([[-1.0, 0.6, 0.4], [2.0, -2.0, 0.0], [0.5, 0.5, -1.0]])
    model = ruin.Regimes([regimes[0], ruin.Surplus(premium=1.0), regimes[1]], generator=generator)
    found = simulate.paths(model, 500.0, [0.0, 2.0], 1, seed=7, paths=20_000)

    def law(t):
        return np.asarray(jax.scipy.linalg.expm(generator * t))[1]

    spent = integrate.fixed_quad(lambda ts: np.stack([law(t) for t in ts], 1), 0, 2, n=12)[0]
    for sample, exact in (
        (found.regimes[:, 1] == 2, law(2.0)[2]),
        (found.claim_counts[:, 1], spent @ [1, 0, 3]),
        (found.reserves[:, 1], 500 + spent @ [-1, 1, -6]),
    ):
        assert abs(sample.mean() - exact) < 4 * stats.sem(np.asarray(sample, float))
    assert (found.regimes[:, 0] == 1).all()
    assert np.isinf(found.ruin_times).all()


def test_jumps_of_the_economy_move_the_mean():
    model = ruin.Surplus(
        premium=0.0,
        investment=ruin.Growth(jump_rate=1.0, jump_factor=0.8),
        inflation=ruin.Growth(jump_rate=0.5, jump_factor=0.5),
        shocks=[ruin.Shock(rate=0.4, investment=0.6, inflation=1.2)],
    )
    ends = np.asarray(simulate.paths(model, 1.0, [1.0], seed=0, paths=20_000).reserves[:, 0])
    assert abs(ends.mean() - np.exp(-0.2 + 0.5 - 0.2)) < 4 * stats.sem(ends)


def test_seeds_chunks_and_units():
    def run(model=None, u=U, horizon=3.0, **settings):
        model = book(volatility=0.5, drift=0.1) if model is None else model
        return simulate.ruin_probability(model, u, horizon, paths=3001, **settings).value

    first = run(seed=8)
    assert_same(run(seed=jax.random.key(8)), first)
    assert_same(run(seed=jax.random.PRNGKey(8)), first)
    assert (run(seed=9) != first).any()
    assert_close(run(seed=8, chunk_size=700), first, rtol=1e-13)
    monthly = book(1.5e6 / 12, 1 / 12, 1e6, 0.5e6 / 12**0.5, 0.1 / 12)
    assert_close(run(monthly, 1e6 * U, 36.0, seed=8), first, rtol=1e-13)


def test_no_time_and_negative_capital():
    found = simulate.ruin_probability(book(), [-1.0, 0.0, 1.0], 0.0, seed=0, paths=10)
    assert_same(found.value, [1, 0, 0])


def test_under_transformations_a_failure_is_nan_and_so_is_a_gradient():
    def estimate(rate):
        return simulate.ruin_probability(
            book(rate=rate), 1e4, 1.0, seed=0, paths=50, max_steps=100
        ).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([1.0, 1e3, -1.0]))
    assert_same(values, [0.0, np.nan, np.nan], nan_ok=True)
    assert np.isnan(slopes).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_steps": 3}, "used all its 3 steps.*Raise max_steps"),
        ({"horizon": None}, "give a horizon"),
        ({"horizon": np.inf}, "horizon is inf"),
        ({"model": book(rate=-1.0)}, "claim_rate is -1"),
        ({"model": "book"}, "model must be"),
        ({"u": [0.0, np.nan, 1.0]}, "u is nan"),
        ({"u": [0.0, -1.0, 1.0], "cause": "claim"}, "u is -1"),
        ({"step": 0.0}, "step is 0"),
        ({"paths": 1}, "paths is 1"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"cause": "luck"}, "cause is 'luck'"),
    ],
)
def test_bad_requests(change, message):
    request = {"model": book(), "u": U, "horizon": 5.0, "seed": 0, "paths": 100}
    with pytest.raises(ValueError, match=message):
        simulate.ruin_probability(**request | change)


def test_bad_paths():
    model = ruin.Surplus(premium=lambda t, r: -jnp.sqrt(r - 0.5) - 1)
    with pytest.raises(ValueError, match="reserve became nan"):
        simulate.paths(model, 1.0, [1.0, 2.0], seed=0)
    with pytest.raises(ValueError, match="times has 1 out of place"):
        simulate.paths(model, 1.0, [2.0, 1.0], seed=0)


def test_a_truncated_claim_count_is_refused_where_it_matters():
    def model(growth):
        return ruin.ByCount(lambda n: book(rate=1 + growth * n), max_count=2)

    found = simulate.ruin_probability(model(0.0), U, 3.0, seed=0, paths=2000)
    plain = simulate.ruin_probability(book(), U, 3.0, seed=0, paths=2000)
    assert_close(found.value, plain.value)
    with pytest.raises(ValueError, match="Raise max_count"):
        simulate.ruin_probability(model(1.0), U, 3.0, seed=0, paths=2000)
