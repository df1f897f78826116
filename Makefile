# Each target builds the environment that it needs. Choose another Python with: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# On a machine with an NVIDIA driver, install the JAX that can use it. Its CUDA 13 build needs SM 7.5 or later.
DRIVER := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA \(UMD \)\{0,1\}Version *: *\([0-9]*\)\..*/\2/p' | head -1)
OLDEST_SM := $(shell nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | tr -d . | sort -n | head -1)
CUDA := $(shell [ 0$(DRIVER) -lt 12 ] || { [ $(DRIVER)0 -ge 130 ] && [ "$(OLDEST_SM)" -ge 75 ] 2>/dev/null && echo ,cuda13 || echo ,cuda12; })
COMMA := ,
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
EXAMPLES := tests/docs/test_docstrings.py tests/docs/test_manual.py tests/docs/test_experiments.py
TESTS ?= tests $(addprefix --ignore ,$(EXAMPLES))

.PHONY: demo test test-examples lint docs notebooks experiments benchmark

demo: $(BIN)/jkoop
	$(BIN)/jkoop demo

test: $(VENV)/installed
	$(PYTEST) $(TESTS)

test-examples: $(VENV)/installed
	$(PYTEST) $(EXAMPLES)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

notebooks: $(VENV)/installed
	PATH=$(abspath $(BIN)):$$PATH jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False \
		--ExecutePreprocessor.extra_arguments="--InlineBackend.rc={'figure.dpi':64}" $(or $(NOTEBOOKS),docs/notebooks/*.ipynb)

experiments: $(VENV)/installed
	$(BIN)/python -m experiments

# These two settings pin OpenBLAS to slow kernels, which would be unfair to the peers.
benchmark: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmark

$(BIN)/jkoop: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".$(if $(CUDA),[$(subst $(COMMA),,$(CUDA))])"
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev$(CUDA)]"
	touch $@
