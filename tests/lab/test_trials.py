"""`gmcp analyse` and `gmcp evaluate` on the files of trials that were not tidy."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import typer
from typer.testing import CliRunner

from app.cli.analyse import analyse
from app.cli.evaluate import evaluate
from app.lab.writing import write_records
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError
from tests.library.test_untidy import frame_of

ROLES = ("--arm=arm", "--reward=y")
FIXED = ("--policy=always:new", "--policy=always:control")


def run(command, *arguments):
    cli = typer.Typer()
    cli.command()(command)
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False).stdout


def report(command, *arguments):
    return json.loads(run(command, *arguments, "--json"))


@pytest.fixture
def saved(tmp_path):
    def save(frame, **options):
        frame.to_csv(tmp_path / "trial.csv", index=False, **options)
        return tmp_path / "trial.csv"

    return save


@pytest.mark.parametrize(
    ("name", "remedy", "truth"),
    [
        ("chances: a ramp-up", "--strata at", 0.3),
        ("rows: 12 clusters", "--unit school", 1),
        ("lost: by a flag", "--before is_new", 0.8),
    ],
)
def test_both_commands_name_the_remedy_and_take_it(saved, name, remedy, truth):
    path = saved(frame_of(name))
    doubted, judged = report(analyse, path, *ROLES), report(evaluate, path, *ROLES, *FIXED)
    assert doubted["arms"]["new"]["interval"] is judged["policies"]["always:new"]["interval"] is None
    assert remedy in doubted["warnings"][0] == judged["warnings"][0] and judged["best_arm"] is None
    advised = report(analyse, path, *ROLES, *remedy.split())
    low, high = advised["arms"]["new"]["difference_interval"]
    policies = report(evaluate, path, *ROLES, *FIXED, *remedy.split())["policies"]
    gain = policies["always:new"]["snips"] - policies["always:control"]["snips"]
    assert (low + high) / 2 == pytest.approx(gain, abs=0.1) and abs(gain - truth) < high - low
    assert not any(flag in "".join(advised["warnings"]) for flag in (remedy.split()[0], "--ignore"))


def test_evaluate_learns_nothing_from_what_gives_the_outcome_away_or_came_later(saved):
    frame = frame_of("later: a mock exam")
    path = saved(frame.assign(twice=2 * frame.y))
    found, plain = report(evaluate, path, *ROLES), report(evaluate, path, *ROLES, *FIXED)
    assert found["assumed_before"] == ["mock"] and "given away by 'twice'" in found["warnings"][0]
    assert found["policies"]["always:new"]["dr"] == plain["policies"]["always:new"]["dr"]


def test_evaluate_gives_no_gain_that_is_only_pulled_forward(saved):
    found = report(evaluate, saved(frame_of("rows: orders pulled forward")), *ROLES, *FIXED, "--unit=who")
    assert "carry-over" in found["warnings"][0]
    assert found["policies"]["always:new"]["lift_over_uniform"]["interval"] is None


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"float_format": "%.2e"}])
def test_a_missing_code_is_matched_however_it_is_spelt(saved, style):
    frame = frame_of("misread: a missing code")
    found = report(
        analyse, saved(frame, **{"float_format": "%.2f"} | style), *ROLES, "--missing=-99", "--before=*"
    )
    assert sum(arm["missing"] for arm in found["arms"].values()) == sum(frame.y == -99) > 0


@pytest.mark.parametrize(
    ("labels", "mean"),
    [
        ({1: "No", 2: "Maybe", 3: "Yes", 4: "Gladly"}, 2.5),
        ({1: "Yes", 2: "No", 8: "Refused", 9: "Don't know"}, 0.5),
    ],
)
def test_a_labelled_scale_counts_by_its_codes_unless_it_is_yes_or_no(tmp_path, labels, mean):
    frame = pd.DataFrame({"arm": ["a"] * 60 + ["b"] * 60, "y": [*map(float, labels)] * 30})
    pyreadstat.write_sav(frame, tmp_path / "trial.sav", variable_value_labels={"y": labels})
    assert report(analyse, tmp_path / "trial.sav", *ROLES)["arms"]["a"]["mean"] == pytest.approx(mean)
    assert report(analyse, tmp_path / "trial.sav", *ROLES, "--missing=1")["arms"]["a"]["missing"] >= 15


def test_an_exports_rewards_are_taken_times_their_values(tmp_path):
    options = {"arms": [{"name": "monthly"}, {"name": "annual", "value": 6}], "family": "logistic"}
    drawn = {"probability": 0.5, "mode": "random", "covariates": {}}
    records = [
        Record(arm=arm, reward=float(k % every == 0), **drawn)
        for k in range(300)
        for arm, every in (("monthly", 2), ("annual", 5))
    ]
    records[0].options = options
    write_records(records, path := tmp_path / "log.csv")
    assert report(analyse, path, "--control=monthly")["arms"]["annual"]["difference"] == pytest.approx(0.7)
    policies = report(evaluate, path)["policies"]
    assert [policies[name]["snips"] for name in ("always:annual", "gmcp")] == pytest.approx(
        [1.2] * 2, abs=0.02
    )


@pytest.mark.parametrize("unit", [["--unit=who"], []])
def test_a_ratio_of_totals_gets_the_delta_methods_interval(saved, unit):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"who": range(300), "arm": ["control", "new"] * 150, "n": rng.integers(1, 9, 300)})
    frame["y"] = (frame.n * rng.lognormal(3, 0.5, 300)).round(2)
    ratios = frame.groupby("arm").y.transform("sum") / (totals := frame.groupby("arm").n.transform("sum"))
    error = np.linalg.norm((frame.y - ratios * frame.n) / totals)
    new = report(analyse, saved(frame), *ROLES, "--trials=n", *unit)["arms"]["new"]
    assert new["difference"] == pytest.approx(ratios[1] - ratios[0])
    assert np.ptp(new["difference_interval"]) == pytest.approx(2 * 1.96 * error, rel=0.04)


def test_two_factors_are_four_arms_and_a_column_for_each_arm_is_refused(saved):
    path = saved(frame_of("600 rows"))
    assert len(report(analyse, path, *ROLES, "--arm=smoker")["arms"]) == 4
    assert "always:new + True" in report(evaluate, path, *ROLES, "--arm=smoker")["policies"]
    for command in (analyse, evaluate):
        with pytest.raises(InvalidInputError, match="wide layout"):
            run(command, saved(frame_of("60 rows")[["lab", "y"]][:30]), "--arm=lab", "--reward=y")


def test_the_page_names_its_outcome_and_file_and_the_words_need_no_sign(saved, tmp_path):
    frame = frame_of("600 rows").rename(columns={"y": "<pain>"})
    frame["<pain>"] -= 4 * frame.smoker * (frame.arm == "new")
    frame.loc[frame.arm == "new", "<pain>"] += 1.5
    path, page = saved(frame.assign(born=1960 + frame.index % 9)), tmp_path / "report.html"
    said = run(analyse, path, "--arm=arm", "--reward=<pain>", "--lower-is-better", "--html", page)
    assert "choosing for each user lowers the outcome by 0." in said
    assert "<h1>Analysis of &lt;pain&gt; by arm, from trial.csv</h1>" in page.read_text()
    assert ">1964<" in page.read_text() and "e+0" not in page.read_text()
