import hashlib
import json
import tempfile
import zipfile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxrisk.io import read_results
from jaxrisk.io._results import read, write
from jaxrisk.io._results.write import Table, write_results

IDS = ["007", "=1+1", "{=1+1}", "Zoë"]
TABLE = Table(pl.DataFrame({"id": IDS, "reserve": [-1.5, 0.1, 1e-12, 3e9]}), {"reserve": "EUR"})


@pytest.fixture
def source(tmp_path):
    (tmp_path / "model.toml").write_text("format = 1")
    return tmp_path / "model.toml"


def test_each_format_keeps_text_numbers_and_provenance(tmp_path, source):
    for kind in write.WRITERS:
        write_results({"t": TABLE}, tmp_path / kind, kind, [source])
        for name in f"t.{kind}", "run.json":
            (tmp_path / kind / name).replace(tmp_path / name)
    assert pl.read_parquet(tmp_path / "t.parquet").equals(TABLE.frame)
    document = json.loads((tmp_path / "t.json").read_bytes())
    assert document.pop("rows") == TABLE.frame.to_dicts()
    assert document == json.loads(pl.read_parquet_metadata(tmp_path / "t.parquet")["jaxrisk"])
    assert (document["format"], document["units"]) == (1, {"reserve": "EUR"})
    assert document["inputs"][str(source)]["sha256"] == hashlib.sha256(b"format = 1").hexdigest()
    assert json.loads((tmp_path / "run.json").read_text())["inputs"] == document["inputs"]

    assert b"<f" not in zipfile.ZipFile(tmp_path / "t.xlsx").read("xl/worksheets/sheet1.xml")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:3] == ["007,-1.5", "'=1+1,0.1"]


@pytest.mark.parametrize("kind", write.WRITERS)
def test_results_come_back_with_their_types_and_gaps(tmp_path, kind):
    awkward = pl.DataFrame(
        {"id": ["NA", "1e3"], "line": [None, 2], "x": [None, None], "reason": ["", "why"]},
        schema_overrides={"x": pl.Float64},
    )
    write_results({"t": TABLE, "awkward": Table(awkward, {})}, tmp_path, kind, [])
    found = read_results(tmp_path)
    assert_frame_equal(found["t"], TABLE.frame, check_exact=True)
    assert_frame_equal(found["awkward"], awkward)


def test_a_later_release_reads_these_results(tmp_path, monkeypatch):
    write_results({"t": TABLE}, tmp_path, "csv", [])
    monkeypatch.setattr(read, "RESULTS_FORMAT", write.RESULTS_FORMAT + 1)
    assert read_results(tmp_path)["t"].equals(TABLE.frame)


def test_a_failed_write_changes_nothing(tmp_path, source, monkeypatch):
    write_results({"a": TABLE}, tmp_path, "csv", [source])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fill_disk(frame, path, about):
        path.write_text("half")
        if frame.height == 1:
            raise OSError("No space left on device")

    monkeypatch.setitem(write.WRITERS, "csv", fill_disk)
    with pytest.raises(ValueError, match="No space left"):
        write_results({"a": TABLE, "b": Table(TABLE.frame[:1], {})}, tmp_path, "csv", [source])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_only_its_own_outdated_files_are_removed(tmp_path, source):
    (tmp_path / "mine.csv").write_text("x")
    write_results({"a": TABLE, "rejected": TABLE}, tmp_path, "csv", [source])
    write_results({"a": TABLE}, tmp_path, "csv", [source])
    assert {path.name for path in tmp_path.glob("*.csv")} == {"a.csv", "mine.csv"}
    with pytest.raises(ValueError, match="is an input"):
        write_results({"mine": TABLE}, tmp_path, "csv", [tmp_path / "mine.csv"])


def test_a_run_in_another_format_removes_the_last_runs_tables(tmp_path):
    (tmp_path / "mine.csv").write_text("x")
    for kind in write.WRITERS:
        write_results({"a": TABLE}, tmp_path, kind, [])
        assert {path.name for path in tmp_path.iterdir()} == {f"a.{kind}", "mine.csv", "run.json"}


def test_a_failed_workbook_leaves_no_working_files(tmp_path, monkeypatch):
    def fill_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(zipfile.ZipFile, "write", fill_disk)
    with pytest.raises(ValueError, match="No space left"):
        write_results({"a": TABLE}, tmp_path, "xlsx", [])
    assert list(tmp_path.iterdir()) == []
