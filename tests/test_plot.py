import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxrisk import distributions as dist
from jaxrisk import life, plot, ruin, sensitivity, sweep
from tests.strict import assert_close

STATE = "_well $x^$"  # Matplotlib would hide this in a legend, or fail to typeset it.
BASIS = life.Basis({(STATE, "dead"): 0.02}, life.Interest(force=0.03))
POLICY = life.Policy(
    age=40,
    term=10,
    state=STATE,
    benefits=[life.Annuity(STATE, 3)],
    premiums=[life.Annuity(STATE, 1)],
)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")


def names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_reserves(ax):
    times, values = plot.reserves(POLICY, BASIS, ax=ax).lines[-1].get_data()
    assert_close(values, -40 * np.expm1(-0.05 * (10 - times)), atol=1e-8)
    assert names(ax) == [r"_well \$x^\$"]


def test_duration_surface(ax):
    cells = plot.duration_surface(POLICY, BASIS, STATE, ax=ax).collections[0].get_array()
    assert_close(cells[:, 0], -40 * np.expm1(-0.5))


def test_cash_flows(ax):
    benefits, premiums = plot.cash_flows(POLICY, BASIS, premium=2, ax=ax).containers
    alive = -np.diff(np.exp(-0.02 * np.arange(11))) / 0.02
    assert_close([benefits.datavalues, premiums.datavalues], [3 * alive, -2 * alive])


@pytest.mark.parametrize("law", [dist.Exponential(mean=1), dist.Pareto(shape=2, scale=1)])
def test_a_ruin_curve_has_a_bound_only_for_a_light_tail(ax, law):
    plot.ruin_curve(ruin.Surplus(premium=1.25, claim_rate=1, claims=law), [5.0, 0.0], ax=ax)
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_ydata()[0] == pytest.approx(0.8)
    assert names(ax) == ["Ruin", "Lundberg's bound"][: 1 + isinstance(law, dist.Exponential)]


def test_a_tornado_has_the_largest_on_top(ax):
    plot.tornado(sensitivity.table(lambda x: x["a"] * x["b"] ** -2, {"a": 100, "b": 1}), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert_close(ax.containers[0].datavalues, [1, -2])


def test_a_heat_map_masks_bad_scenarios(ax):
    found = sweep.run(lambda a, b: (a - b) ** 0.5, sweep.Grid(a=[4.0, 1.0, 9.0], b=[0.0, 3.0]))
    cells = plot.heat_map(found, ax=ax).collections[0].get_array()
    assert_close(cells.filled(-1), [[1, 2, 3], [-1, 1, 6**0.5]])
    with pytest.raises(ValueError, match="two axes"):
        plot.heat_map(sweep.run(lambda x: x, [1.0]), ax=ax)


def test_reserves_end_where_a_table_closes(ax):
    basis = life.Basis({(STATE, "dead"): life.LifeTable(ages=[40, 41], q=[0.1, 1])}, BASIS.interest)
    times = plot.reserves(POLICY, basis, ax=ax).lines[-1].get_xdata()
    assert times[times < 10].max() < 2
