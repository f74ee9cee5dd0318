"""The units of the columns that a model file names: policies and scenarios."""

import pytest

from jaxrisk.io._model_files.opening import open_model
from jaxrisk.io._model_files.portfolio import Portfolio
from jaxrisk.io._model_files.studies import Vocabulary, read_studies

NUMBERS = ["interest.annual", "policy.term", "high_bp→dead", "sick_weeks→dead", "ill 50%→dead"]


def opened(folder, table, text):
    (folder / "table.csv").write_text(table, "utf-8")
    (folder / "model.toml").write_text("format = 1\n" + text, "utf-8")
    return open_model(folder / "model.toml")


def amounts(folder, header, keys):
    """For a cell of 3 and an empty one."""
    text = f"""policies.file = "table.csv"
    interest.annual = 0.03
    transitions = [{{ from = "a", to = "b", intensity = 0.01 }}]
    [policy]
    age = 40
    term = 10
    state = "a"
    benefits = [{{ kind = "annuity", state = "a", rate = {{ column = "{header}", {keys} }} }}]"""
    (group,) = Portfolio(opened(folder, f"id,{header}\n1,3\n2,\n", text)).groups
    return group.varying.policy.benefits[0].rate.tolist()


@pytest.mark.parametrize(
    ("header", "keys", "expected"),
    [
        ("Waiting (months)", 'default = 3, unit = "months"', [0.25, 0.25]),
        ("Waiting (months)", "default = 0", [0.25, 0]),
        ("Waiting (years)", "default = 2", [3, 2]),
        ("Rating (%)", 'default = 100, unit = "percent"', [0.03, 1]),
        ("Rating (%)", 'default = "100%", unit = "percent"', [0.03, 1]),
        ("Rating (%)", 'default = "100%"', [0.03, 1]),
        ("Sum (thousands)", "default = 2, times = 1000", [3000, 2000]),
        ("Sum (m)", "default = 2, times = 1e6", [3e6, 2e6]),
        ("Sick for (m)", 'default = 6, unit = "months"', [0.25, 0.5]),
    ],
)
def test_a_default_is_read_as_a_cell_is(tmp_path, header, keys, expected):
    assert amounts(tmp_path, header, keys) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("Waiting (months)", "default = 3", "default = 3 may or may not.*Set unit beside default"),
        ("Rating (%)", "default = 100", "Set unit beside default"),
        ("Rating (%)", "times = 2", "Set unit beside times"),
        ("Commission 1 %", "times = 2", "'1 %' may or may not.*Set unit beside times"),
        ("Commission 1%", "times = 2", "'1%' may or may not.*Set unit beside times"),
        ("Sick for (m)", "default = 0", "'m' may or may not.*Set unit"),
        ("BP loading", "default = 0", "'bp' may or may not.*Set unit"),
    ],
)
def test_a_column_of_policies_in_doubt_is_refused(tmp_path, header, keys, message):
    with pytest.raises(ValueError, match=message):
        amounts(tmp_path, header, keys)


def scenario(folder, header, keys=""):
    root = opened(
        folder, f"id,{header}\nup,3\n", f'[sweep.scenarios]\nfile = "table.csv"\nid = "id"\n{keys}'
    )
    return read_studies(root, Vocabulary(NUMBERS, [], []))["sweep"].scenarios[0, 1]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("high_bp->dead", 3),
        ("sick_weeks->dead", 3),
        ("ill 50%->dead", 3),
        ("sick_weeks->dead (%)", 0.03),
        ("annual (bp)", 0.0003),
        ("term (m)", 0.25),
    ],
)
def test_only_a_final_parenthesis_gives_a_scenario_its_unit(tmp_path, header, expected):
    assert scenario(tmp_path, header) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("header", ["annual %", "annual [‰]", "term (quarters)"])
def test_a_scenario_in_doubt_is_refused(tmp_path, header):
    with pytest.raises(ValueError, match=r"is not clear.*End the header with"):
        scenario(tmp_path, header)


def test_a_scenario_header_that_is_no_name_is_read_whole(tmp_path):
    assert scenario(tmp_path, "Yield %", 'columns.annual = "Yield %"') == 0.03


@pytest.mark.parametrize(("path", "name"), [("term", "Term"), ("annual", "Yield")])
def test_the_sex_in_a_scenario_header_is_no_unit(tmp_path, path, name):
    text = f'[sweep.scenarios]\nfile = "table.csv"\nid = "id"\ncolumns.{path} = "{name} (M)"'
    root = opened(tmp_path, f"id,{name} (M),{name} (F)\nup,3,4\n", text)
    assert read_studies(root, Vocabulary(NUMBERS, [], []))["sweep"].scenarios[0, 1] == 3
