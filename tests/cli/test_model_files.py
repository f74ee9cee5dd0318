"""What a model file says becomes the model that the same words make in Python."""

import equinox as eqx
import pytest

from jaxrisk import distributions as dist
from jaxrisk import life, ruin
from jaxrisk.io._model_files.fitted import _experience
from jaxrisk.io._model_files.opening import open_model
from jaxrisk.io._model_files.portfolio import Portfolio
from jaxrisk.io._model_files.ruin import read_ruin
from jaxrisk.io._model_files.studies import Vocabulary, read_studies


def opened(folder, text):
    (folder / "model.toml").write_text("format = 1\n" + text)
    return open_model(folder / "model.toml")


def test_laws_nest(tmp_path):
    (tmp_path / "claims.csv").write_text("loss\n1\n3\n")
    text = """[surplus]
    premium = 9
    claim_rate = 1
    claims.kind = "mixture"
    claims.weights = [0.25, "75%"]
    claims.laws = [
        { kind = "layer", limit = 2, law = { file = "claims.csv" } },
        { kind = "phase_type", initial = [1, 0], generator = [[-1, 1], [0, -2]] },
    ]"""
    model = read_ruin(opened(tmp_path, text))
    sample = dist.Scaled(dist.Empirical([1, 3]), factor=1)
    phases = dist.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -2]])
    expected = dist.Mixture([dist.Layer(sample, limit=2), phases], weights=[0.25, 0.75])
    assert eqx.tree_equal(model.model.claims, expected)
    assert model.parameters["surplus.claims.laws[1].limit"] == 2


def test_columns_choose_products_states_and_frequencies(tmp_path):
    (tmp_path / "p.csv").write_text(
        "product,age,pension,sum,m,now,rating\nPension,30,500,,12,Sick,0\nterm,50,,900,,well,5\n"
    )
    text = """policies.file = "p.csv"
    interest = { kind = "spot", maturities = [1, 99], annual = [0.01, 0.02] }
    valuation = { t = 1, state = { column = "now" }, premium = 3 }
    [[transitions]]
    from = "well"
    to = "sick"
    intensity.kind = "shifted"
    intensity.years = { column = "rating" }
    intensity.intensity = { kind = "gompertz", b = 1e-4, c = 1.1 }
    [policy]
    age = { column = "age" }
    term = { column = "age", times = -1, plus = 65 }
    state = "well"
    benefits.column = "product"
    [[policy.benefits.cases.term]]
    kind = "insurance"
    source = "well"
    target = "sick"
    amount = { column = "sum" }
    [[policy.benefits.cases.pension]]
    kind = "annuity"
    state = ["well", "sick"]
    rate = { column = "pension" }
    frequency = { column = "m" }"""
    portfolio = Portfolio(opened(tmp_path, text))
    assert portfolio.accepted().all()
    pension, term = (group.case(0) for group in portfolio.groups)
    for case, age, state, rating, benefit in [
        (pension, 30, "sick", 0, life.Annuity(["well", "sick"], 500, frequency=12)),
        (term, 50, "well", 5, life.Insurance("well", "sick", 900)),
    ]:
        policy = life.Policy(age=age, term=65 - age, state="well", benefits=[benefit])
        basis = life.Basis(
            {("well", "sick"): life.Shifted(life.Gompertz(b=1e-4, c=1.1), years=rating)},
            life.SpotCurve(maturities=[1, 99], annual=[0.01, 0.02]),
        )
        assert eqx.tree_equal((case.policy, case.basis), (policy, basis))
        assert case.valuation.state == state


def test_columns_are_read_in_the_unit_of_their_header(tmp_path):
    (tmp_path / "p.csv").write_text("Rate (%),Term (months),m\n3.5,18,Continuous\n")
    text = """policies.file = "p.csv"
    interest.annual = { column = "rate" }
    transitions = [{ from = "a", to = "b", intensity = 0.01 }]
    [policy]
    age = { column = "rate", unit = "fraction", times = 10 }
    term = { column = "term" }
    state = "a"
    benefits = [{ kind = "annuity", state = "a", rate = 1, frequency = { column = "m" } }]"""
    case = Portfolio(opened(tmp_path, text)).groups[0].case(0)
    assert (case.policy.age, case.policy.term) == (35, 1.5)
    assert case.basis.interest.annual == pytest.approx(0.035, rel=1e-15)
    assert case.policy.benefits[0].frequency is None


def scenarios(folder, text):
    words = Vocabulary(["interest.annual", "annuity.stop"], [], [])
    return read_studies(opened(folder, f"[sweep]\n{text}"), words)["sweep"].scenarios


def test_scenarios_and_exposures_are_read_in_the_unit_of_their_header(tmp_path):
    path, text = tmp_path / "s.csv", 'scenarios.file = "s.csv"'
    path.write_text("annual (%),stop (months)\n2.5,6\n")
    assert scenarios(tmp_path, text).row(0) == pytest.approx((0.025, 0.5), rel=1e-15)
    path.write_text("annual (%),interest.annual\n2.5,0.03\n")
    with pytest.raises(ValueError, match="in two columns"):
        scenarios(tmp_path, text)
    path.write_text("age,events,exposure (days)\n40,1,730\n40.5,1,365\n")
    sheet, columns = _experience(path)
    assert columns.ravel() == pytest.approx([40, 1, 2], rel=1e-15)
    assert sheet.rejected()["reason"].to_list() == ["is not a whole age"]


def test_a_grid_tells_a_range_from_a_number_named_stop(tmp_path):
    assert scenarios(tmp_path, "grid.annual = { stop = 20 }")[:, 0].to_list() == [*range(21)]
    assert scenarios(tmp_path, "grid.annuity.stop = [5]").to_dicts() == [{"annuity.stop": 5}]


CLAIMS = 'claims = { kind = "exponential", mean = 2 }'
LAW = dist.Exponential(mean=2)
PLAIN = ruin.Surplus(premium=3, claim_rate=1, claims=LAW)
WRITTEN = f"{{ premium = 3, claim_rate = 1, {CLAIMS} }}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            """premium = 1
            volatility = 2
            investment = { drift = "5%", jump_rate = 0.1, jump_factor = 0.7 }
            inflation.volatility = 0.01
            correlation = 0.3
            shocks = [{ rate = 0.1, inflation = { kind = "exponential", mean = 2 } }]""",
            ruin.Surplus(
                premium=1,
                volatility=2,
                investment=ruin.Growth(drift=0.05, jump_rate=0.1, jump_factor=0.7),
                inflation=ruin.Growth(volatility=0.01),
                correlation=0.3,
                shocks=[ruin.Shock(rate=0.1, inflation=LAW)],
            ),
        ),
        (
            f'kind = "regimes"\ngenerator = [[-1, 1], [2, -2]]\nsurpluses = [{WRITTEN}, {WRITTEN}]',
            ruin.Regimes([PLAIN] * 2, generator=[[-1, 1], [2, -2]]),
        ),
        (f'kind = "by_count"\nsurpluses = [{WRITTEN}, {WRITTEN}]', ruin.ByCount([PLAIN] * 2)),
        (
            f'kind = "renewal"\nloading = 0.5\n{CLAIMS}\n{CLAIMS.replace("claims", "waits")}',
            ruin.Renewal(premium=1.5, waits=LAW, claims=LAW),
        ),
        (
            'kind = "cox"\nloading = 0.5\nstationary = true\n'
            + "\n".join(CLAIMS.replace("claims", x) for x in ("claims", "levels", "durations")),
            ruin.Cox(premium=6, claims=LAW, levels=LAW, durations=LAW, stationary=True),
        ),
    ],
    ids=["economy", "regimes", "by_count", "renewal", "cox"],
)
def test_every_surplus_model(tmp_path, text, expected):
    assert eqx.tree_equal(read_ruin(opened(tmp_path, f"[surplus]\n{text}")).model, expected)


def test_the_diagonal_of_a_generator_follows_its_row(tmp_path):
    text = f"""[surplus]
    kind = "regimes"
    generator = [[-1, 1], [2, -2]]
    surpluses = [{WRITTEN}, {WRITTEN}]"""
    model = read_ruin(opened(tmp_path, text)).model_with({"surplus.generator[1][2]": 5.0})
    assert model.generator.tolist() == [[-5, 5], [2, -2]]


def test_several_lives_an_exit_and_random_interest(tmp_path):
    text = """lives = { ann = 0.01, bob = [{ from = "alive", to = "dead", intensity = 0.02 }] }
    interest = { kind = "markov", force = [0.01, 0.05], generator = [[-1, 1], [1, -1]], regime = 0 }
    exit = { within = "any alive", amount = 7 }
    [policy]
    age = 60
    term = 30
    state = "ann alive, bob alive"
    benefits = [{ kind = "insurance", source = "all alive", target = "any dead", amount = 5 }]"""
    case = Portfolio(opened(tmp_path, text)).groups[0].case(0)
    couple = life.Lives(ann=0.01, bob=0.02)
    interest = life.MarkovInterest(force=[0.01, 0.05], generator=[[-1, 1], [1, -1]], regime=0)
    policy = life.Policy(age=60, term=30, state=couple.state(), benefits=[couple.first_death(5)])
    rule = life.Exit(within=couple.any_alive)
    expected = rule.apply(policy, life.Basis(couple.intensities, interest), 7)
    assert eqx.tree_equal((case.policy, case.basis), expected)


def test_fitted_numbers_count_from_one(tmp_path):
    (tmp_path / "claims.csv").write_text("loss\n1\n3\n")
    text = """[surplus]
    premium = 9
    claim_rate = 1
    claims.kind = "fitted"
    claims.file = "claims.csv"
    claims.parameters = ["laws[1]"]
    claims.law.kind = "mixture"
    claims.law.weights = [1, 0]
    claims.law.laws = [{ kind = "exponential", mean = 5 }, { kind = "exponential", mean = 5 }]"""
    found = read_ruin(opened(tmp_path, text))
    assert found.parameters["surplus.claims.laws[1].mean"] == pytest.approx(2)
    assert [float(law.mean()) for law in found.model.claims.laws] == pytest.approx([2, 5])
