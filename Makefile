PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench docs

demo: .venv/.installed
	rm -rf build/demo
	$(BIN)/jaxrisk new life build/demo/life
	$(BIN)/jaxrisk run build/demo/life/model.toml
	$(BIN)/jaxrisk new ruin build/demo/ruin
	$(BIN)/jaxrisk run build/demo/ruin/model.toml

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --dist loadfile -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/pip install --quiet --editable '.[bench]' || echo "Peers that are missing are skipped."
	$(BIN)/python benchmarks/run.py

docs: .venv/.installed-dev
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/mkdocs build --strict --site-dir build/site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
