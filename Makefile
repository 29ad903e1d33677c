# Each target does all the set-up that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/pathgauge/engine/c/*)

.PHONY: demo test test-all lint accuracy bench clean

demo: .venv/installed
	$(BIN)/pathgauge selftest

test: .venv/installed-dev
	$(BIN)/pytest

test-all: .venv/installed-dev
	$(BIN)/pytest -m ''

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

accuracy: .venv/installed
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf .venv build dist src/*.egg-info src/pathgauge/engine/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[all,dev]'
	touch $@ .venv/installed
