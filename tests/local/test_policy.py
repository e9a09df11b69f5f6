"""Both clients choose as the service does."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gmcp_bandit.compiling.portable import Exporter
from gmcp_bandit.data.words import portable_patterns, words
from gmcp_client.policy import NotLocalError
from gmcp_client.policy.features import Types
from gmcp_client.policy.policy import Policy
from tests.local.cases import every_case, snapshot_of, trained
from tests.local.conftest import need_node

JS = Path(__file__).parents[2] / "clients/js"


def are_close(ours, theirs):
    if isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(are_close(ours[key], theirs[key]) for key in theirs)
    if isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(are_close, ours, theirs))
    return ours == (pytest.approx(theirs, rel=1e-9, abs=1e-9) if isinstance(theirs, float) else theirs)


def texts_of_every_script():
    """Of neighbouring code points, so that marks meet the letters of their own script."""
    rng = np.random.default_rng(0)
    starts = [
        *range(0x20, 0x3400, 64),
        0x4E00,
        0xAC00,
        *range(0xFB00, 0x11000, 128),
        0x1F100,
        0x1F600,
        0x20000,
    ]
    starts += [0xE00, 0xE80, 0xF40, 0x1000, 0x1780, 0x3040] * 50
    return ["".join(map(chr, start + rng.integers(128, size=40))) for start in starts]


def test_both_clients_pass_every_case(tmp_path):
    cases = every_case()
    for case in cases:
        policy = Policy(case["snapshot"])
        for request in case["requests"]:
            body, expected = request["body"], request["choices"]
            try:
                made = json.loads(json.dumps(policy.decide(body, iter(request["uniforms"]).__next__)))
            except NotLocalError:
                assert request["may_ask"] or not expected, (case["name"], body)
            else:
                assert expected and are_close(made, expected), (case["name"], body, made, expected)
    made = [choice for case in cases for request in case["requests"] for choice in request["choices"] or ()]
    assert {choice["mode"] for choice in made} == {"random", "screened", "whole", "holdout"}
    assert len({choice["probability"] for choice in made}) > 500
    need_node()
    (path := tmp_path / "cases.json").write_text(json.dumps(cases))
    ran = subprocess.run(
        ["node", "--test", "--test-reporter=tap", "test/cases.test.js"],
        cwd=JS,
        env=os.environ | {"GMCP_CASES": str(path)},
        text=True,
        capture_output=True,
    )
    assert ran.returncode == 0 and "# skipped 0" in ran.stdout, ran.stdout[-6_000:] + ran.stderr


def test_words_are_the_services_in_every_script():
    types = Types({"query": "words"}, portable_patterns())
    for text in texts_of_every_script():
        assert list(dict.fromkeys(types.apply({"query": text})["query"])) == words(text), ascii(text)


def test_a_refit_changes_only_its_arms_part():
    bandit, exporter = trained("the paper's constants", 40), Exporter()
    first = snapshot_of(bandit, exporter)
    for i in range(60):
        bandit.observe({"new": i % 2}, "a", 9 * (i % 2))
    bandit.refit()
    second = snapshot_of(bandit, exporter)
    assert second == snapshot_of(bandit) and set(first["parts"]) & set(second["parts"])
    news = second | {"parts": {d: part for d, part in second["parts"].items() if d not in first["parts"]}}
    assert Policy(news, Policy(first)).snapshot == second
