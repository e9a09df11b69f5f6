"""`gmcp import` and `gmcp export`."""

import json

import numpy as np
import pytest

from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused


@pytest.fixture
def trial(tmp_path):
    rows = [f"u{i},{i // 2 % 2},{'ab'[i % 2]},{int(i // 2 % 2 == i % 2)}" for i in range(200)]
    (path := tmp_path / "trial.csv").write_text("\n".join(["user id,x,Arm,Won", *rows]))
    return path


def load(server, path, name, *flags):
    return gmcp(
        "import", path, "--experiment", name, "--arm", "arm", "--reward", "won", *flags, env=server.env
    )


def test_an_import_warm_starts_a_running_server_once(server, trial):
    dry = load(server, trial, "mail", "--dry-run")
    assert (
        "Would add 200" in dry.stdout
        and "category" in dry.stdout
        and "'user id' looks like an id" in dry.stdout
    )
    refused(server.http.get("/experiments/mail"), 404, "unknown_experiment")
    reports = [
        json.loads(load(server, trial, "mail", "--randomised", "--json", *flags).stdout)
        for flags in (["--ignore", "user id"], [])
    ]
    assert [(report["added"], report["already_there"]) for report in reports] == [(200, 0), (0, 200)]
    with Experiment(server, name="mail") as mail:
        assert mail.refit()["family"] == "logistic"
        assert mail.get("stats").items() >= {"decisions": 0, "samples": 200, "random_samples": 200}.items()
        assert [
            server.call("POST", f"{mail.path}/preview", {"covariates": {"x": x}})["arm"] for x in (0, 1)
        ] == ["a", "b"]


def test_an_import_loads_all_or_nothing(server, experiment, trial):
    mail, text = experiment(family="logistic"), trial.read_text()
    trial.write_text(text + "\nu,1,a,1" * 3000 + "\nu,1,a,2")
    done = load(server, trial, mail.name)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "line 3202: reward: 2 is outside" in done.stderr
    assert mail.get("stats")["samples"] == 0
    trial.write_text(text)
    assert load(server, trial, mail.name).returncode == 0
    assert mail.get("stats").items() >= {"samples": 200, "random_samples": 0}.items()


def test_a_stream_cut_short_loads_nothing(embedded):
    header = {"digests": ["d"], "rows": 2, "arms": ["a"], "options": {"arms": ["a"]}}
    lines = [header, {"line": 2, "record": {"arm": "a", "reward": 1, "covariates": {}}}]
    response = embedded.http.post(
        "/experiments/cut/import",
        content="\n".join(map(json.dumps, lines)),
        headers={"Content-Type": "application/x-ndjson"},
    )
    refused(response, 422, "invalid_import", "2 were announced")
    refused(embedded.http.get("/experiments/cut"), 404, "unknown_experiment")


def test_export_then_import_gives_the_same_samples_and_models(server, experiment, tmp_path):
    rng, ads = (
        np.random.default_rng(0),
        experiment(["=a", {"name": "b", "value": 2}, "gone"], min_exploration=0.3),
    )
    for _ in range(3):
        # Some have no city. Were it always one of two, only the sums of its effects would be determined.
        users = [{"x": rng.normal()} | rng.choice([{"city": "=1+1"}, {"city": None}, {}]) for _ in range(80)]
        decisions = ads.decide_many(users)
        ads.reward(decisions[0], 1, arm="b", override=True)
        # In another order than they were decided, and one never.
        ads.reward_many(
            decisions[:1:-1], [x["x"] + (x.get("city") == "=1+1") + rng.normal() for x in users[:1:-1]]
        )
        ads.refit()
    ads.observe([({"x": 1}, "b", 0)])
    ads.change(arms=["=a", {"name": "b", "value": 2}])
    original, empty = ads.refit(), {"GMCP_DATA_DIR": str(tmp_path / "empty")}
    for kind in ("jsonl", "csv", "parquet"):
        assert (
            gmcp("export", tmp_path / f"log.{kind}", "--experiment", ads.name, env=server.env).returncode == 0
        )
        done = gmcp("import", tmp_path / f"log.{kind}", "--experiment", kind, env=empty)
        assert "Added 241" in done.stdout, done.stderr
    assert gmcp("export", "--experiment", "jsonl", env=empty).stdout == (tmp_path / "log.jsonl").read_text()
    assert "Added 0" in gmcp("import", tmp_path / "log.csv", "--experiment", ads.name, env=server.env).stdout
    with Server(env=empty) as restored:
        for kind in ("jsonl", "csv", "parquet"):
            restored.call("POST", f"/experiments/{kind}/refit")
            arms = restored.call("GET", f"/experiments/{kind}/model")["arms"]
            assert arms.keys() == original["arms"].keys()
            for arm in arms:
                for which in ("random", "whole"):
                    for key, value in original["arms"][arm][which].items():
                        assert arms[arm][which][key] == pytest.approx(value, abs=1e-3)
