"""`/analysis`, `/findings`, `gmcp analyse` and `gmcp plan`."""

import json
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.service.studies import questions
from gmcp_bandit import Client, analyse
from tests.harness.commands import gmcp
from tests.library.test_analysis import trial
from tests.support import Experiment, refused

ROLES = ["--arm", "arm", "--reward", "y"]


def test_the_function_the_command_and_the_route_agree_on_an_imported_trial(experiment, tmp_path):
    frame, ward = trial(lambda f: -6 * (f.age > 70)), experiment(["control", "drug"])
    frame.to_csv(path := tmp_path / "trial.csv", index=False)
    assert ward.get("analysis")["samples"] == 0
    gmcp("import", path, "--experiment", ward.name, *ROLES, "--randomised", env=ward.server.env)
    done = gmcp(
        "analyze",
        path,
        *ROLES,
        "--control",
        "DRUG",
        "--before=*",
        "--json",
        "--html",
        tmp_path / "report.html",
    )
    with Client(ward.server.url) as client:
        live = client.analysis(ward.name, control="drug")
    expected = analyse(frame, "arm", "y", control="drug", before="*").to_dict()
    for report in (json.loads(done.stdout), live):
        assert (report["samples"], report["control"], report["subgroups"][0]["rule"]) == (
            1500,
            "drug",
            "age > 70",
        )
        assert report["arms"]["control"]["interval"] == pytest.approx(
            expected["arms"]["control"]["interval"], abs=0.05
        )
    assert "age &gt; 70" in (tmp_path / "report.html").read_text()
    refused(ward.server.http.get(f"{ward.path}/analysis?control=none"), 422, "unknown_arm", "control")
    ward.server.call("PATCH", f"{ward.path}/arms/control", {"value": 2})
    assert ward.get("analysis")["arms"]["control"]["mean"] == pytest.approx(
        2 * live["arms"]["control"]["mean"], rel=0.02
    )


def test_a_live_log_with_windows_slots_overrides_corrections_and_erasure(experiment, tmp_path):
    ward, rng = (
        experiment(list("abc"), min_exploration=0.5, holdout={"share": 0.1, "arm": "c"}),
        np.random.default_rng(0),
    )
    for start in range(0, 1_500, 500):
        users = [{"unit": k, "covariates": {"smoker": k % 4 == 0}} for k in range(start, start + 500)]
        made = ward.batches("/decide/batch", users)
        ward.reward_many(
            made, [rng.normal(-5 * (d["arm"] == "b" and k % 4 == 0)) for k, d in enumerate(made)]
        )
        ward.refit()
    # The clearest. A shared server's draws vary, and chance may add another in up to 2.5% of logs.
    found = next(each for each in ward.get("findings")["findings"] if each["arm"])
    assert (found["arm"], found["covariate"], found["change"]) == ("b", "smoker", pytest.approx(-5, abs=0.8))
    assert found["interval"][0] < found["change"] < found["interval"][1] < 0
    before = ward.get("analysis")
    assert (before["samples"], before["control"], before["design"]["allocation"]) == (1500, "c", "adaptive")

    ward.reward_many(ward.decide(slots=2)["slots"], [0, 0])
    ward.reward(ward.decide(eligible_arms=["a", "b"]), 0, arm="c", override=True)
    ward.observe([({}, "a", 100)])
    ward.change(reward_window_seconds=600, default_reward=0)
    ward.decide()
    ward.server.http.delete(f"{ward.path}/units/7")
    ward.reward(made[0], 2, correct=True)
    after = ward.get("analysis")
    assert after["samples"] == 1501 and "2 rows are left out" in after["warnings"][0]
    gmcp("export", tmp_path / "log.jsonl", "--experiment", ward.name, env=ward.server.env)
    exported = json.loads(gmcp("analyse", tmp_path / "log.jsonl", "--control", "c", "--json").stdout)
    assert exported["samples"] == 1501
    assert exported["arms"]["b"]["mean"] == pytest.approx(after["arms"]["b"]["mean"], abs=0.1)
    assert (
        ward.get("analysis?decisions=300")["samples"] < 300
        and not ward.get("analysis?seconds=0.001")["samples"]
    )


def test_a_greedy_experiment_gets_no_claim_and_no_blame_on_its_probabilities(embedded):
    with Experiment(embedded) as ads:
        ads.observe(
            [({"x": k % 2}, "ab"[k // 2 % 2], (k % 2 == k // 2 % 2) + k % 7 / 10) for k in range(400)]
        )
        ads.refit()
        ads.reward_many(
            ads.decide_many([{"x": k % 2} for k in range(600)]), [1 + k % 7 / 10 for k in range(600)]
        )
        assert all(
            arm["mean"] is None and "min_exploration" in arm["reason"]
            for arm in ads.get("analysis")["arms"].values()
        )
        habit = {
            "arm": "b",
            "covariate": "x",
            "share": pytest.approx(1, abs=0.1),
            "elsewhere": pytest.approx(0, abs=0.1),
        }
        assert habit | {"built": False} in ads.get("findings")["policy"]
        always = ads.get("evaluation")["policies"]["always:a"]
        assert always["interval"] is None and "wrong" not in always["warning"]


@pytest.mark.parametrize("slip", ["CAFÉ", "café.", "cafe\u0301", "\uff43afé"])
def test_an_arm_that_was_typed_another_way_is_pointed_out(tmp_path, slip):
    rows = [f"{('café', 'tea')[k % 2]},{k % 7}" for k in range(40)]
    (path := tmp_path / "trial.csv").write_text("\n".join(["arm,y", *rows, f"{slip},1"]))
    said = gmcp("analyse", path, "--arm", "arm", "--reward", "y")
    assert "differ only in case" in said.stdout + said.stderr


def test_the_commands_speak_plainly(tmp_path):
    trial(lambda f: 2 - 6 * f.smoker).to_csv(path := tmp_path / "trial.csv", index=False)
    said = gmcp("analyse", path, *ROLES).stdout
    assert (
        re.search(r"Where smoker = 1 \(\d\d% of the users\), drug against control is -", said)
        and "pay? Yes." in said
    )
    assert "would overwrite" in gmcp("analyse", path, *ROLES, "--html", path).stderr
    best = json.loads(gmcp("evaluate", path, *ROLES, "--json").stdout)
    assert best["policies"]["gmcp"]["lift_over_best_arm"]["interval"][0] > 0
    assert best["policies"][f"always:{best['best_arm']}"]["lift_over_best_arm"] is None
    planned = json.loads(gmcp("plan", "--baseline", 0.05, "--gain", 0.01, "--holdout", 0.1, "--json").stdout)
    assert planned.keys() == {"decisions"} and 50_000 < planned["decisions"] < 200_000
    for flags in (["--gain", 0], ["--gain", 0.99], ["--gain", 0.01, "--holdout", 1], ["--gain", "nan"]):
        assert gmcp("plan", "--baseline", 0.05, *flags).stderr.startswith("error: ")


def test_orders_that_a_reminder_only_pulls_forward_are_no_gain(embedded):
    due = np.full(60, 3.0)
    with Experiment(embedded, ["none", "reminder"], min_exploration=1) as shop:
        for _ in range(15):
            made = shop.batches(
                "/decide/batch", [{"unit": k, "covariates": {"due": due[k]}} for k in range(60)]
            )
            orders = due * [0.6 if each["arm"] == "reminder" else 0.3 for each in made]
            shop.reward_many(made, orders.tolist())
            due += 1 - orders
        reminder, always = shop.get("analysis")["arms"]["reminder"], shop.get("evaluation")["policies"]
        assert reminder["difference"] is None and "carry-over" in reminder["reason"]
        assert always["always:reminder"]["lift_over_uniform"]["interval"] is None
        assert always["always:reminder"]["warning"] == reminder["reason"] == shop.get("findings")["reason"]
        assert always["logged"]["interval"]


def test_an_evaluation_holds_only_so_many_candidates_of_later_slots(embedded, stack, monkeypatch):
    news = stack.enter_context(Experiment(embedded, map(str, range(50))))
    slots = [slot for page in news.decide_many([{}] * 20, slots=3) for slot in page["slots"]]
    news.reward_many(slots, [1] * 60)
    assert news.get("evaluation")["samples"] == 60
    context = stack.enter_context(
        closing(open_context(Settings(data_dir=Path(embedded.env["GMCP_DATA_DIR"]))))
    )
    monkeypatch.setattr(questions, "_MOST_LISTED", 500)
    assert 10 <= questions.answer(context, questions.Question("evaluation", news.name)).samples < 30
