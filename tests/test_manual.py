"""Runs the code of the README, the docs and the examples, as a reader would."""

import ast
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# A block of code, and the output that a page may show straight after it.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\s*```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda x: x.name
)
def test_a_page_runs_and_prints_what_it_shows(page, capsys):
    namespace = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda x: x.name)
def test_an_example_asserts_a_result(script):
    """At its top level, so that no run of the script can pass the check by."""
    assert any(isinstance(x, ast.Assert) for x in ast.parse(script.read_text("utf-8")).body)


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda x: x.name)
def test_an_example_passes_its_own_checks(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


def test_the_literature_names_tests_that_exist():
    named = re.findall(r"`(\w+)/(\w+)::(\w+)`", (ROOT / "docs/literature.md").read_text("utf-8"))
    assert len(named) > 30
    for folder, file, test in named:
        assert f"def test_{test}(" in (ROOT / f"tests/{folder}/test_{file}.py").read_text("utf-8")
