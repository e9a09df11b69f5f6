"""`--metric`: further outcomes of a table or an export."""

import csv
import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from app.lab.analyse import analyse_log
from app.lab.logs import Roles, open_log
from app.lab.writing import write_records
from app.service.records import Measured, Record
from gmcp_bandit import analyse
from gmcp_bandit.errors import InvalidInputError
from tests.harness.commands import gmcp

ROLES = Roles("arm", "won", randomised=True, metrics=["spend"], lower_metrics=["<b>left"])


def trial(n=600):
    """Only `won` depends on the arm. `spend` follows from it, and every tenth `left` is lost."""
    rng = np.random.default_rng(1)
    won = rng.random(n) < np.resize([0.2, 0.6], n)
    return {
        "arm": ["a", "b"] * (n // 2),
        "x": rng.random(n).round(6).tolist(),
        "won": won.astype(int).tolist(),
        "spend": (won * 10 + rng.random(n)).round(2).tolist(),
        "<b>left": [None if k % 10 < 2 else int(y) for k, y in enumerate(rng.random(n) < 0.3)],
    }


def saved(path, columns):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def analysed(path, roles):
    return analyse_log(open_log(path, roles), None, 0, lambda rows: None, lambda: None)


def test_each_metric_has_the_report_that_it_would_have_alone(tmp_path):
    frame, outcomes = trial(), {"won", "spend", "<b>left"}
    together = analyse(frame, "arm", "won", metrics=["spend"], lower_metrics="<b>left")
    from_file = analysed(saved(tmp_path / "trial.csv", frame), ROLES)
    for name in outcomes:
        alone = analyse(frame, "arm", name, ignore=outcomes - {name}, lower_is_better="left" in name)
        assert together.metrics.get(name, together).to_dict().items() >= alone.to_dict().items()
        read = from_file.metrics.get(name, from_file)
        assert (read.design, read.assumed_before) == (alone.design, ["x"])
        assert read.arms["b"].difference_interval == pytest.approx(alone.arms["b"].difference_interval)
    left = together.metrics["<b>left"]
    assert left.arms["b"].missing == 60 and not together.arms["b"].missing
    assert left.arms["b"].difference_interval[0] < 0 < left.arms["b"].difference_interval[1]
    assert "&lt;b&gt;left (lower is better)" in together.to_html() and "<b>" not in together.to_html()


@pytest.mark.parametrize(
    ("metrics", "said"),
    [(["won"], "two roles"), (["spnd"], "spnd"), (list("abcdefghijklmnopqrstu"), "20")],
)
def test_a_metric_that_cannot_be_one_is_refused(tmp_path, metrics, said):
    with pytest.raises(InvalidInputError, match=said):
        open_log(saved(tmp_path / "trial.csv", trial()), replace(ROLES, metrics=metrics))


def test_a_row_of_totals_is_shared_out_for_each_metric(tmp_path):
    path = saved(tmp_path / "days.csv", {"arm": ["a"], "n": [4], "won": [1], "spend": [2.5], "left": [3]})
    log = open_log(path, Roles("arm", "won", trials="n", metrics=["spend", "left"]))
    values = [[own.value for own in record.metrics.values()] for _, record in log.records()]
    assert (np.sum(values, 0).tolist(), log.layout.averaged) == ([2.5, 3], {"spend"})


def test_of_an_export_only_final_values_that_were_learned_count(tmp_path):
    later = datetime(2100, 1, 1, tzinfo=UTC)
    kinds = [Measured(0), Measured(1), Measured(50, unlearned=True), Measured(70, later, 0)]
    records = [
        Record(arm="ab"[k % 2], mode="random", reward=k % 3, covariates={}, metrics={"m": kinds[k // 2 % 4]})
        for k in range(400)
    ]
    arms = ["a", {"name": "b", "value": 9}]
    records[0].options = {"arms": arms, "metrics": {"m": {"lower_is_better": True}, "slow": {}}}
    write_records(records, path := tmp_path / "log.parquet")
    assert analysed(path, Roles()).metrics == {}
    found = analysed(path, Roles(metrics=["m", "slow"])).metrics
    assert [arm.mean for arm in found["m"].arms.values()] == pytest.approx([0.5, 0.5], abs=0.01)
    assert found["m"].design.lower_is_better and found["slow"].arms["a"].mean is None
    with pytest.raises(InvalidInputError, match="'m', 'slow'"):
        open_log(path, Roles(metrics=["n"]))


def test_an_import_creates_the_metrics_and_counts_no_row_twice_when_one_is_filled_in(tmp_path):
    frame, path = trial(100), tmp_path / "trial.csv"
    frame["won"][3] = None

    def load(*flags):
        columns = ["--arm", "arm", "--reward", "won", "--metric", "spend", *flags]
        return gmcp("import", saved(path, frame), *columns, "--json", "--data-dir", tmp_path / "store")

    assert json.loads(load("--lower-metric", "<b>left").stdout)["added"] == 100
    frame["<b>left"] = [value or 0 for value in frame["<b>left"]]
    again = json.loads(load("--lower-metric", "<b>left").stdout)
    assert again["added"] == 0 and "changed since they were loaded: 20" in again["warnings"][0]
    assert "--metric: 'x' is no further metric" in load("--metric", "x").stderr
    rows = list(map(json.loads, gmcp("export", "--data-dir", tmp_path / "store").stdout.splitlines()))
    options = rows[0]["options"]["metrics"]
    assert [(own["family"], own["lower_is_better"]) for own in options.values()] == [
        ("linear", False),
        ("logistic", True),
    ]
    assert [sum(name in row["metrics"] for row in rows) for name in options] == [100, 80]
    assert {name for row in rows for name in row["covariates"]} == {"x"}
