import json
import random

import pytest
import typer
from typer.testing import CliRunner

from app.cli.evaluate import evaluate
from app.lab.writing import write_records
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError

COLUMNS = ("--arm", "arm", "--reward", "won")


def run(*arguments):
    cli = typer.Typer()
    cli.command()(evaluate)
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False).stdout


def report(*arguments):
    return json.loads(run(*arguments, "--json"), parse_constant=pytest.fail)


def trial_file(folder, chance):
    rng = random.Random(0)
    lines = ["arm,x,won"]
    for _ in range(900):
        arm, x = rng.choice(["left", "[/right]"]), rng.uniform(-1, 1)
        lines.append(f"{arm},{x},{int(rng.random() < chance(arm, x))}")
    (folder / "trial.csv").write_text("\n".join(lines))
    return folder / "trial.csv"


def test_gmcp_finds_what_no_fixed_arm_can(tmp_path):
    path = trial_file(tmp_path, lambda arm, x: 0.5 + (0.45 if arm == "left" else -0.45) * x)
    result = report(path, *COLUMNS)
    policies = result["policies"]
    assert list(policies) == ["logged", "uniform", "always:[/right]", "always:left", "gmcp"]
    assert policies["gmcp"]["interval"][0] > policies["always:left"]["interval"][1]
    assert policies["gmcp"]["lift_over_uniform"]["interval"][0] > 0
    assert "assumed evenly randomised" in result["notes"][0]


def test_the_table_shows_arms_as_text(tmp_path):
    shown = run(trial_file(tmp_path, lambda arm, x: 0.5), *COLUMNS, "--policy", "always:[/RIGHT]")
    assert "always:[/right]" in shown
    assert "assumed evenly randomised" in shown


@pytest.mark.parametrize(("policy", "message"), [("best", "unknown"), ("always:up", "no arm 'up'")])
def test_unknown_policies(tmp_path, policy, message):
    with pytest.raises(InvalidInputError, match=message):
        run(trial_file(tmp_path, lambda arm, x: 0.5), *COLUMNS, "--policy", policy)


def test_an_export_is_scored_on_its_usable_rows(tmp_path):
    decided = {"arm": "a", "probability": 0.5, "mode": "whole", "eligible_arms": ["a", "b"], "covariates": {}}
    records = [
        Record(**decided, reward=1),
        Record(**decided, reward=0),
        Record(**decided),
        Record(**decided, reward=9, override_arm="b"),
        Record(arm="b", reward=9, covariates={}),
    ]
    write_records(records, tmp_path / "log.parquet")
    result = report(tmp_path / "log.parquet")
    assert (result["samples"], result["policies"]["logged"]["ips"]) == (2, 0.5)
    assert sum("left out" in note for note in result["notes"]) == 3
    assert result["policies"]["always:b"]["snips"] is None


def test_hillstrom(public_file):
    expected = {"always:Mens E-Mail": 0.182757, "always:Womens E-Mail": 0.1514, "always:No E-Mail": 0.106167}
    options = ["--arm=segment", "--reward=visit", "--ignore=conversion", "--ignore=spend"]
    result = report(public_file("hillstrom.csv"), *options, *(f"--policy={name}" for name in expected))
    assert {name: p["snips"] for name, p in result["policies"].items()} == pytest.approx(expected, abs=5e-7)
    assert result["warnings"] == []


def test_open_bandit_dataset(public_file):
    options = [public_file("obd-men-thompson.csv"), "--arm=item_id", "--reward=click", "--policy=uniform"]
    policies = report(*options, "--probability=propensity_score", "--policy=logged")["policies"]
    assert policies["uniform"]["ips"] == pytest.approx(0.0030086, abs=5e-8)
    assert policies["uniform"]["snips"] == pytest.approx(0.0031894, abs=5e-8)
    assert policies["uniform"]["effective_samples"] == pytest.approx(655.7, abs=0.05)
    assert policies["logged"]["snips"] == pytest.approx(0.0069)
    assert any("not evenly randomised" in warning for warning in report(*options)["warnings"])
