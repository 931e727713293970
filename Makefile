PYTHON ?= python3
EXAMPLES ?= 500
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# Workers and the tests' commands each import the package, which takes far longer without compiled files.
unexport PYTHONDONTWRITEBYTECODE
SIDE_BY_SIDE := --numprocesses auto --maxprocesses 4 --dist worksteal
QUICK := tests/reading tests/solvers tests/scoring tests/models tests/hub tests/jobs \
	tests/plan tests/store/test_nothing_lost.py tests/features/test_time_rules.py tests/engine/test_backtest.py

.PHONY: demo test test-slow test-lowest test-combinations lint bench generated

demo: .venv/.core
	$(BIN)/mpfdist demo

test: .venv/.dev
	$(BIN)/pytest $(SIDE_BY_SIDE)

test-slow: .venv/.dev
	$(BIN)/pytest $(SIDE_BY_SIDE) -m slow

test-combinations: .venv/.dev
	MPFDIST_EXAMPLES=$(EXAMPLES) $(BIN)/pytest $(SIDE_BY_SIDE) -q tests/combinations tests/reading/test_pieces.py

test-lowest: .venv/lowest/.installed
	.venv/lowest/bin/pytest $(SIDE_BY_SIDE) $(QUICK)
	.venv/lowest/bin/mpfdist demo --out .venv/lowest/demo

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

generated: .venv/.core
	$(BIN)/python -m tools.generate

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpfdist needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing mpfdist into .venv; this takes a minute the first time."
	@$(INSTALL) .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@ .venv/.core

.venv/lowest/.installed: pyproject.toml tools/lowest.py | $(BIN)/python
	$(PYTHON) -m venv --clear .venv/lowest
	$(PYTHON) tools/lowest.py > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/pins.txt --editable '.[covidcast]' \
		pytest pytest-xdist hypothesis duckdb highspy pandas
	@touch $@
