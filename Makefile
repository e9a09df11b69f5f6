PYTHON ?= python3
BIN := .venv/bin

.PHONY: run demo test lint bench install

run: .venv/.has-run
	$(BIN)/gmcp serve --arms a,b,c

demo: .venv/.has-run
	$(BIN)/gmcp demo

test: .venv/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -q -rs --durations 10

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench
	for name in refits serving scale regret agreement claims coverage; do $(BIN)/python -m benchmarks.$$name || exit; done

install: .venv/.has-test

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The second line compiles the kernels, once, so that no server has to.
.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.$(if $(filter run,$*),,[$*])'
	$(BIN)/python -m app.bandit.warmup
	touch $@
