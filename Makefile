# Each target sets up its own environment, so Python and make are all that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long lint tutorials

demo: $(VENV)/installed
	$(BIN)/ppl infer stochastic_volatility tutorials/returns.csv --scheme pseudo --seed 1

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow and not long"

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "slow and not long"
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 --dist loadfile -m "kernels and not long"

test-long: $(VENV)/installed-test
	$(BIN)/pytest -q -m long

tutorials: $(VENV)/installed-test
	$(BIN)/python tutorials/refresh.py

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
