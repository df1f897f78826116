# Each target builds the environment that it needs. Choose another Python with: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# On a machine with an NVIDIA driver, install the JAX that can use it.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: *\(1[23]\)\..*/,cuda\1/p')
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4
EXAMPLES := tests/test_manual.py tests/test_experiments.py
TESTS ?= tests $(addprefix --ignore ,$(EXAMPLES))

.PHONY: demo test test-slow test-examples lint docs experiments benchmark

demo: $(VENV)/installed
	$(BIN)/jkoop demo

test: $(VENV)/installed
	$(PYTEST) --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/installed
	$(PYTEST) -m slow $(TESTS)

test-examples: $(VENV)/installed
	$(PYTEST) $(EXAMPLES)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

experiments: $(VENV)/installed
	$(BIN)/python -m experiments

# These two settings pin OpenBLAS to slow kernels, which would be unfair to the peers.
benchmark: $(VENV)/installed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmark

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev$(CUDA)]"
	touch $@
