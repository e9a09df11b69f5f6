"""The lift's totals from a release that subtracted every prediction. The service stores the same ones."""

import json

import pytest

from gmcp_bandit import Bandit

pytestmark = pytest.mark.parametrize("release", ["c28b5e3"], indirect=True)


def test_a_gain_that_carry_over_invented_is_gone(release, tmp_path):
    then, ours, theirs = json.loads(release.script("save_carry_over.py", tmp_path / "saved", 5))
    bandit = Bandit.load(tmp_path / "saved")
    now = bandit.lift()
    assert (then["verdict"], now["verdict"], now["decisions"]) == ("better", "unproven", then["decisions"])
    assert (now["baseline_reward"], now["difference"]) == pytest.approx((theirs, ours - theirs))
    for unit in range(300, 700):
        bandit.feedback(bandit.decide({"x": 0}, unit=unit), 5)
    low, high = bandit.lift()["interval"]
    assert -1 < low < 0 < high < 1


def test_units_that_came_once_keep_their_lift(release, tmp_path):
    then, *_ = json.loads(release.script("save_carry_over.py", tmp_path / "saved", 1))
    now = Bandit.load(tmp_path / "saved").lift()
    for field in ("baseline_reward", "difference", "interval"):
        assert now[field] == pytest.approx(then[field])
