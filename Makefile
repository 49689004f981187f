PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint test-package examples experiments benchmark

demo: $(READY)
	$(BIN)/python -m examples.converter

test: lint
	$(BIN)/pytest -n 2 --dist worksteal --durations 15

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

test-package: $(READY)
	PYTHON=$(abspath $(BIN))/python bash .ci/check-package

examples: $(READY)
	for name in converter converter_specs codesign pole_network saturation sharding; do \
		$(BIN)/python -m examples.$$name || exit; done

experiments: $(READY)
	$(BIN)/python -m experiments.paper
	$(BIN)/python -m experiments.convergence
	$(BIN)/python -m experiments.precision

benchmark: $(READY)
	$(BIN)/python -m experiments.benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@
