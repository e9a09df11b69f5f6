"""Programs written against a release keep working."""

import json
import pickle
import subprocess
import sys
import tomllib
import uuid
from functools import cache
from pathlib import Path

import pytest

import app.bandit
import app.client
import app.errors
import gmcp_bandit
import gmcp_bandit.client
import gmcp_bandit.errors
from tests.conftest import ROOT
from tests.harness.wires import Wire
from tests.releases.conftest import since
from tests.releases.test_stores import leaves
from tests.support import Experiment


@cache
def today(name, *arguments):
    command = [sys.executable, "-W", "error", Path(__file__).with_name("programs") / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_name_argument_and_flag_is_still_there(release):
    then, now = (set(text.splitlines()) for text in (release.script("surface.py"), today("surface.py")))
    assert len(then) > 250
    assert then - now == set()


def test_the_old_modules_offer_the_very_same_objects():
    pairs = ((app.bandit, gmcp_bandit), (app.client, gmcp_bandit.client), (app.errors, gmcp_bandit.errors))
    assert all(getattr(old, name) is getattr(new, name) for old, new in pairs for name in old.__all__)


def test_its_client_works_against_todays_server(release, server):
    name = uuid.uuid4().hex
    assert release.script("use_client.py", server.url, name).splitlines() == [
        "a 1.0 ['a']",
        "recorded duplicate",
        "recorded",
        "1 2",
        "1.0",
        "reward_conflict 409",
        "b",
    ]
    server.call("DELETE", f"/experiments/{name}")


def test_the_papers_policy_chooses_as_it_did_and_a_pickled_estimator_predicts(release, tmp_path):
    assert release.script("use_library.py", tmp_path / "then") == today("use_library.py", tmp_path / "now")
    model, X, y, predicted = pickle.loads((tmp_path / "then").read_bytes())
    assert type(model) is gmcp_bandit.TwoStepWeightedLasso
    assert model.predict(X) == pytest.approx(predicted)
    assert model.fit(X, y).predict(X) == pytest.approx(predicted, abs=1e-5)


def test_todays_version_is_a_later_one(release):
    then, now = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]["version"].split(".")
        for folder in (release.folder, ROOT)
    )
    assert list(map(int, now)) > list(map(int, then))


@since(2)
def test_its_client_serves_live_traffic_against_todays_server(release, server):
    name = uuid.uuid4().hex
    assert release.script("use_live_client.py", server.url, name).splitlines() == [
        "{'share': 1.0, 'arm': 'old'}",
        "{'name': 'new', 'value': 2.0, 'paused': False} {'name': 'new', 'value': 2.0, 'paused': True}",
        "[('old', 'holdout'), ('story', 'holdout')] recorded",
        "['recorded', 'recorded', 'duplicate']",
        "corrected {'age': '61'}",
        "recorded",
        "unproven None",
        "{}",
    ]
    server.call("DELETE", f"/experiments/{name}")


@since(2)
def test_its_saved_bandit_opens_whole_and_learns_on(release, tmp_path):
    then = leaves(json.loads(release.script("save_bandit.py", tmp_path / "saved")))
    now = leaves(json.loads(today("save_bandit.py", tmp_path / "saved")))
    assert then["lift", "verdict"] == "better" and len(then) > 50
    assert {path: now[path] for path in then} == pytest.approx(then)

    bandit = gmcp_bandit.Bandit.load(tmp_path / "saved")
    for x in range(-20, 20):
        decision = bandit.decide({"x": x / 10})
        bandit.feedback(decision, 1 + x / 10 * (decision.arm == "new"))
    bandit.refit()
    assert bandit.lift()["decisions"] == then["lift", "decisions"] + 40
    assert bandit.expected_rewards({"x": 1}) == pytest.approx({"old": 1, "new": 4}, abs=0.15)


@since(3)
def test_todays_client_gives_its_server_the_rewards_of_fallbacks(release, tmp_path):
    with release.serve({"GMCP_DATA_DIR": str(tmp_path)}) as server, Wire(server) as wire:
        ads = Experiment(server)
        with gmcp_bandit.Client(wire.url, retries=0, timeout=60, deadline=120) as client:
            with wire.cut():
                made = [client.decide({}, experiment=ads.name, fallback_arm="a", unit=i) for i in (1, 2, 3)]
                client.background.feedback(made[0], 1)
            assert [client.feedback(made[1], 1) for _ in range(2)] == ["recorded", "duplicate"]
            ads.decide(unit=4)
            client.background.unit_feedback(4, 1, experiment=ads.name)
        assert (client.background.sent, client.background.refused, ads.get("stats")["samples"]) == (2, 0, 3)


@since(3)
def test_its_client_serves_units_against_todays_server(release, server):
    name = uuid.uuid4().hex
    assert release.script("use_unit_client.py", server.url, name).splitlines() == [
        "{'code': 'GIFT'} ['click'] True True",
        "none",
        "['recorded', 'duplicate', 'unmatched']",
        "True 1 42.0",
        "corrected",
        "1 None",
        "0 ['none', 'gift']",
    ]
    server.call("DELETE", f"/experiments/{name}")


@since(3)
def test_its_saved_bandit_keeps_its_units_stocks_and_rules(release, tmp_path):
    then = json.loads(release.script("save_unit_bandit.py", tmp_path / "saved"))
    assert then["model"]["terms"] and then["gifts"] == 5 and all(repeat for *_, repeat in then["standing"])
    now = leaves(json.loads(today("save_unit_bandit.py", tmp_path / "saved")))
    assert {path: now[path] for path in leaves(then)} == pytest.approx(leaves(then))
