"""A guardrail's state, from simulated totals: seldom breached while it is kept, and soon once it is not."""

import numpy as np
import pytest

from benchmarks.breaches import BROKEN, KEPT, World, first_breach, looks
from gmcp_bandit import Bandit


@pytest.mark.parametrize("name", KEPT)
def test_a_limit_that_is_kept_is_seldom_called_breached(name):
    """The benchmark measures the rate."""
    world = KEPT[name]._replace(decisions=4_000)
    assert all(first_breach(world, seed) == np.inf for seed in range(4))


@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("double from the start", 1_200),
        ("doubles halfway", 14_000),
        ("double, only harms sent", 1_200),
        ("double, heard late", 7_000),
        ("double the holdout's", 9_000),
        ("half a lower limit", 3_000),
    ],
)
def test_a_breach_is_soon_proven(name, by):
    assert np.median([first_breach(BROKEN[name], seed) for seed in range(3)]) <= by


def test_long_slack_does_not_hide_a_breach():
    *before, [last] = looks(BROKEN["doubles after long slack"], 0)
    assert before[-6][0].state == "kept" and last.interval[1] < last.limit
    assert last.state == "breached" and last.limit < last.recent.bound < 0.1
    assert last.recent.mean == pytest.approx(0.1, abs=0.015) and last.recent.decisions <= 11_000


def test_what_is_missing_proves_nothing_kept():
    slack = World({"at_most": 0.05}, chance=0.02, decisions=5_000)
    *_, [heard] = looks(slack, 0)
    *_, [patchy] = looks(slack._replace(waits=(30, 30)), 0)
    assert heard.state == "kept" and heard.interval[0] < 0.02 < heard.interval[1] and heard.reason is None
    assert patchy.state == "unproven" and "have a final value" in patchy.reason


@pytest.mark.parametrize(
    ("limit", "value", "unit", "state", "words"),
    [
        ({"at_most": 0.4}, 0.4, None, "kept", None),
        ({"at_most": 0.4}, 5, None, "breached", None),
        ({"at_most": 0.4}, 1e12, None, "breached", None),
        ({"at_most": 0.4}, 0, None, "unproven", None),
        ({"at_most": 0.4}, 5, "one", "unproven", "a few units"),
        ({"at_least": 0.4, "at_most": 9}, -1, None, "unproven", "takes 500 values"),
        ({"at_most": 1, "times": "holdout"}, 1, None, "unproven", "holdout.share"),
    ],
)
def test_values_that_never_vary(limit, value, unit, state, words):
    options = {"metrics": {"cost": {}}, "guardrails": [limit | {"metric": "cost"}], "holdout": {"share": 0}}
    bandit = Bandit(["a"], seed=0, **options)
    for decision in [bandit.decide({}, unit=unit) for _ in range(60)]:
        bandit.feedback(decision, metrics={"cost": value})
    [report] = bandit.guardrails()["guardrails"]
    assert report["state"] == state and np.isfinite(report["interval"]).all()
    assert words in report["reason"] if words else not report["reason"]
