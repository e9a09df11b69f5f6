PYTHON ?= python3
BIN := .venv/bin
# Compiles the kernels if they changed, so that no server has to.
WARM_UP := $(BIN)/python -m gmcp_bandit.warmup

.PHONY: run demo test lint bench install

run: .venv/.has-run
	$(WARM_UP)
	$(BIN)/gmcp serve --arms a,b,c

demo: .venv/.has-run
	$(WARM_UP)
	$(BIN)/gmcp demo

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -q -rs --durations 10

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench install
	for name in refits serving scale regret agreement claims coverage; do $(BIN)/python -m benchmarks.$$name || exit; done

install: .venv/.has-dev
	$(WARM_UP)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# pip would make the bytecode on one core, and for every library's own tests too.
.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.$(if $(filter run,$*),,[$*])'
	-$(BIN)/python -m compileall -qq -j 0 -x '/(tests|plotly)/' .venv/lib gmcp_bandit app worker
	touch $@
