# Each target sets up the virtual environment that it needs. Choose the interpreter with
# `make PYTHON=python3.13 VENV=.venv-3.13 test`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-exhaustive test-gpu test-all lint docs docs-serve wheel bench experiments

demo: $(VENV)/.has-cpjax
	$(BIN)/cpjax fit segments coal --out out/demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.has-test
	$(PYTEST) -m exhaustive

test-gpu: $(VENV)/.has-test
	$(PYTEST) tests/gpu

test-all: test test-slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

docs-serve: $(VENV)/.has-docs
	$(BIN)/mkdocs serve --dev-addr 127.0.0.1:8000

# The wheel, away from the source and with the oldest libraries that it claims to work with: first
# with no extras, so that none can be needed, and then with the oldest of those too.
wheel: | $(BIN)/python
	rm -rf build/wheel
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/wheel .
	grep -oE '"[a-z0-9-]+(\[[a-z0-9]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > build/wheel/floors.txt
	$(PYTHON) -m venv build/wheel/venv
	cd build/wheel && export XDG_CACHE_HOME="$$PWD/cache" && \
		install="venv/bin/python -m pip install --quiet --no-compile --constraint floors.txt" && \
		$$install *.whl && \
		venv/bin/cpjax fit segments coal --out fit && venv/bin/cpjax forecast fit && \
		$$install "$$(echo *.whl)[cluster,parquet,experiments,bench]" && \
		venv/bin/python ../../.ci/use_extras.py

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

experiments: $(VENV)/.has-experiments
	$(BIN)/python -m experiments

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cpjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-cpjax: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
