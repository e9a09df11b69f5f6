"""The metrics, alert rules and Grafana queries, against a real Prometheus."""

import json
import re
import shutil
import subprocess

import httpx
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.conftest import ROOT
from tests.harness.backends import eventually, free_port
from tests.harness.processes import Process
from tests.support import Experiment

pytestmark = pytest.mark.skipif(
    not shutil.which("promtool"), reason="needs Prometheus: apt-get install prometheus"
)
DEPLOY = ROOT / "deploy"
ODD_NAME = 'say "hi"\\\n} 1'
SAVED = {"window_seconds": 3_600, "default": 0, "from": {"event": "Saved", "property": "price"}}


def track(server, event, **fields):
    server.call("POST", "/v1/track", {"event": event, "userId": "u", **fields})


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_alert_rules():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts_test.yml")


@pytest.mark.parametrize("open_arms", [False, True])
def test_a_scrape_answers_every_panel_and_rule(production, tmp_path, stack, open_arms):
    options = {"open_arms": open_arms, "metrics": {ODD_NAME: {}, "saved": SAVED}}
    options["guardrails"] = [{"metric": ODD_NAME, "at_least": 0}]
    ads = stack.enter_context(Experiment(production, [ODD_NAME, "b"] * (not open_arms), **options))
    ads.reward(ads.decide(arms=[ODD_NAME]), 1)
    track(production, "Saved")
    ads.refit()
    port = free_port()
    text = production.http.get("/metrics").text
    promtool("check", "metrics", text=text)
    names = set(re.findall(r"^[^#{ ]+", text, re.MULTILINE))
    assert all(name.startswith("gmcp_") for name in names)
    assert set(re.findall(r"gmcp_\w+", (DEPLOY / "alerts.yml").read_text())) <= names

    config = (
        (DEPLOY / "prometheus.yml")
        .read_text()
        .replace("8000", str(production.http.base_url.port))
        .replace("15s", "1s")
    )
    (tmp_path / "prometheus.yml").write_text(config)
    shutil.copy(DEPLOY / "alerts.yml", tmp_path)
    stack.enter_context(
        Process(
            [
                "prometheus",
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                f"--web.listen-address=127.0.0.1:{port}",
            ],
            cwd=tmp_path,
        )
    )
    http = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False))

    def ask(expression):
        """This experiment's series, and those of none."""
        ads.reward(ads.decide(arms=["b"]), 1, metrics={ODD_NAME: 1})
        track(production, "Saved")
        response = http.get("/api/v1/query", params={"query": expression.replace("$__rate_interval", "1m")})
        found = response.json()["data"]["result"] if response.is_success else []
        return [
            r for r in found if r["value"][1] != "NaN" and r["metric"].get("experiment", ads.name) == ads.name
        ]

    name = "gmcp_open_arm_decisions" if open_arms else "gmcp_decisions_total"
    series = eventually(lambda: ask(f'{name}{{arm!="b"}} > 0'), ignoring=httpx.TransportError)
    assert [(entry["metric"]["arm"], entry["value"][1]) for entry in series] == [(ODD_NAME, "1")]
    for panel in json.loads((DEPLOY / "grafana.json").read_text())["panels"]:
        eventually(lambda panel=panel: ask(panel["targets"][0]["expr"]))
    # Without its thresholds, a rule gives the series that it watches. An error is among them.
    production.http.post("/decide", json={"covariates": {}, "experiment": "none"})
    for rule in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"][0]["rules"]:
        watched = re.sub(r"[<>=]=? [\d.]+( \*)?", lambda found: "and" if found[1] else "", rule["expr"])
        eventually(lambda watched=watched: ask(watched.replace('"5.."', '"4.."')))
    assert ask("sum by (experiment) (increase(gmcp_decisions_total[30m])) > 0")


def test_each_metric_has_series_of_its_own(embedded, stack):
    metrics = {
        "saved": SAVED,
        "cost": {"lower_is_better": True},
        "per": {"ratio": ["cost", "reward"]},
        "hid": {},
    }
    shop = stack.enter_context(Experiment(embedded, holdout={"share": 0.5, "arm": "a"}, metrics=metrics))
    made = shop.decide_many([{}] * 400)
    values = [
        {"cost": k % 3 + 9 * (d["arm"] == "b")} | ({} if k % 9 else {"hid": 1}) for k, d in enumerate(made)
    ]
    shop.batches(
        "/feedback/batch",
        [{"decision_id": d["decision_id"], "metrics": v} for d, v in zip(made, values, strict=True)],
    )
    shop.decide(unit="u")
    track(embedded, "Saved", properties={"price": 3})
    track(embedded, "Saved")
    track(embedded, "Made Up")
    text = embedded.http.get("/metrics").text
    found = {
        (
            s.name.removeprefix("gmcp_"),
            *(s.labels[k] for k in ("metric", "outcome", "code") if k in s.labels),
        ): s.value
        for family in text_string_to_metric_families(text)
        for s in family.samples
        if s.labels.get("experiment") == shop.name
    }
    assert (found["metric_lift_verdict", "cost"], found["metric_lift_verdict", "per"]) == (-1, 0)
    assert found["metric_lift_low", "cost"] < 9 / 2 < found["metric_lift_high", "cost"]
    assert (
        found["metric_feedback_total", "cost", "recorded"] == 400 and ("metric_samples", "per") not in found
    )
    assert [found["events_total", "saved", each] for each in ("matched", "no_value", "late")] == [1, 1, 0]
    assert found["metric_warning", "hid", "only_positive_rewards"] == 1
    assert found["warning", "only_positive_rewards"] == 0 and "Made Up" not in text


def test_each_guardrail_has_series_and_the_goal_a_verdict(embedded, stack):
    harm = {"lower_is_better": True}
    options = {
        "metrics": {"cost": harm, "for some": harm, "other side": harm, "refund": harm},
        "goal": {"reward": 1, "refund": -1},
        "guardrails": [
            {"metric": "cost", "at_most": 1},
            {"metric": "for some", "at_most": 1, "where": "old"},
            {"metric": "other side", "at_least": 0},
        ],
    }
    shop = stack.enter_context(Experiment(embedded, holdout={"share": 0.5, "arm": "a"}, **options))
    sent = [
        {"decision_id": d["decision_id"], "reward": k % 2 + (is_b := d["arm"] == "b")}
        | {"metrics": {"cost": 5 + k % 2, "refund": 9 * is_b}}
        for k, d in enumerate(shop.decide_many([{}] * 600))
    ]
    shop.batches("/feedback/batch", sent)
    found = {
        (
            s.name.removeprefix("gmcp_"),
            *(s.labels[k] for k in ("metric", "guardrail") if k in s.labels),
        ): s.value
        for family in text_string_to_metric_families(embedded.http.get("/metrics").text)
        for s in family.samples
        if s.labels.get("experiment") == shop.name
    }
    assert (found["lift_verdict",], found["goal_verdict",]) == (1, -1)
    own = [found[f"guardrail_{key}", "cost", "0"] for key in ("mean", "limit", "state")]
    assert own == [pytest.approx(5.5, abs=0.2), 1, -1] and found["guardrail_state", "for some", "1"] == 0
    assert {key[1] for key in found if key[0] == "metric_traded"} == {"cost", "refund"}


def test_no_counter_falls(embedded, stack):
    news = stack.enter_context(Experiment(embedded, ["a", "b"], open_arms=True))

    def counters():
        lines = re.findall(
            rf'^(\w+_total{{.*"{news.name}".*}}) (\S+)', embedded.http.get("/metrics").text, re.M
        )
        return {series: float(value) for series, value in lines}

    def play(names):
        decisions = news.batches("/decide/batch", [{"covariates": {}, "arms": [name]} for name in names])
        news.reward_many(decisions, [1] * len(names))
        return decisions

    registered, *_, last = play(["a", *(f"s{k}" for k in range(80) for _ in range(2))])
    before = counters()
    assert before[f'gmcp_rewards_total{{arm="other",experiment="{news.name}"}}'] == 160
    play([f"s{k}" for k in range(60, 80)])
    assert news.reward(registered, 1, arm="b", override=True, correct=True).is_success
    embedded.call("DELETE", f"/decisions/{last['decision_id']}")
    embedded.call("PUT", f"{news.path}/arms/s1", {})
    after = counters()
    assert [series for series in before if after[series] < before[series]] == []
