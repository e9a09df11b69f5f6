"""Programs written against a release keep working."""

import pickle
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

import app.bandit
import app.client
import app.errors
import gmcp_bandit
import gmcp_bandit.client
import gmcp_bandit.errors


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
