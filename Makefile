# Each target builds what it needs in .venv first.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-rounding test-slow test-endings test-gpu lint docs bench bench-quick

demo: .venv/examples.installed
	$(BIN)/python examples/mnist.py --calls 1000

test: .venv/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

# These kernels add in another order, so their last bits differ.
test-rounding:
	MKL_CBWR=COMPATIBLE ATEN_CPU_CAPABILITY=default $(MAKE) test

test-slow: .venv/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m slow

# Random problems from a fresh seed, each judged by an independent solver.
test-endings: .venv/test.installed
	$(BIN)/python -m tests.core.stopping.random_problems 5000
	$(BIN)/python -m tests.constraints.random_problems 500

# It installs nothing, and uses .venv only if there is one. The benchmark runs even after a failure.
DEVICE ?= cuda
GPU_PYTHON := $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON))
test-gpu:
	$(GPU_PYTHON) -m tests.devices.check --device $(DEVICE); checked=$$?; \
	$(GPU_PYTHON) -m benchmarks.cuda --device $(DEVICE) && exit $$checked

lint: .venv/dev.installed .venv/bench.installed .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	$(BIN)/mkdocs build

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks --docs docs

bench-quick: .venv/bench.installed
	$(BIN)/python -m benchmarks --quick

.venv/%.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
