"""Every solver and its gradient lower for two CUDA devices, with no host call. Nothing is run."""

import jax
import jax.numpy as jnp
import pytest

from jaxrisk import aggregate, calibrate, life, ruin, sensitivity, simulate
from jaxrisk import distributions as dist

pytestmark = pytest.mark.slow


def contract(x, **terms):
    table = life.LifeTable(ages=[40, 41], q=[0.1, 1.0])
    moves = {("well", "sick"): x, ("sick", "well"): 2.0, ("well", "dead"): table}
    policy = life.Policy(
        age=40.0,
        term=2.0,
        state="well",
        benefits=[life.Annuity("sick", 1.0, **terms)],
        premiums=[life.Annuity("well", 1.0, frequency=1)],
    )
    return policy, life.Basis(moves, life.Interest(force=0.03))


def book(x, **terms):
    return ruin.Surplus(premium=2.0, claim_rate=x, claims=dist.Exponential(mean=1.0), **terms)


def economy(x):
    return book(
        x, investment=ruin.Growth(drift=0.1, volatility=0.1, jump_rate=0.1, jump_factor=0.9)
    )


def tabled(x):
    table = life.LifeTable(ages=range(40, 60), q=jnp.full(20, x / 10))
    return life.Basis({("well", "sick"): table, ("sick", "dead"): 0.1}, life.Interest(force=0.03))


def regimes(x):
    return ruin.Regimes([book(x), book(2 * x)], generator=[[-1, 1], [1, -1]])


def total(x):
    return aggregate.CompoundPoisson(rate=x, claims=dist.Gamma(shape=2.0, scale=1.0))


def loss(x):
    return life.present_value(*contract(x))


SOLVERS = {
    "reserves": lambda x: life.reserve(*contract(x)) + life.premium(*contract(x)),
    "many numbers": lambda x: life.reserve(contract(1.0)[0], tabled(x)),
    "portfolio": lambda x: jax.vmap(lambda x: life.premium(*contract(x)))(jnp.full(300, x)),
    "options": lambda x: life.premium(*contract(life.ByReserve(lambda t, v: x * jnp.exp(-v)))),
    "curve": lambda x: life.reserve_curve(*contract(x))(1.0),
    "projections": lambda x: (
        life.probabilities(*contract(x), at=1.0),
        life.cash_flows(*contract(x), years=2),
    ),
    "duration": lambda x: life.reserve(*contract(x, waiting=0.5)),
    "moments": lambda x: life.percentile_premium(*contract(x), lives=1000, probability=0.9),
    "present value": lambda x: loss(x).tail_expectation(0.9),
    "classical ruin": lambda x: ruin.capital(book(x), target=0.01),
    "ruin ever": lambda x: ruin.premium(economy(x), 5.0, target=0.01),
    "ruin by a horizon": lambda x: ruin.expected_lifetime(regimes(x), 1.0, 2.0),
    "seasons and penalties": lambda x: ruin.gerber_shiu(
        book(lambda t: x + jnp.sin(t) ** 2), 1.0, 2.0, penalty=lambda before, deficit: deficit
    ),
    "exponents": lambda x: (
        ruin.lundberg_bound(regimes(x), 1.0, 2.0),
        ruin.finite_time_exponent(book(x), 1.0),
    ),
    "perpetuity": lambda x: ruin.Perpetuity(economy(x)).ruin_bounds(1.0),
    "aggregate": lambda x: total(x).tail_expectation(0.99),
    "simulation": lambda x: (
        simulate.ruin_probability(book(x), 1.0, 2.0, seed=0, paths=100).value,
        simulate.histories(*contract(x), seed=0, paths=100).mean().value,
    ),
    "calibration": lambda x: (
        calibrate.solve(lambda y: y * y - x, 1.0),
        calibrate.fit(lambda y: (y - x) ** 2, 1.0).value,
        sensitivity.interval(jnp.exp, x, covariance=[[1.0]]).upper,
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_and_its_gradient_lower(name):
    def summed(x):
        return sum(leaf.sum() for leaf in jax.tree.leaves(SOLVERS[name](x)))

    mesh, rows = jax.sharding.AbstractMesh((2,), ("rows",)), jax.sharding.PartitionSpec("rows")
    settings = {"mesh": mesh, "in_specs": rows, "out_specs": rows, "check_vma": False}
    spread = jax.shard_map(jax.vmap(jax.value_and_grad(summed)), **settings)
    shape = jax.ShapeDtypeStruct((4,), float, sharding=jax.sharding.NamedSharding(mesh, rows))
    exported = jax.export.export(jax.jit(spread), platforms=["cuda"])(shape)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(("platform", "is_whole"), [("cuda", True), ("cpu", False)])
def test_a_batch_stays_whole_on_a_gpu_and_goes_in_blocks_on_a_cpu(platform, is_whole):
    def reserve(age):
        policy = life.Policy(age=age, term=20, state="a", benefits=[life.Annuity("a", 1)])
        basis = life.Basis({("a", "d"): life.Gompertz(b=1e-4, c=1.1)}, life.Interest(force=0.03))
        return life.reserve(policy, basis)

    shape = jax.ShapeDtypeStruct((3000,), float)
    text = jax.export.export(jax.jit(jax.vmap(reserve)), platforms=[platform])(shape).mlir_module()
    assert ("tensor<1000xf64>" not in text) == is_whole
