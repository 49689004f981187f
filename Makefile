PYTHON ?= python3
VENV ?= .venv
# Further requirements for that environment, such as jax==0.10.0.
PINS ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -n 2 --dist worksteal --durations 15

.PHONY: demo test test-slow test-sweeps test-jax lint test-package test-families test-gpu examples experiments benchmark

demo: $(READY)
	$(BIN)/python -m examples.converter

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m "slow and not sweep"

test-sweeps: $(READY)
	$(PYTEST) -m sweep

test-jax: lint
	$(PYTEST) -m "each_jax and not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

test-package: $(READY)
	PYTHON=$(abspath $(BIN))/python bash .ci/check-package

test-families: $(READY)
	$(BIN)/python -m experiments.trust
	$(BIN)/python -m experiments.multiobjective_families

# Needs no GPU, but 6 GB of CUDA libraries, which get an environment of their own.
test-gpu:
	$(MAKE) .venv-cuda/.ready VENV=.venv-cuda PINS="'jax[cuda12]==0.10.2'"
	.venv-cuda/bin/python -m experiments.gpu_compilation

examples: $(READY)
	for name in converter converter_specs codesign pole_network saturation identification sharding; do \
		$(BIN)/python -m examples.$$name || exit; done

experiments: $(READY)
	$(BIN)/python -m experiments.paper
	$(BIN)/python -m experiments.convergence
	$(BIN)/python -m experiments.gaps
	$(BIN)/python -m experiments.precision
	$(BIN)/python -m experiments.locality

benchmark: $(READY)
	$(BIN)/python -m experiments.benchmark
	$(BIN)/python -m experiments.benchmark_transformed
	$(BIN)/python -m experiments.multiobjective
	$(BIN)/python -m experiments.benchmark_continuous
	$(BIN)/python -m experiments.benchmark_mu
	$(BIN)/python -m experiments.benchmark_tune
	$(BIN)/python -m experiments.compilation
	$(BIN)/python -m experiments.benchmark_networks

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e ".[dev]" $(PINS)
	touch $@
