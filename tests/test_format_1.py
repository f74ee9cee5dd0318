"""Model files and results of format 1, which every release must open. Never change these files."""

from pathlib import Path

import polars as pl
import pytest

from jaxrisk import io
from jaxrisk.cli import main
from jaxrisk.io._model_files import portfolio
from jaxrisk.io._tables.dates import years_between
from tests.strict import assert_close

SAVED = Path(__file__).with_name("format_1")


def assert_alike(found, saved, rtol):
    assert found.schema == saved.schema
    assert found.select(pl.exclude(pl.Float64)).equals(saved.select(pl.exclude(pl.Float64)))
    assert_close(*(x.select(pl.col(pl.Float64)).to_numpy() for x in (found, saved)), rtol=rtol)


@pytest.mark.parametrize(
    "model", sorted(SAVED.rglob("*.toml")), ids=lambda path: str(path.relative_to(SAVED))
)
def test_a_model_file_opens(model):
    assert main(["check", str(model)]) == 0


@pytest.mark.quick
def test_a_model_file_gives_its_saved_results(tmp_path, monkeypatch):
    # The saved results count days between dates, which misses two premiums due on 1 January.
    monkeypatch.setattr(portfolio, "contract_years", years_between)
    assert main(["run", str(SAVED / "life.toml"), "-o", str(tmp_path)]) == 0
    found = io.read_results(tmp_path)
    for name, saved in io.read_results(SAVED / "csv").items():
        saved = saved.drop("reserve_error", strict=False)
        assert_alike(found[name].select(saved.columns), saved, rtol=1e-7)


def test_the_calendar_adds_the_premiums_due_on_new_years_day(tmp_path):
    assert main(["run", str(SAVED / "life.toml"), "-o", str(tmp_path)]) == 0
    found, saved = (io.read_results(x)["valuation"] for x in (tmp_path, SAVED / "csv"))
    instalments = (saved["reserve"] - found["reserve"]) / (saved["premium"] / 12)
    assert_close(instalments, [1, 0, 1], atol=1 / 31)  # Within a day's premium.


@pytest.mark.parametrize("kind", ["csv", "json", "parquet", "xlsx"])
def test_results_open_whole(kind):
    tables = io.read_results(SAVED / kind)
    assert list(tables) == ["valuation", "totals", "sensitivities"]
    assert tables["valuation"]["id"].to_list() == ["007", "=1+1", "'-Åse"]
    for name, table in io.read_results(SAVED / "csv").items():
        assert_alike(tables[name], table, rtol=1e-14)


def test_a_later_format_or_a_cut_table_is_refused(tmp_path):
    for path in (SAVED / "csv").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    table, manifest = tmp_path / "valuation.csv", tmp_path / "run.json"
    table.write_bytes(b"".join(table.read_bytes().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match="has 2 rows, not 3"):
        io.read_results(tmp_path)
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(ValueError, match="format is 99"):
        io.read_results(tmp_path)
