# Any Python from 3.11 on. Python 3.11 gets PyMC 5, and later ones get PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test examples lint docs refresh-docs benchmarks

demo: $(VENV)/has-core
	$(BIN)/pck demo

test: $(VENV)/has-test
	$(PYTEST) --dist loadfile -m "not example"

examples: $(VENV)/has-test
	$(PYTEST) --nbmake notebooks tests/manual_examples.py
	$(PYTEST) -m example

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual
	@echo "The manual is at build/manual/index.html"

refresh-docs: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m docs.tools.refresh

benchmarks: $(VENV)/has-bench
	for name in surrogate samplers calibration yardstick hierarchies own_draws workers studies cost traps stages faults limits cheaper noise fields candidates; do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
