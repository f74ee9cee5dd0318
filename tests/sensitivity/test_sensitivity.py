import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import life, ruin, sensitivity
from jaxrisk._parameters import Parameters
from tests.strict import assert_close, assert_same

DEATH = ("alive", "dead")
SURVIVAL = life.Policy(age=60.0, term=3.0, state="alive", benefits=[life.Endowment("alive", 1.0)])


def value(basis):
    return life.reserve(SURVIVAL, basis)


def test_names_elasticities_and_second_order():
    basis = life.Basis({DEATH: life.Makeham(a=0.01, b=0.02, c=1.0)}, life.Interest(force=0.03))
    found = sensitivity.table(
        value, basis, parameters=["*.a", "alive->dead.b", "interest"], second_order=True
    )
    exact = np.exp(-0.18)
    assert found.names == ("alive→dead.a", "alive→dead.b", "interest.force")
    assert_close(found.elasticities, [-0.03, -0.06, -0.09], rtol=1e-8)
    assert_close(found.hessian, np.full((3, 3), 9 * exact), rtol=1e-8)
    assert found["alive->dead.b"] == pytest.approx(-3 * exact, rel=1e-8)
    assert found.to_frame()["second_derivative"].to_list() == pytest.approx([9 * exact] * 3)
    assert "alive→dead.b" in str(found)


def test_each_age_of_a_table_that_closes():
    table = life.LifeTable(ages=[59, 60, 61, 62, 63], q=[0.05, 0.1, 0.2, 0.3, 1.0])
    found = sensitivity.table(
        value, life.Basis({DEATH: table}, life.Interest(force=0.0)), parameters="*.q"
    )
    assert found.names[1] == "alive→dead.q[60]"
    assert_close(found.derivatives, [0, -0.56, -0.63, -0.72, 0], atol=1e-9)


def test_a_ruin_model_and_a_result_with_several_entries():
    book = ruin.Surplus(premium=1.25, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    found = sensitivity.table(lambda book: ruin.probability(book, jnp.array([0.0, 5.0])), book)
    assert found.names == ("premium", "claim_rate", "claims.mean")
    assert_close(found.elasticities, [[-1, 1, 1], [-5, 5, 6]], rtol=1e-6)
    assert found.to_frame()["entry"].to_list() == [0, 0, 0, 1, 1, 1]


def test_probabilities_and_generators_keep_their_sums():
    law = dist.Discrete(values=[1.0, 5.0], probabilities=[0.75, 0.25])
    assert sensitivity.table(lambda law: law.mean(), law)["probabilities[0]"] == pytest.approx(-4)
    books = [ruin.Surplus(premium=1.0, investment=ruin.Growth(volatility=0.1))] * 2
    model = ruin.Regimes(books, generator=[[-1, 1], [2, -2]])
    found = sensitivity.table(lambda model: model.generator[0, 0], model)
    assert found["generator[0, 1]"] == -1
    assert "surpluses[1].investment.volatility" in found.names


def test_key_rates_of_annual_spot_rates():
    curve = life.SpotCurve(maturities=[1, 3, 10], annual=[0.01, 0.02, 0.03])
    found = jax.jit(lambda x: sensitivity.key_rates(value, x))(life.Basis({DEATH: 0.01}, curve))
    assert_close(found.durations, [0, 3 / 1.02, 0], atol=1e-9)
    assert found.duration == pytest.approx(3 / 1.02)
    assert found.convexity == pytest.approx(12 / 1.02**2)


def test_an_interval_follows_the_order_of_the_names():
    law, covariance = dist.Gamma(shape=2.0, scale=3.0), [[0.04, 0.01], [0.01, 0.09]]
    found = sensitivity.interval(
        lambda x: x.mean(), law, parameters=["scale", "shape"], covariance=covariance
    )
    error = np.sqrt(4 * 0.04 + 12 * 0.01 + 9 * 0.09)
    assert_close([found.standard_error, found.upper], [error, 6 + 1.959964 * error])


def test_solvency_stresses_against_closed_forms():
    moves = {"mortality": DEATH, "disability": ("alive", "sick"), "lapse": ("alive", "lapsed")}
    basis = life.Basis(
        dict(zip(moves.values(), [0.01, 0.02, 0.05], strict=True)), life.Interest(force=0.0)
    )
    named = sensitivity.solvency_ii(**{kind: [move] for kind, move in moves.items()}, t=0.5)
    named["interest"] = sensitivity.Stress(add={"interest.force": 0.01})
    found = sensitivity.stresses(lambda basis: life.reserve(SURVIVAL, basis, 0.5), basis, named)
    hazards = np.array([0.00375, -0.005, 0.02 * (0.35 + 0.375), 0.0625, -0.0625, 0.0015, 0.025])
    assert_close(found.stressed, np.exp(-0.2 - hazards), rtol=1e-9)
    assert_close(found.first_order, -np.exp(-0.2) * hazards, rtol=1e-8)
    assert found.to_frame()["stress"].to_list() == list(named)


def test_stresses_under_jit_and_vmap():
    named = {"up": sensitivity.Stress(scale={"mean": 1.5}, add={"mean": 1.0})}

    def changes(mean):
        return sensitivity.stresses(
            lambda x: x.variance(), dist.Exponential(mean=mean), named
        ).changes

    assert_close(jax.jit(jax.vmap(changes))(jnp.array([2.0, -1])), [[12], [np.nan]], nan_ok=True)


LAW = dist.Exponential(mean=1.0)


def mean(law):
    return law.mean()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sensitivity.table(mean, dist.Exponential(mean=-1.0)), "mean is -1"),
        (lambda: sensitivity.table(mean, LAW, parameters="maen"), "Did you mean 'mean'"),
        (lambda: sensitivity.table(lambda x: {"a": 1}, LAW), "result of f"),
        (lambda: sensitivity.interval(mean, LAW, covariance=[[-1.0]]), "negative variance"),
        (lambda: sensitivity.interval(mean, LAW, covariance=np.eye(2)), "each of mean"),
        (lambda: sensitivity.key_rates(mean, LAW), "need a Basis"),
        (lambda: sensitivity.solvency_ii(mortality=DEATH), "list of transitions"),
        (
            lambda: sensitivity.stresses(mean, LAW, {"low": sensitivity.Stress(add={"mean": -2})}),
            "stress 'low'.*mean is -1",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", [DEATH, "basis.alive->dead"])
def test_a_stress_finds_a_transition_at_any_depth(name):
    model = {"basis": life.Basis({DEATH: life.Gompertz(b=1e-4, c=1.1)}, life.Interest(force=0.0))}
    law = sensitivity.Stress(scale={name: 1.15}).apply(model)["basis"].intensities[DEATH]
    assert law(50.0) == pytest.approx(1.15e-4 * 1.1**50)


@pytest.mark.parametrize("name", ["basis.interest", "*.interest"])
def test_interest_means_the_rates_and_not_their_switching(name):
    chain = life.MarkovInterest(force=[0.01, 0.05], generator=[[-1, 1], [2, -2]], regime=0)
    model = {"basis": life.Basis({DEATH: 0.01}, chain)}
    found = sensitivity.Stress(scale={name: 2}, add={name: 0.01}).apply(model)["basis"].interest
    assert_close(found.force, [0.03, 0.11])
    assert_same(found.generator, chain.generator)
    faster = sensitivity.Stress(scale={f"{name}.generator": 2}).apply(model)["basis"].interest
    assert_same(faster.generator, 2 * chain.generator)
    assert "generator[0, 1]" in Parameters(chain).names
    assert Parameters(model["basis"], "interest").names == (
        "interest.force[0]",
        "interest.force[1]",
    )


class Step(eqx.Module):
    rate: float
    date: float

    def __call__(self, t):
        return jnp.where(t < self.date, self.rate, 0.0)


def test_interest_means_the_rate_that_a_function_gives():
    basis = life.Basis({DEATH: 0.0}, life.Interest(force=Step(0.02, 1.3)))
    stress = sensitivity.Stress(scale={"interest": 2}, add={"interest": 0.01})
    assert value(stress.apply(basis)) == pytest.approx(np.exp(-0.04 * 1.3 - 0.03), rel=1e-9)


def test_the_first_year_of_a_stress_moves_with_its_start():
    def survival(t):
        stress = sensitivity.solvency_ii(mortality=[DEATH], t=t)["catastrophe"]
        return value(stress.apply(life.Basis({DEATH: 0.0}, life.Interest(force=0.0))))

    assert jax.grad(survival)(2.5) == pytest.approx(0.0015 * np.exp(-0.00075), rel=1e-8)


def test_a_stress_of_one_age_in_a_table_that_closes():
    policy = life.Policy(
        age=60, term=9, state="alive", benefits=[life.Annuity("alive", 1, frequency=1)]
    )
    basis = life.Basis({DEATH: life.LifeTable(ages=[60, 61], q=[0.1, 1])}, life.Interest(force=0.0))
    named = {"one": sensitivity.Stress(add={"*.q[60]": 0.2})}
    found = sensitivity.stresses(lambda basis: life.reserve(policy, basis), basis, named)
    assert_close([found.changes, found.first_order], -0.2)


def test_whole_numbers_count_and_a_wrong_sum_is_not_mended():
    assert sensitivity.table(lambda x: x @ x, np.array([1, 2])).derivatives.tolist() == [2, 4]
    with pytest.raises(ValueError, match="probabilities"):
        sensitivity.table(mean, dist.Discrete(values=[1, 2], probabilities=[0.2, 0.3]))
