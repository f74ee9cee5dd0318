"""A header's words are followed, refused or reported, and a table's ends are kept."""

import numpy as np
import pytest

from jaxrisk import io, life
from tests.strict import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Q = np.array([0.00045, 0.0005])
FORCE = -np.log1p(-Q)


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "file.csv").write_text(text, "utf-8")
        return tmp_path / "file.csv"

    return save


def by_age(header, figures):
    return f"age;{header}\n" + "".join(f"{60 + n};{x:.15f}\n" for n, x in enumerate(figures))


@pytest.mark.parametrize(
    ("headers", "figures"),
    [
        ("Mortality rate|Sterbewahrscheinlichkeit|Probability of dying|Male|1 - px", Q),
        ("survival probability|Probability of surviving|Überlebenswahrscheinlichkeit", 1 - Q),
        ("Probabilité de survie|Overlevingskans|Probabilità di sopravvivenza|1-qx|p(x)", 1 - Q),
        ("Survival (%)", 100 - 100 * Q),
        ("central death rate|Taux central de mortalité|Dødsintensitet|Male m(x)", FORCE),
        ("qx (o/oo)|qx 0/00|qx (°/oo)|qx in %o|qx (v.T.)|qx pour mille|qx je 1.000", 1000 * Q),
        ("qx (por mil)|qx pro Tausend|qx (promil)", 1000 * Q),
        ("qx (Prozent)|qx i procent|qx (pour cent)|qx (o/o)|qx v.H.", 100 * Q),
        ("Quotient de mortalité pour 100 000", 1e5 * Q),
        ("Überlebende|Survivants|Number surviving|Survival function", np.cumprod([0.9, *1 - Q])),
    ],
)
def test_the_words_of_a_life_table_are_followed(save, headers, figures):
    for header in headers.split("|"):
        table = io.read_life_table(save(by_age(header, figures)), decimal=".")
        assert_close(table.q, Q, rtol=1e-10, err_msg=header)


@pytest.mark.parametrize(
    "header", ["Life expectancy", "Lebenserwartung", "Espérance de vie", "Deaths", "Population"]
)
def test_other_columns_are_refused(save, header):
    with pytest.raises(ValueError, match=f"'{header}' holds neither"):
        io.read_life_table(save(by_age(header, [23.1, 22.3])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_age("Kuolemanvaara", Q), "'kuolemanvaara' is not understood. Set measure and unit"),
        (by_age("qx (tuhatta kohti)", Q), "'tuhatta kohti' is not understood. Set unit"),
        (by_age("Death rate", Q), "may be a central rate"),
        ("Survival probabilities\n" + by_age("Male", Q), "the title is"),
        ("Sterbetafel, je 100 000 Geborene\n" + by_age("qx", Q), "though the title gives a unit"),
        (by_age("qx", [0.4, 0.5]), "45% leave each year"),
    ],
)
def test_a_doubtful_reading_warns_until_it_is_confirmed(save, text, message):
    with pytest.warns(UserWarning, match=message):
        assumed = io.read_life_table(save(text))
    assert_close(io.read_life_table(save(text), measure="q", unit="fraction").q, assumed.q)


@pytest.mark.parametrize("version", ["MPv5 (May07)", "Methods Protocol: v6 (2017)"])
def test_titles_of_the_human_mortality_database(save, version):
    text = f"X, Death rates (period 1x1)  Last modified: 2011, {version}\n\nYear Age Female Male\n"
    text += "2009 108 0.4 0.5\n2009 109 0.6 0.7\n"
    assert_close(io.read_life_table(save(text), column="Male").q, -np.expm1([-0.5, -0.7]))
    with pytest.raises(ValueError, match="holds neither"):
        io.read_life_table(save(text.replace("Death rates", "Deaths")), column="Male")


def expectation(table, age):
    """Of life, with a constant force in each year and a last year that closes the table."""
    q = np.asarray(table.q)[np.asarray(table.ages) >= age]
    assert q[-1] == 1
    return np.sum(np.cumprod([1, *1 - q[:-2]]) * q[:-1] / -np.log1p(-q[:-1]))


@pytest.mark.parametrize("label", ["85+", "85 and over", "85 und mehr", "85 ans et plus", "≥85"])
@pytest.mark.parametrize(
    "text",
    [
        "age,mx\n80-84,0.08\n{},0.16\n",
        f"age,mx,qx\n80-84,0.08,{-np.expm1(-0.4)}\n{{}},0.16,1\n",
        f"age,qx,ex\n80-84,{-np.expm1(-0.4)},8.31\n{{}},1,6.25\n",
        f"age,lx,mx (‰)\n80,1,80\n{{}},{np.exp(-0.4)},160\n",
    ],
)
def test_an_open_group_lives_on_at_its_central_rate(save, text, label):
    table = io.read_life_table(save(text.format(label)), gaps="abridged")
    assert_close(expectation(table, 80), -np.expm1(-0.4) / 0.08 + np.exp(-0.4) / 0.16, rtol=1e-9)


def test_an_open_group_takes_the_central_rate_of_its_own_sex(save):
    path = save("age,male qx,male mx,female qx,female mx\n99,0.4,0.5,0.3,0.4\n100+,1,0.8,1,0.5\n")
    assert_close(expectation(io.read_life_table(path, column="female qx"), 100), 2, rtol=1e-9)


def test_an_open_group_with_no_rate_says_so(save):
    with pytest.warns(UserWarning, match=r"'85\+' has no central rate, so all die on reaching it"):
        assert io.read_life_table(save("age,qx\n84,0.1\n85+,1\n")).q.tolist() == [0.1, 1]


@pytest.mark.parametrize(("cells", "age"), [(",0.01,0.02", 60), ("0.01,0.02,", 62)])
def test_an_empty_end_is_named(save, cells, age):
    text = "age,qx\n" + "".join(f"{60 + n},{x}\n" for n, x in enumerate(cells.split(",")))
    with pytest.warns(UserWarning, match=f"no value at age {age}"):
        assert io.read_life_table(save(text)).q.tolist() == [0.01, 0.02]


@pytest.mark.parametrize(
    ("headers", "kind", "field", "expected"),
    [
        ("Fwd|Terminzins|Taux à terme|1y forward rate", life.ForwardCurve, "annual", 0.04),
        (
            "Zero rate continuously compounded|Zins (stetig)|Spot (cont.)",
            life.SpotCurve,
            "force",
            0.04,
        ),
        ("Instantaneous forward", life.ForwardCurve, "force", 0.04),
        ("Spot, compounded semi-annually", life.SpotCurve, "annual", 1.02**2 - 1),
        ("Zins (Prozent)|Rente i procent|Taux en pourcentage", life.SpotCurve, "annual", 0.0004),
        ("Zins (Basispunkte)", life.SpotCurve, "annual", 0.000004),
    ],
)
def test_the_words_of_a_curve_are_followed(save, headers, kind, field, expected):
    for header in headers.split("|"):
        curve = io.read_curve(save(f"Maturity;{header}\n1;0.04\n2;0.04\n"))
        assert isinstance(curve, kind)
        assert_close(getattr(curve, field), [expected] * 2, err_msg=header)


def test_settings_overrule_a_curves_header(save):
    path = save("Maturity,Fwd continuous\n1,0.04\n")
    curve = io.read_curve(path, rates="spot", compounding="annual")
    assert isinstance(curve, life.SpotCurve)
    assert_close(curve.annual, [0.04])


@pytest.mark.parametrize("header", ["Discount factor", "Par yield", "Swap rate"])
def test_what_is_no_spot_or_forward_rate_is_refused(save, header):
    with pytest.raises(ValueError, match=f"'{header}' holds"):
        io.read_curve(save(f"Maturity,{header}\n1,0.04\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Maturity,Korko\n1,0.04\n", "'korko' is not understood"),
        ("Maturity,Rate\n1,0.15\n", "about 15%"),
        ("Forward rates\nMaturity,Rate\n1,0.04\n", "the title is"),
    ],
)
def test_a_doubtful_curve_warns_until_it_is_confirmed(save, text, message):
    with pytest.warns(UserWarning, match=message):
        assumed = io.read_curve(save(text))
    given = io.read_curve(save(text), rates="spot", compounding="annual", unit="fraction")
    assert_close(given.annual, assumed.annual)


def test_a_policy_beyond_its_scale_is_refused_with_the_remedy(save):
    factor = io.read_improvement(save("age,rate\n70,2%\n"), base_year=2020)
    rates = life.Improved(life.LifeTable(ages=[70, 71], q=[0.1, 0.2]), factor=factor)
    basis = life.Basis({("a", "b"): rates}, interest=life.Interest(annual=0.0))
    policy = life.Policy(age=70, term=2, state="a", year=2020, benefits=[life.Annuity("a", 1)])
    with pytest.raises(ValueError, match=r"improvement has the ages 70 to 70.*beyond="):
        life.reserve(policy, basis)


@pytest.mark.parametrize(("beyond", "ends"), [("nearest", [0.98, 0.99]), ("zero", [1, 1])])
def test_ages_beyond_a_scale(save, beyond, ends):
    factor = io.read_improvement(save("age,rate\n70,2%\n71,1%\n"), base_year=2020, beyond=beyond)
    found = [factor(age, 2021.0) for age in (70.5, 71.5, 20.0, 72.0)]
    assert_close(found, [0.98, 0.99, *ends])
