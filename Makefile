# Each target does all the set-up that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard $(patsubst %,src/pathgauge/%/c/*,engine host captures/reader))

.PHONY: demo test test-lab test-all test-windows test-musl test-wheels test-deploy wheels lint accuracy method survey quality trace bench server pool captures fuzz fuzz-captures report monitor soak clean

demo: .venv/installed
	$(BIN)/pathgauge selftest

test: .venv/installed-dev
	PYTHON=$(BIN)/python tests/run portable $(ARGS)

test-lab: .venv/installed-dev
	PYTHON=$(BIN)/python tests/run lab $(ARGS)

test-all: .venv/installed-dev
	PYTHON=$(BIN)/python tests/run all $(ARGS)

# These four need root, an x86-64 Debian and micromamba. docs/machines.md lists their packages.
test-windows: .venv/installed-dev build/windows/ready
	$(BIN)/pytest tests/machines/test_windows.py

test-musl: .venv/installed-dev build/musl/ready
	$(BIN)/pytest tests/machines/test_musl.py

test-wheels: .venv/installed-dev wheels
	$(BIN)/pytest tests/machines/test_wheels.py

test-deploy: .venv/installed-dev
	$(BIN)/pytest tests/machines/test_deployed.py

# One wheel for every Python from 3.11 on this processor, and one without the native engine.
wheels: .venv/installed-dev
	rm -rf dist build/lib* build/temp* build/bdist*
	PATHGAUGE_PORTABLE=1 $(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

build/windows/ready: pyproject.toml | .venv/installed-dev
	rm -rf $(@D)
	micromamba create --quiet --yes --prefix $(abspath $(@D))/python --platform win-64 -c conda-forge python=3.12
	PATHGAUGE_PORTABLE=1 $(BIN)/pip wheel --quiet --no-deps --wheel-dir $(@D) .
	$(BIN)/pip install --quiet --platform win_amd64 --python-version 3.12 --only-binary :all: \
		--target $(@D)/packages "$$(echo $(@D)/*.whl)[all]" colorama
	rm -r $(@D)/packages/pathgauge
	rm $(@D)/python/DLLs/_wmi.pyd  # Wine 8 aborts in it, and Python does without
	touch $@

build/musl/bin/python3: tests/machines/build-musl-python
	$< build/musl

# That Python has no TLS, so this one downloads for it.
build/musl/ready: build/musl/bin/python3 | .venv/installed-dev
	$(BIN)/pip install --quiet --upgrade --platform any --python-version 3.11 --only-binary :all: \
		--target $(@D)/lib/python3.11/site-packages \
		click dnspython hypothesis idna pytest pytest-rerunfailures setuptools setuptools-scm
	$(BIN)/pip download --quiet --no-deps --no-binary msgspec --dest $(@D) msgspec
	$(BIN)/pip --python $< install --quiet --no-index --no-build-isolation $(@D)/msgspec-*.tar.gz
	touch $@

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

quality: .venv/installed
	$(BIN)/python -m benchmarks.quality $(ARGS)

trace: .venv/installed
	$(BIN)/python -m benchmarks.trace $(ARGS)

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

server: .venv/installed
	$(BIN)/python -m benchmarks.server $(ARGS)

pool: .venv/installed-dev
	$(BIN)/python -m benchmarks.pool $(ARGS)

captures: .venv/installed
	$(BIN)/python -m benchmarks.captures $(ARGS)

report: .venv/installed-dev
	$(BIN)/python -m benchmarks.report $(ARGS)

monitor: .venv/installed
	$(BIN)/python -m benchmarks.monitor $(ARGS)

soak: .venv/installed
	$(BIN)/python -m benchmarks.soak $(ARGS)

CLANG ?= clang
SECONDS = 600
RACE_SECONDS = 60
CORE := $(filter-out %/module.c,$(wildcard src/pathgauge/engine/c/*.[ch]))
STAND_INS := clock_gettime recvmmsg send sendmmsg setsockopt getsockopt
SANITIZED = mkdir -p $(@D) && $(CLANG) -std=c11 -D_GNU_SOURCE -g -O2 -pthread -Wall -Wextra \
	-Wno-unused-parameter -Isrc/pathgauge/engine/c $(filter %.c,$^) -o $@

fuzz: build/fuzz/races build/fuzz/scenarios fuzz-captures
	TSAN_OPTIONS=halt_on_error=1 build/fuzz/races $(RACE_SECONDS)
	mkdir -p build/fuzz/corpus
	build/fuzz/scenarios -max_total_time=$(SECONDS) -max_len=2048 -timeout=60 -print_final_stats=1 \
		-artifact_prefix=build/fuzz/ $(ARGS) build/fuzz/corpus

fuzz-captures: build/fuzz/captures .venv/installed-dev
	$(BIN)/python -m fuzz.capture_seeds build/fuzz/frames
	build/fuzz/captures -max_total_time=$(SECONDS) -max_len=2048 -timeout=10 -print_final_stats=1 \
		-artifact_prefix=build/fuzz/ build/fuzz/frames

build/fuzz/captures: $(filter-out %/module.c,$(wildcard src/pathgauge/captures/reader/c/*)) fuzz/captures.c
	$(SANITIZED) -Isrc/pathgauge/captures/reader/c -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all

build/fuzz/races: $(CORE) fuzz/races.c fuzz/require.h
	$(SANITIZED) -fsanitize=thread

build/fuzz/scenarios: $(CORE) $(filter-out fuzz/races.c fuzz/captures.c,$(wildcard fuzz/*.[ch]))
	$(SANITIZED) -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
		$(foreach name,$(STAND_INS),-D$(name)=stand_in_$(name))

clean:
	rm -rf .venv build dist src/*.egg-info src/pathgauge/engine/*.so src/pathgauge/host/*.so src/pathgauge/captures/reader/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: $(BUILD_INPUTS) constraints-dev.txt | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints-dev.txt \
		--editable '.[all,dev]'
	touch $@ .venv/installed
