PYTHON ?= python3
VENV ?= .venv
SEED ?= 0
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs experiments coverage stress benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxcens fit insulating_fluid --family weibull --quantile 0.1
	$(BIN)/jaxcens study --family "exponentiated-weibull shape=0.8 power=1.7" --fix scale=1 \
		--plan "binomial n=50 m=25 p=0.1"

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/site.py
	PATH="$(abspath $(BIN)):$$PATH" zensical build --strict --clean

experiments: $(VENV)/.installed
	$(BIN)/python -m experiments --out results

coverage: $(VENV)/.installed
	$(BIN)/python -m experiments.coverage --seed $(SEED)

stress: $(VENV)/.installed
	$(BIN)/python -m experiments.stress --seed $(SEED)

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
