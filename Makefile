PYTHON ?= python3
BIN := .venv/bin
# Compiles the kernels if they changed, so that no server has to.
WARM_UP := echo "Compiling the numerical kernels (half a minute, the first time)..." && $(BIN)/python -m gmcp_bandit.warmup

# The extras that bring a copy of Postgres or Redis, for each that this machine lacks.
SERVERS = $(shell $(PYTHON) tests/harness/programs.py)

.PHONY: run demo test test-slow test-stacks test-hosts test-image test-fuzz test-model test-lowest lint bench install

run: .venv/.has-run
	@$(WARM_UP)
	@$(BIN)/gmcp serve --arms a,b,c --say-ready

demo: .venv/.has-run
	@$(WARM_UP)
	@$(BIN)/gmcp demo

SLOW = tests/acceptance/test_faults.py tests/acceptance/test_warfarin.py \
	tests/acceptance/dashboard/test_stop.py::test_two_operators_on_two_processes \
	tests/acceptance/test_setup.py::test_installed_outside_the_checkout \
	tests/acceptance/test_infrastructure.py::test_a_failover_among_several_hosts \
	tests/acceptance/test_infrastructure.py::test_an_idle_worker_takes_the_cold_fits_of_a_busy_one \
	tests/acceptance/test_infrastructure.py::test_a_backup_under_load_is_restored \
	tests/acceptance/test_setup.py::test_the_demo_proves_its_gain_within_its_limit_and_takes_up_the_new_arm \
	tests/acceptance/test_infrastructure.py::test_pgbouncer_in_transaction_mode_and_paused \
	tests/acceptance/test_infrastructure.py::test_a_shared_redis_on_a_socket_and_anothers_celery \
	tests/acceptance/test_infrastructure.py::test_a_worker_whose_queue_fails_exits_with_an_error \
	tests/acceptance/test_setup.py::test_the_compose_files_own_commands_and_settings \
	tests/service/test_bad_input.py::test_schemathesis_finds_nothing \
	tests/releases/test_unit_stores.py \
	$(foreach release,35bea98 594e568,$(foreach store,sqlite postgres, \
		tests/releases/test_stores.py::test_a_store_and_its_exports[$(release)-$(store)])) \
	tests/releases/test_programs.py::test_the_papers_policy_chooses_as_it_did_and_a_pickled_estimator_predicts \
	tests/releases/test_programs.py::test_todays_client_gives_its_server_the_rewards_of_fallbacks \
	tests/service/test_breaches.py::test_two_workers_stop_two_servers_once \
	tests/service/test_steering.py::test_an_embedded_server_keeps_its_prices_over_a_restart \
	tests/service/test_increments.py::test_the_files_add_up_and_hold_only_what_changed[embedded-parquet-False] \
	tests/service/test_applying.py::test_what_one_server_gives_another_takes \
	tests/releases/test_live_stores.py tests/releases/test_quotas.py tests/releases/test_large_stores.py \
	tests/library/test_auto.py::test_rare_clicks_cost_under_half_the_regret_of_random_play \
	tests/releases/test_programs.py::test_its_saved_bandit_opens_whole_and_learns_on[594e568] \
	tests/service/test_lifecycle.py::test_an_arm_added_at_100_000_is_explored_and_wins_where_it_is_best \
	tests/library/test_one_right_arm.py::test_errors_that_count_as_a_cost_are_learned_from_as_successes_are \
	tests/library/test_steering.py::test_the_limit_holds_while_the_harm_grows \
	tests/library/test_terms.py::test_it_finds_each_shape_in_each_family \
	tests/lab/test_ablation.py::test_an_arm_whose_fits_stalled_is_not_locked_out \
	tests/lab/test_simulation.py::test_on_the_ward_trees_beat_a_straight_line_and_rules_beat_trees

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -q -rs --durations 10 $(SLOW:%=--deselect %)

test-slow: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -q -rs $(SLOW)

# Needs Node and Chromium.
test-stacks: install
	cd tests/stacks && npm ci --no-audit --no-fund
	$(BIN)/python -m pytest -q tests/stacks/with_node.py

# Needs root and iproute2, for its network namespaces.
test-hosts: install
	unshare --net $(BIN)/python -m pytest -q tests/acceptance/hosts.py

# Needs root, buildah and debootstrap.
test-image: install
	$(BIN)/python -m pytest -q tests/acceptance/image.py

test-fuzz: install
	GMCP_FUZZ_ROUNDS=5000 $(BIN)/python -m pytest --numprocesses 2 -q tests/lab/test_formats.py -k traceback

GAMES ?= 30
test-model: install
	GMCP_MODEL_GAMES=$(GAMES) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -q tests/model

# Every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^]/s/ *"\([a-z-]*\)[][a-z]*>=\([^,"]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/bounds.txt --editable '.[test$(SERVERS)]'
	export NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels && .venv-lowest/bin/python -m gmcp_bandit.warmup \
		&& .venv-lowest/bin/python -m pytest --numprocesses 2 --dist worksteal -q -W default $(TESTS)

lint: .venv/.has-dev node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	npm run --silent lint

node_modules/.package-lock.json: package.json package-lock.json
	npm ci --no-audit --no-fund --ignore-scripts

bench: .venv/.has-bench install
	for name in refits amendments serving soak neighbours scale candidates regret cost stalls lift metrics events local accounts guardrails breaches units allocation agreement claims coverage; do $(BIN)/python -m benchmarks.$$name || exit; done

install: .venv/.has-dev
	@$(WARM_UP)

$(BIN)/python:
	@$(PYTHON) -m venv .venv

# pip would make the bytecode on one core, and for every library's own tests too.
.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing the dependencies into .venv (a minute or two, the first time)..."
	@$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.$(if $(filter run,$*),,[$*$(SERVERS)])'
	@-$(BIN)/python -m compileall -qq -j 0 -x '/(tests|plotly)/' .venv/lib gmcp_bandit clients app worker
	@touch $@
