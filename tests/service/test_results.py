"""An experiment is concluded, and what its comparisons showed is kept and reported."""

import re
from html import unescape

import numpy as np

from gmcp_client import Client
from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.support import Experiment, refused

HALF = {"share": 0.5, "arm": "a"}
MARKUP = "<img src=x onerror=alert(1)>"


def play(experiment, count, gain=1.0, harm=None):
    rng, made = np.random.default_rng(count), experiment.decide_many([{}] * count)
    sent = [
        {"decision_id": each["decision_id"], "reward": rng.normal(gain * (each["arm"] != "a"))}
        | ({} if harm is None else {"metrics": {"harm": rng.normal(harm * (each["arm"] != "a"))}})
        for each in made
    ]
    experiment.batches("/feedback/batch", sent)
    return made


def figures(lift):
    return [lift[name] for name in ("verdict", "difference", "interval", "decisions")]


def text_of(page):
    return unescape(re.sub("<[^>]*>", " ", page))


def test_shipping_the_winner_keeps_the_proof(server, experiment):
    shop = experiment(holdout=HALF, min_exploration=1)
    made, waiting = play(shop, 1_000), shop.decide_many([{}] * 50)
    proof = shop.get("lift")
    eventually(lambda: [point for point in shop.get("history")["points"] if point["rewards"] == 1_000])
    with Client(server.url) as client:
        assert client.conclude("b", experiment=shop.name, reason="it won")["holdout"]["share"] == 0
        server.call("PATCH", f"{shop.path}/arms/a", {"paused": True})
        assert {(each["arm"], each["probability"]) for each in play(shop, 100)} == {("b", 1)}
        [result] = client.results(shop.name)["results"]
        assert (
            result.items() >= {"why": "concluded", "ship": "b", "reason": "it won", "old_rule": HALF}.items()
        )
        assert figures(result["metrics"]["reward"]) == figures(shop.get("lift")) == figures(proof)
        assert proof["verdict"] == "better"
        server.call("PATCH", f"{shop.path}/arms/a", {"paused": False})
        assert client.reopen(shop.name)["holdout"] == HALF
    play(shop, 30)
    shop.reward_many(waiting, [0] * 50)
    shop.reward(made[0], 3, correct=True)
    [later] = shop.get("results")["results"]
    assert (later["metrics"]["reward"]["decisions"], shop.get("lift")["decisions"]) == (1_050, 30)
    last = shop.get("history?result=1")["points"][-1]
    assert (last["has_ended"], last["period"]["verdict"]) == (True, "better")
    refused(server.http.get(f"{shop.path}/history?result=2"), 404, "unknown_result")


def test_a_changed_old_rule_ends_a_comparison_and_windows_close_into_it(server, experiment):
    window = {"window_seconds": 3_600, "default": 0}
    shop = experiment("abc", holdout=HALF, min_exploration=1, metrics={"harm": window})
    shop.change(holdout={"arm": "b"})
    shop.change(holdout={"arm": "a"})
    assert shop.get("results")["results"] == []
    play(shop, 1_000, harm=1)
    server.call("PATCH", f"{shop.path}/arms/a", {"paused": True})
    shop.close_windows()
    [result] = shop.get("results")["results"]
    assert (result["why"], result["old_rule"]["arm"]) == ("old_rule_changed", "a")
    assert [(own["verdict"], own["decisions"]) for own in result["metrics"].values()] == [
        ("better", 1_000)
    ] * 2
    assert shop.get("lift")["decisions"] == 0


def test_what_cannot_be_shipped_is_refused_and_a_stop_still_works(embedded):
    arms = ["a", "b", {"name": "off", "paused": True}, {"name": "old", "ends_at": "2001-01-01T00:00:00Z"}]
    with Experiment(embedded, arms, holdout=HALF, sticky_seconds=600) as shop:
        path, stale = f"{shop.path}/conclude", embedded.http.get(shop.path).headers["ETag"]
        for body in ({"ship": "off"}, {"ship": "old"}, {"ship": "typo"}, {}):
            refused(embedded.http.post(path, json=body), 422, "invalid_request", "ship")
        shop.change(burn_in=100)
        refused(
            embedded.http.post(path, json={"ship": "b"}, headers={"If-Match": stale}),
            412,
            "experiment_changed",
        )

        def visits():
            return {
                (each["arm"], each["mode"] == "holdout") for k in range(20) for each in [shop.decide(unit=k)]
            }

        assert ("a", True) in visits()
        embedded.call("POST", path, {"ship": "b"})
        assert visits() == {("b", False)}
        shop.change(holdout={"share": 1})
        assert visits() == {("a", True)}
        embedded.call("POST", path, {"ship": None})
        assert {each["mode"] for each in shop.decide_many([{}] * 9, unit="new")} == {"random"}
        assert len(shop.get("results")["results"]) == 1


def test_the_report_tells_a_gain_with_its_harm_and_every_change(server, experiment, tmp_path):
    limits = {
        "metrics": {"harm": {"lower_is_better": True}},
        "guardrails": [{"metric": "harm", "at_most": 99}],
    }
    shop = experiment(["a", MARKUP], holdout=HALF, min_exploration=1, **limits)
    assert "There is no verdict" in server.http.get(f"{shop.path}/report").text
    play(shop, 1_000, harm=1)
    shop.change(retention_days=30)
    running = text_of(server.http.get(f"{shop.path}/report").text)
    assert "and goes on" in running and "But it did worse on “harm”." in running
    server.call("POST", f"{shop.path}/conclude", {"ship": MARKUP, "reason": MARKUP})
    play(shop, 77)
    server.call("POST", f"{shop.path}/reopen")
    for where in (["--url", server.url], []):
        flags = ["--experiment", shop.name, "--result", 1, *where]
        assert gmcp("report", file := tmp_path / "report.html", *flags, env=server.env).returncode == 0
        assert "<img" not in file.read_text()
        for words in (
            f"“{MARKUP}” was shipped. The reason given: {MARKUP}",
            "The bandit did better than the old rule on the reward: +0.",
            "A holdout of 50%, which gets “a”",
            "'harm' (at most 99)",
            "There are 1,000 rows",
            f"{MARKUP} against a",
            "retention_days: null → 30",
            "after this comparison",
        ):
            assert words in text_of(file.read_text()), words


def test_the_report_finds_nothing_where_there_is_nothing(embedded):
    with Experiment(embedded, holdout=HALF, min_exploration=1) as shop:
        play(shop, 1_000, gain=0)
        page = embedded.http.get(f"{shop.path}/report").text
        assert "It is not proven that the bandit did better or worse" in page and "Better" not in page
