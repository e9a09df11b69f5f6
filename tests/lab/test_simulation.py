import json

import numpy as np
import pytest

from app.lab.reading import open_table
from app.lab.simulation import curved, scenarios, tables
from app.lab.simulation.matrix import standardised
from app.lab.simulation.players import Gmcp, LinUcb
from app.lab.simulation.policies import CONTENDERS, settings_to_try
from app.lab.simulation.ridge import Ridges
from app.lab.simulation.trees import SETTINGS, BoostedTrees
from app.lab.simulation.trials import generators, play
from gmcp_bandit.glm.design import Dense
from tests.harness.commands import gmcp


@pytest.mark.parametrize("name", sorted(CONTENDERS.keys() - {"always-medium", "random"}))
def test_every_policy_repeats_with_its_seed_and_beats_random_play(name):
    stream = scenarios.study_2(generators(0)[0], 400, 10, 3)
    setting = settings_to_try(name, stream)[-2:][0]
    runs = [
        play(stream, CONTENDERS[name].make(stream, generators(0)[1], **setting), delay=3) for _ in range(2)
    ]
    random = play(stream, CONTENDERS["random"].make(stream, generators(0)[1]))
    assert runs[0].regret.tolist() == runs[1].regret.tolist()
    assert runs[0].regret.sum() < 0.6 * random.regret.sum()


@pytest.mark.parametrize("kind", ["narrow", "wide", "named"])
def test_online_ridge_equals_the_closed_form(kind):
    rng = np.random.default_rng(0)
    if kind == "named":
        design = standardised(scenarios.search_ads(rng, 101))
        X = np.array([design.take(np.array([t])).correlate(np.ones(1)) for t in range(101)])
    else:
        design = Dense(X := rng.standard_normal((101, 5 if kind == "narrow" else 1300)))
    ridges, y = Ridges(design, 2, 0.5), rng.standard_normal(100)
    for t in range(100):
        ridges.add(t, 1, y[t])
    X = np.column_stack([X, np.ones(101)])
    solved = np.linalg.solve(0.5 * np.eye(X.shape[1]) + X[:100].T @ X[:100], X[100])
    assert ridges.means(100) == pytest.approx([0, solved @ X[:100].T @ y])
    assert ridges.widths(100)[1] == pytest.approx(np.sqrt(solved @ X[100]))


def test_warfarin_is_the_papers_problem(public_file):
    table = tables.warfarin(open_table(public_file("warfarin.csv")))
    assert len(table.labels) == 5528
    assert table.labels.count("medium") / 5528 == pytest.approx(0.541, abs=0.0005)
    assert not [name for name in table.covariates[0] if "INR" in name or "Stable" in name or " ID" in name]


def test_on_the_ward_trees_beat_a_straight_line_and_rules_beat_trees():
    stream, rng = curved.ward(np.random.default_rng(0), 1_500), np.random.default_rng(0)
    players = Gmcp(stream, rng), BoostedTrees(stream, rng, **SETTINGS[2]), LinUcb(stream, rng, 1.0)
    rules, trees, line = (play(stream, player).regret[500:].sum() for player in players)
    assert rules < trees < line


def test_a_sweep_gives_the_same_figures_on_any_number_of_processes_and_a_plot(tmp_path):
    flags = ["simulate", "study-1", "-d", 5, "-d", 20, "--steps", 60, "--trials", 2, "--pilots", 1, "--json"]
    flags += ["--policy", "gmcp", "--policy", "oful", "--constants", "t0=4,h=5,lambda1=0.1,lambda2=1"]
    one, two = gmcp(*flags, "--jobs", 1, "--plot", tmp_path / "p.png"), gmcp(*flags, "--jobs", 2)
    assert one.stdout == two.stdout
    cases = json.loads(one.stdout)["cases"]
    assert [(case["d"], list(case["policies"])) for case in cases] == [
        (d, ["gmcp", "oful", "paper"]) for d in (5, 20)
    ]
    assert cases[0]["policies"]["paper"]["setting"]["t0"] == 4
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_any_labelled_table(tmp_path):
    rows = [
        f"{colour};{i % 7},5;{label}"
        for i in range(60)
        for colour, label in [("red", "stop"), ("green", "go")]
    ]
    (tmp_path / "t.csv").write_text("\n".join(["colour;size;Label", *rows]))
    done = gmcp(
        "simulate", "table", "--data", tmp_path / "t.csv", "--label", "label", "--policy", "gmcp", "--jobs", 1
    )
    [line] = [line for line in done.stdout.splitlines() if "G-MCP" in line]
    assert float(line.split()[-3]) > 0.85


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["warfarin"], "needs --data"),
        (["study-1", "--policy", "x"], "unknown"),
        (["search-ads", "-d", 9], "does not apply"),
    ],
)
def test_misuse_gets_one_clear_line(flags, message):
    done = gmcp("simulate", *flags)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr
