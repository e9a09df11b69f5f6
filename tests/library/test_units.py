"""Units in `Bandit`: the standing decision, the quota, and a lift that stays true."""

import pickle
from collections import Counter

import numpy as np
import pytest

from benchmarks import crowds
from gmcp_bandit import Bandit
from gmcp_bandit import chooser as module
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.training.ledger import Ledger

HOLDOUT = {"share": 0.3, "arm": "old"}


def unlearned(**options):
    return Bandit(crowds.ARMS, seed=0, refit_growth=1e9, **{"holdout": HOLDOUT} | options)


def test_a_decision_stands_for_its_time_and_across_a_save(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "wall_clock", lambda: 0.0)
    bandit = Bandit(list("abcdef"), seed=0, sticky_seconds=60, holdout={"share": 0.5})
    first = [bandit.rank({"x": 1}, 2, unit=f"visitor-{k}") for k in range(20)]
    bandit.feedback(first[0][0], 1)
    bandit.save(tmp_path / "saved")
    assert b"visitor" not in (tmp_path / "saved").read_bytes()
    for own in (Bandit.load(tmp_path / "saved"), pickle.loads(pickle.dumps(bandit)), bandit):
        again = [own.rank({"x": 2}, 2, unit=f"visitor-{k}") for k in range(20)]
        assert [[(d.arm, d.mode, d.repeat) for d in slots] for slots in again] == [
            [(d.arm, d.mode, True) for d in slots] for slots in first
        ]
        for slots in again[:3]:
            own.feedback(slots[0], 1)
        assert (own.lift()["decisions"], own.lift()["units"]) == (3, 3)
    monkeypatch.setattr(module, "wall_clock", lambda: 60.0)
    assert not bandit.decide({}, unit="visitor-0").repeat
    with pytest.raises(InvalidInputError, match="unit: is required"):
        bandit.decide({})


def test_whole_numbers_are_one_unit_however_they_are_typed():
    bandit = Bandit(["a", "b"], sticky_seconds=60)
    repeats = [bandit.decide({}, unit=unit).repeat for unit in (17, "17", np.int64(17), 17.0, "17.0")]
    assert repeats == [False, True, True, True, False]
    for unit in (float("nan"), True, 2.0**60):
        with pytest.raises(InvalidInputError, match="unit: must be"):
            bandit.decide({}, unit=unit)


def kept(units):
    ledger, admitted = Ledger({}), []
    for unit in units:
        admitted += [unit] * ledger.admit(str(unit), len(admitted))
    return Counter(admitted)


def test_the_quota_binds_a_robot_and_no_crowd():
    rng = np.random.default_rng(0)
    assert kept(["robot"] * 10_000)["robot"] <= 11
    assert kept(rng.permutation([*range(2_000)] * 3 + [-1] * 10_000).tolist())[-1] < 30
    for crowd in (rng.integers(0, 5, 5_000), rng.integers(0, 500, 5_000), np.arange(5_000) // 50):
        assert kept(crowd.tolist()).total() > 0.98 * 5_000
    # A regular among passers-by is heard for ever.
    assert kept([k if k % 1_000 else "regular" for k in range(100_000)])["regular"] == 100


@pytest.mark.parametrize("name", crowds.IDENTICAL)
def test_identical_arms_get_no_verdict(name):
    assert [crowds.first_verdict(name, seed) for seed in range(4)] == ["unproven"] * 4


def test_a_gain_is_proven_and_its_interval_holds_it():
    *_, bandit = crowds.looks(next(iter(crowds.WITH_A_GAIN.values())), 0)
    lift = bandit.lift()
    assert (lift["verdict"], lift["returns"]) == ("better", None)
    assert lift["interval"][0] < 0.1 < lift["interval"][1]


def visit(bandit, visits, reward, units=1_500):
    """Each unit's number of visits and its rewards are functions of whether it is held out."""
    rng = np.random.default_rng(0)
    for unit in range(units):
        decision = bandit.decide({}, unit=unit)
        held = decision.mode == "holdout"
        for own in [decision, *(bandit.decide({}, unit=unit) for _ in range(visits(rng, held) - 1))]:
            if (earned := reward(rng, held)) is not None:
                bandit.feedback(own, earned)
    return bandit.lift()


@pytest.mark.parametrize(("visits", "verdict", "returns"), [(1, "unproven", "less"), (6, "better", "more")])
def test_more_for_each_decision_is_better_only_if_it_is_more_for_each_unit(visits, verdict, returns):
    lift = visit(
        unlearned(),
        lambda _, held: 3 if held else visits,
        lambda rng, held: rng.random() < (0.2 if held else 0.4),
    )
    assert (lift["verdict"], lift["returns"], lift["unbalanced"]) == (verdict, returns, False)
    assert ("who comes back" in (lift["reason"] or "")) == (verdict == "unproven")


def test_a_lower_cost_is_better_though_its_units_come_back_more():
    lift = visit(
        unlearned(lower_is_better=True),
        lambda rng, held: 2 + (not held and rng.random() < 0.5),
        lambda rng, held: rng.normal(140 if held else 134, 5),
    )
    assert (lift["verdict"], lift["returns"]) == ("better", "more")


def test_rewards_that_one_side_lacks_give_no_verdict():
    lift = visit(
        unlearned(), lambda *_: 1, lambda rng, held: None if not held and rng.random() < 0.4 else rng.random()
    )
    assert lift["unbalanced"] and "the bandit's choices lack" in lift["reason"]


def test_a_robot_that_never_reports_is_no_imbalance():
    bandit = unlearned()
    for _ in range(5_000):
        bandit.decide({}, unit="robot")
    lift = visit(bandit, lambda *_: 2, lambda rng, held: rng.normal(not held), 500)
    assert (lift["verdict"], lift["unbalanced"]) == ("better", False)


def test_a_few_units_prove_nothing_however_often_they_come():
    bandit = unlearned()
    for k in range(2_000):
        decision = bandit.decide({}, unit=k % 8)
        bandit.feedback(decision, k % 8 + 5 * (decision.mode != "holdout"))
    assert bandit.lift().items() >= {"units": 8, "interval": None}.items()
    assert "too few units" in bandit.lift()["reason"]


def test_units_are_compared_with_uniform_play_too():
    bandit, rng = Bandit(crowds.ARMS, seed=0, min_exploration=0.5, refit_growth=0.5), np.random.default_rng(0)
    for k in range(2_000):
        decision = bandit.decide({}, unit=k % 400)
        bandit.feedback(decision, rng.normal(decision.arm == "new") + k % 400 / 400)
    lift = bandit.lift()
    assert (lift["against"], lift["verdict"], lift["units"]) == ("uniform", "better", 400)
    assert lift["interval"][0] < 0.25 < lift["interval"][1]
    assert "set a holdout" in lift["caveat"]


def test_slots_stand_in_shadow_mode_after_the_old_rules_arm_is_used_up():
    arms, holdout = [{"name": "a", "max_decisions": 1}, "b", "c"], {"share": 1, "arm": "a"}
    bandit = Bandit(arms, holdout=holdout, sticky_seconds=1e6, seed=0)
    bandit.rank({}, 2, unit="ann")
    assert all(bandit.rank({}, 2, unit="ann")[0].repeat for _ in range(20))
