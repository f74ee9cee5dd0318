"""What a model file may plainly say, and the account of the files that it names."""

import pytest

from jaxrisk.cli._commands import _describe
from jaxrisk.io._model_files.opening import open_model
from jaxrisk.io._model_files.portfolio import Portfolio
from tests.strict import assert_close

MODEL = """format = 1
interest = { annual = 0.03 }
transitions = [{ from = "alive", to = "dead", intensity = 0.01 }]
[policy]
age = 60
term = 2
state = "alive"
benefits = [{ kind = "annuity", state = "alive", rate = 1 }]
"""


@pytest.fixture
def opened(tmp_path):
    def opened(text, **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content, "utf-8")
        (tmp_path / "model.toml").write_text(text, "utf-8")
        return Portfolio(open_model(tmp_path / "model.toml"))

    return opened


def test_a_status_of_one_state_is_a_state(opened):
    text = MODEL.replace(MODEL.splitlines()[2], "lives = { a = 0.01, b = 0.02 }")
    (group,) = opened(text.replace('"alive"', '"all alive"')).groups
    assert group.shared.policy.state == "a alive, b alive"
    with pytest.raises(ValueError, match="'any alive' is 3 states"):
        opened(text.replace('"alive"', '"any alive"'))


def test_the_years_between_two_dates_need_no_policies(opened):
    span = "age = { years_from = 1960-05-17, years_to = 2020-05-17, plus = 1 }"
    assert_close(opened(MODEL.replace("age = 60", span)).groups[0].shared.policy.age, 61)
    with pytest.raises(ValueError, match="a column cannot be used here"):
        opened(MODEL.replace("age = 60", span.replace("1960-05-17", '"Born"')))


@pytest.mark.parametrize("path", [r"C:\Users\me\q.csv", r"data\table.csv", r"data\new\rates.csv"])
def test_a_windows_path_in_double_quotes_gets_a_hint(opened, path):
    with pytest.raises(ValueError, match="single quotes"):
        opened(MODEL.replace("0.01", f'{{ file = "{path}" }}'))


def test_a_short_scale_names_its_setting(opened, recwarn):
    files = {"q": "age,qx\n60,0.01\n61,0.02\n", "s": "age,rate\n60,1%\n"}
    scale = 'factor = { file = "s.csv", base_year = 2020 }'
    text = MODEL.replace("0.01", f'{{ kind = "improved", intensity.file = "q.csv", {scale} }}')
    opened(text.replace("2020", '2020, beyond = "zero"'), **files)
    assert not recwarn.list
    with pytest.warns(UserWarning, match='ages 60 to 60, and the table 60 to 61.*beyond = "'):
        opened(text, **files)


def test_the_account_says_how_each_file_was_read(opened):
    text = MODEL.replace("0.01", '{ file = "q.csv" }').replace("annual = 0.03", 'file = "c.csv"')
    text = text.replace("term = 2", 'term = { column = "Term" }') + '[policies]\nfile = "p.csv"'
    with pytest.warns(UserWarning, match="left out"):
        book = opened(
            text,
            q="age;mx (‰)\n60;4,5\n61;5\n",
            c="term,Fwd\n1,2%\n2,3%\n",
            p="id,Term (months)\nP1,12\nP2,24\nAll,36\n",
        )
    account = "\n".join(_describe(book.context))
    for part in [
        "p.csv: 2 rows; 'Term (months)' in months",
        "p.csv, line 4: left out as a row of totals",
        "q.csv: 'mx (‰)' as forces or central rates, at ages 60 to 61; decimal commas",
        "c.csv: 'Fwd' as forward rates, compounded annually, from 2.0000% at 1",
    ]:
        assert part in account
