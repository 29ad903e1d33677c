# Each target does all the set-up that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/pathgauge/engine/c/*)

.PHONY: demo test test-all lint accuracy method survey bench fuzz soak clean

demo: .venv/installed
	$(BIN)/pathgauge selftest

test: .venv/installed-dev
	PYTEST=$(BIN)/pytest tests/run

test-all: .venv/installed-dev
	PYTEST=$(BIN)/pytest tests/run 'exhaustive or not exhaustive'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

accuracy: .venv/installed
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

method: .venv/installed
	$(BIN)/python -m benchmarks.method $(ARGS)

survey: .venv/installed
	$(BIN)/python -m benchmarks.survey $(ARGS)

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

soak: .venv/installed
	$(BIN)/python -m benchmarks.soak $(ARGS)

CLANG ?= clang
SECONDS = 600
RACE_SECONDS = 60
CORE := $(filter-out %/module.c,$(wildcard src/pathgauge/engine/c/*.[ch]))
STAND_INS := clock_gettime recvmmsg sendmmsg setsockopt getsockopt
SANITIZED = mkdir -p $(@D) && $(CLANG) -std=c11 -D_GNU_SOURCE -g -O2 -pthread -Wall -Wextra \
	-Wno-unused-parameter -Isrc/pathgauge/engine/c $(filter %.c,$^) -o $@

fuzz: build/fuzz/races build/fuzz/scenarios
	TSAN_OPTIONS=halt_on_error=1 build/fuzz/races $(RACE_SECONDS)
	mkdir -p build/fuzz/corpus
	build/fuzz/scenarios -max_total_time=$(SECONDS) -max_len=2048 -timeout=60 -print_final_stats=1 \
		-artifact_prefix=build/fuzz/ $(ARGS) build/fuzz/corpus

build/fuzz/races: $(CORE) fuzz/races.c fuzz/require.h
	$(SANITIZED) -fsanitize=thread

build/fuzz/scenarios: $(CORE) $(filter-out fuzz/races.c,$(wildcard fuzz/*.[ch]))
	$(SANITIZED) -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
		$(foreach name,$(STAND_INS),-D$(name)=stand_in_$(name))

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
