"""What a model file says becomes the model that the same words make in Python."""

import equinox as eqx

from jaxrisk import distributions as dist
from jaxrisk import life
from jaxrisk.io._model_file import open_model
from jaxrisk.io._portfolio import Portfolio
from jaxrisk.io._ruin_model import RuinModel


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
    model = RuinModel(opened(tmp_path, text))
    sample = dist.Scaled(dist.Empirical([1, 3]), factor=1)
    phases = dist.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -2]])
    expected = dist.Mixture([dist.Layer(sample, limit=2), phases], weights=[0.25, 0.75])
    assert eqx.tree_equal(model.surplus.claims, expected)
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
