"""`gmcp apply`, and options that move between servers."""

import uuid

import pytest

from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused


@pytest.fixture
def apply(tmp_path):
    def run(server, text, *flags):
        (file := tmp_path / "experiments.yaml").write_text(text)
        return gmcp("apply", file, "--url", server.url, *flags)

    return run


def test_it_checks_all_first_prints_what_changes_and_leaves_the_rest(server, experiment, apply, stack):
    new, cost = uuid.uuid4().hex, {"cost": {"family": "poisson"}}
    stack.callback(server.http.delete, f"/experiments/{new}")
    shop = experiment(["no", {"name": "on", "value": 3}, "old"], min_exploration=0.1, metrics=cost)
    before = server.call("GET", shop.path)
    text = (
        f"{new}:\n  arms: [1.10, off]\n"
        f"{shop.name}:\n  arms: [no, on, 1.10]\n  metrics:\n    cost: {{lower_is_better: yes}}\n"
    )
    for more, words in (
        ("  burn_in: many", f"line 7: in '{shop.name}', burn_in: input should be a valid integer"),
        ("  holdout:\n    share: 0.1\n    arm: typo", "line 9: "),
        ("  family: logistic", "line 7: "),
        ("  famly: logistic", "line 7: "),
    ):
        done = apply(server, text + more)
        assert (done.returncode, done.stdout) == (1, "") and words in done.stderr, done.stderr
    dry = apply(server, text, "--dry-run")
    refused(server.http.get(f"/experiments/{new}"), 404, "unknown_experiment")
    assert (server.call("GET", shop.path), shop.get("changes")["changes"]) == (before, [])
    lines = [
        f"{new}: created",
        f'{new}: added the arm "1.10"',
        f'{new}: added the arm "off"',
        f"{shop.name}: metrics.cost.lower_is_better: false → true",
        f'{shop.name}: removed the arm "old"',
        f'{shop.name}: added the arm "1.10"',
    ]
    assert dry.stdout.splitlines() == [*lines, "Would change 2 of 2 experiments; nothing was stored."]
    assert apply(server, text).stdout.splitlines() == [*lines, "Changed 2 of 2 experiments."]
    after = server.call("GET", shop.path)
    assert [(arm["name"], arm["value"]) for arm in after["arms"]] == [("no", 1), ("on", 3), ("1.10", 1)]
    assert (after["min_exploration"], after["metrics"]["cost"]["family"]) == (0.1, "poisson")
    assert apply(server, text).stdout.endswith("no change\nChanged 0 of 2 experiments.\n")


@pytest.mark.parametrize("named", ["  holdout: {share: 0.2, arm: a}", "  holdout: {arm: a}", ""])
def test_only_force_undoes_a_stop_a_pause_or_a_conclusion(embedded, apply, named):
    holdout = {"share": 0.2, "arm": "a"}
    with Experiment(embedded, "abc", holdout=holdout, open_arms=True) as shop:
        text = f"{shop.name}:\n  arms: [a, b, {{name: c, paused: no}}]\n  burn_in: 5\n"
        text += named

        def state():
            now = embedded.call("GET", shop.path)
            return now["holdout"], [arm["name"] for arm in now["arms"] if arm["paused"]], now["concluded"]

        shop.change(holdout={"share": 1, "arm": "b"})
        for arm in ("c", "brought"):
            embedded.call("PATCH", f"{shop.path}/arms/{arm}", {"paused": True})
        done = apply(embedded, text)
        assert "burn_in: 0 → 5" in done.stdout and done.stdout.count("--force undoes it") == 3
        assert state() == ({"share": 1, "arm": "b"}, ["c", "brought"], None)
        assert "(resumed)" in apply(embedded, text, "--force").stdout
        assert state() == (holdout, [], None)
        embedded.call("POST", f"{shop.path}/conclude", {"ship": "b"})
        assert "kept the conclusion" in apply(embedded, text).stdout
        assert state() == ({"share": 0, "arm": "a"}, [], {"ship": "b"})
        assert "opened again" in apply(embedded, text, "--force").stdout
        assert state() == (holdout, [], None)
        assert "shipped the bandit" in apply(embedded, f"{shop.name}: {{concluded: {{ship: null}}}}").stdout
        assert state() == ({"share": 0, "arm": "a"}, [], {"ship": None})


def test_what_one_server_gives_another_takes(embedded, apply, tmp_path):
    with (
        Experiment(embedded, holdout={"share": 0.1}, metrics={"m": {"from": {"event": "E"}}}) as staging,
        Server("--data-dir", tmp_path / "data", "--api-keys", "admin:boss") as live,
    ):
        given, text = embedded.call("GET", staging.path), f"ads: {embedded.http.get(staging.path).text}"
        assert "--api-key" in apply(live, text).stderr
        assert apply(live, text, "--api-key", "boss").returncode == 0
        live.http.headers["Authorization"] = "Bearer boss"
        assert live.call("GET", "/experiments/ads") == given | {"name": "ads"}
        assert live.call("PUT", "/experiments/mail", given) == given | {"name": "mail"}
