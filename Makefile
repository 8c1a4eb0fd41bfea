PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PEERS := tests/conformance/node_modules/.installed

.PHONY: demo test lint conformance bench

demo: .venv/.base
	$(BIN)/promsync demo

test: lint
	$(BIN)/pytest --numprocesses auto --quiet

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

conformance: .venv/.dev $(PEERS)
	$(BIN)/pytest --numprocesses auto --quiet -m conformance tests/conformance

bench: .venv/.dev $(PEERS)
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.base

$(PEERS): tests/conformance/package.json
	cd tests/conformance && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	touch $@
