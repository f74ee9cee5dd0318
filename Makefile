PYTHON ?= python3
BIN := .venv/bin
# These get different releases of JAX.
VERSIONS := 3.11 3.13
# An empty XLA_FLAGS leaves XLA's optimiser on, as users have it. See conftest.py.
QUICK = XLA_FLAGS= $(1)/pytest -q -n auto --dist loadfile -m quick

.PHONY: demo test test-quick test-other-python test-slow lint bench docs $(VERSIONS:%=test-quick-%)

demo: .venv/.installed
	rm -rf build/demo
	$(BIN)/jaxrisk new life build/demo/life
	$(BIN)/jaxrisk run build/demo/life/model.toml
	$(BIN)/jaxrisk new ruin build/demo/ruin
	$(BIN)/jaxrisk run build/demo/ruin/model.toml

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

test-quick: .venv/.installed-dev
	$(call QUICK,$(BIN))

test-other-python: | $(BIN)/python
	@own=$$($(BIN)/python -c 'import sys; print("%d.%d" % sys.version_info[:2])'); \
	for version in $(VERSIONS); do \
		if [ $$version = $$own ]; then continue; fi; \
		if .ci/find-python $$version; then \
			$(MAKE) test-quick-$$version || exit; \
		else \
			echo "There is no Python $$version here, so the quick tests are not run on it."; \
		fi; \
	done

$(VERSIONS:%=test-quick-%): test-quick-%: build/python%/.installed
	$(call QUICK,build/python$*/bin)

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

build/python%/.installed: pyproject.toml
	test -x $(@D)/bin/python || "$$(.ci/find-python $*)" -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable '.[test]'
	touch $@
