# Each target sets up what it needs in .venv. PYTHON chooses the interpreter (3.11 or later).
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard sketchcore/kernels/c/* app/kernels/c/*)
EXTENSIONS := sketchcore/kernels/*.so app/kernels/*.so
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: run demo test test-all faults fuzz lint bench accuracy up up-replicas clean

run: .venv/has-sketchd
	$(BIN)/sketchd serve $(ARGS)

demo: .venv/has-sketchd
	$(BIN)/sketchd demo $(ARGS)

test: .venv/has-sketchd .venv/has-extra-test
	$(PYTEST) -m "not long" $(ARGS)

test-all: test .venv/has-extra-lint $(if $(shell command -v npm),.venv/has-node)
	$(PYTEST) -m long $(ARGS)

faults: .venv/has-sketchd .venv/has-extra-test
	$(BIN)/python -m tests.faults.run --kills 200 $(ARGS)
	$(BIN)/python -m tests.faults.failover --failovers 50
	$(BIN)/python -m tests.faults.redis_kills --kills 200
	$(BIN)/python -m tests.faults.kafka --kills 50

fuzz: .venv/has-sketchd .venv/has-extra-test
	$(BIN)/python -m tests.fuzz $(ARGS)

lint: .venv/has-sketchd .venv/has-extra-test .venv/has-extra-lint .venv/has-extra-bench
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile

bench: .venv/has-sketchd .venv/has-extra-bench
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: .venv/has-sketchd .venv/has-extra-bench
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

up:
	scripts/make-env.sh
	docker compose up --build --detach

up-replicas:
	scripts/make-env.sh
	docker compose --profile replicas up --build --detach balancer

clean:
	rm -rf .venv build dist *.egg-info distributions/*/build distributions/*/*.egg-info $(EXTENSIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-sketchd: pyproject.toml setup.py constraints.txt $(KERNELS) | $(BIN)/python
	rm -f $(EXTENSIONS)
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q app sketchcore sketchd
	touch $@

.venv/has-extra-%: pyproject.toml constraints.txt | .venv/has-sketchd
	$(INSTALL) --editable '.[$*]'
	touch $@

.venv/has-node: tests/neighbours/npm-packages.txt | $(BIN)/python
	npm install --prefix .venv/node --no-audit --no-fund --save-exact $(shell cat $<)
	touch $@
