"""Dates, stocks, bounded shares and the burn-in, in `Bandit`."""

from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks import allocation
from gmcp_bandit import Bandit
from gmcp_bandit import chooser as module
from gmcp_bandit.errors import InvalidInputError
from tests.support import ALWAYS_RANDOM

MARCH, APRIL = "2030-03-01T00:00:00Z", "2030-04-01T02:00:00+02:00"


def arms(**options):
    return [{"name": name, **own} for name, own in options.items()]


@pytest.mark.parametrize(
    "name", ["the same, and it always wins by far", "two caps and a promise, in two slots"]
)
def test_shares_hold_and_go_where_they_earn_most(name):
    breach, earned, throttle, best = allocation.play(name, 5_000, 0, stretch=2_500)
    assert breach < 0.02 and earned - throttle > 0.8 * (best - throttle) > 0


@pytest.mark.parametrize("options", [{}, {"tuning": ALWAYS_RANDOM}, {"min_exploration": 0.3}])
@pytest.mark.parametrize("rewarded", [False, True])
def test_without_covariates_the_probabilities_settle_on_the_bounds(options, rewarded):
    bounded = arms(a={}, best={"max_share": 0.15}, worst={"min_share": 0.5})
    bandit, rng, made = Bandit(bounded, seed=0, refit_growth=0.2, **options), np.random.default_rng(0), []
    for _ in range(1_500):
        made.append(decision := bandit.decide({}))
        if rewarded:
            bandit.feedback(decision, rng.normal({"a": 0, "best": 1, "worst": -1}[decision.arm]))
    for arm, share in (("best", 0.15), ("worst", 0.5)):
        assert sum(d.arm == arm for d in made) / len(made) == pytest.approx(share, abs=0.025)
        # Each refit unsettles them for a moment.
        typical = np.median([d.probability for d in made if d.arm == arm])
        assert typical == pytest.approx(share, abs=0.08 if rewarded else 0.02)
    assert min(d.probability for d in made) >= options.get("min_exploration", 0) / 3


def test_a_bound_that_does_not_bind_changes_nothing():
    bandits = [
        Bandit(arms(a={}, b=own), seed=0, refit_growth=1e9)
        for own in ({}, {"min_share": 0.1, "max_share": 0.9})
    ]
    xs = np.random.default_rng(0).standard_normal(400).tolist()
    for bandit in bandits:
        for k, x in enumerate(xs):
            bandit.observe({"x": x}, "ab"[k % 2], x * (k % 2), randomised=True)
        bandit.refit()
    plain, bounded = ([bandit.decide({"x": x}).probability for x in xs] for bandit in bandits)
    assert plain[100:] == bounded[100:]


@pytest.mark.parametrize("slots", [1, 2])
def test_logged_probabilities_are_exact_under_all_of_them(slots):
    """Weighted by them, each arm is given once for every request in which it could be."""
    bounded = arms(a={}, cap={"max_share": 0.15}, owed={"min_share": 0.3}, few={"max_decisions": 600})
    bandit = Bandit(
        bounded,
        seed=0,
        refit_growth=0.3,
        burn_in=200,
        min_exploration=0.2,
        holdout={"share": 0.1, "arm": "a"},
    )
    rng, errors, variances = np.random.default_rng(0), Counter(), Counter()
    for x in rng.standard_normal(3_000).tolist():
        chances, decisions = bandit.probabilities({"x": x}), bandit.rank({"x": x}, slots)
        assert slots > 1 or decisions[0].probability == pytest.approx(chances[decisions[0].arm])
        for arm in chances if slots == 1 else ():
            errors[arm, chances[arm] > 0.3] += (decisions[0].arm == arm) - chances[arm]
            variances[arm, chances[arm] > 0.3] += chances[arm] * (1 - chances[arm])
        for slot, decision in enumerate(decisions):
            errors[slot] += 1 / decision.probability - (len(chances) - slot)
            variances[slot] += (1 / decision.probability - (len(chances) - slot)) ** 2
            bandit.feedback(
                decision, rng.normal({"a": 0, "cap": 1 + x, "owed": -1 - x, "few": 1}[decision.arm])
            )
    assert "few" not in chances and all(abs(errors[key]) < 3.5 * variances[key] ** 0.5 for key in errors)


def test_a_stock_and_a_burn_in_are_exact_and_survive_a_save(tmp_path):
    gifts = arms(none={}, gift={"max_decisions": 80, "payload": {"sku": [7]}}, cap={"max_share": 0.1})
    bandit, made = Bandit(gifts, seed=0, burn_in=90), []
    for k in range(300):
        if k % 50 == 10:
            bandit.save(tmp_path / "saved")
            chances, bandit = bandit.probabilities({}), Bandit.load(tmp_path / "saved")
            assert bandit.probabilities({}) == pytest.approx(chances)
        made.append(decision := bandit.decide({}))
        bandit.feedback(decision, (decision.arm != "none") + (decision.arm == "gift") + k % 3 / 10)
    assert [d.probability for d in made[:90]] == [pytest.approx(1 / 3)] * 90 and made[90].probability > 0.5
    assert {d.mode for d in made[:90]} == {"random"}
    assert [d.payload for d in made if d.arm == "gift" or d.payload] == [{"sku": [7]}] * 80


def test_dates_bind_at_their_moment(monkeypatch):
    def at(seconds):
        monkeypatch.setattr(module, "wall_clock", lambda: datetime.fromisoformat(MARCH).timestamp() + seconds)
        return list(bandit.probabilities({}))

    start = datetime(2030, 3, 1, tzinfo=UTC)
    monkeypatch.setattr(module, "wall_clock", lambda: 0)
    bandit = Bandit(arms(old={"ends_at": MARCH}, new={"starts_at": start, "ends_at": APRIL}))
    assert [at(-0.001), at(0), at(31 * 86_400 - 1)] == [["old"], ["new"], ["new"]]
    with pytest.raises(InvalidInputError, match="outside its dates"):
        at(31 * 86_400)


def test_whoever_has_an_arm_keeps_it_when_it_is_used_up():
    bandit = Bandit(arms(none={}, gift={"max_decisions": 1}), sticky_seconds=60)
    bandit.decide({}, ["gift"], unit=1)
    assert [bandit.decide({}, listed, unit=1).arm for listed in (None, ["gift"])] == ["gift", "gift"]
    assert bandit.decide({}, unit=2).arm == "none"


@pytest.mark.parametrize(
    ("bounded", "options", "reason"),
    [
        (arms(a={"min_share": 0.6}, b={"min_share": 0.5}), {}, "add up to 1.1"),
        (arms(a={"max_share": 0.4}, b={"max_share": 0.5}), {}, "add up to 0.9"),
        (arms(a={"min_share": 0.4, "max_share": 0.3}, b={}), {}, "above max_share"),
        (arms(a={"max_share": 0.1}, b={}), {"min_exploration": 0.4}, "gives each arm 0.2"),
        (arms(a={"min_share": 0.9}, b={}), {"min_exploration": 0.4}, "min_exploration gives the others"),
        (
            arms(a={"min_share": 0.6, "ends_at": APRIL}, b={"min_share": 0.6, "starts_at": MARCH}),
            {},
            "at one time",
        ),
        (arms(a={"starts_at": APRIL, "ends_at": MARCH}), {}, "not after starts_at"),
        (arms(a={"starts_at": "2030-03-01T00:00"}), {}, "no zone"),
        (arms(a={"payload": "x" * 16_383}), {}, "16 KiB"),
        (arms(a={"payload": [float("nan")]}), {}, "JSON cannot"),
    ],
)
def test_what_cannot_hold_is_refused_with_the_reason(bounded, options, reason):
    with pytest.raises(InvalidInputError, match=reason):
        Bandit(bounded, **options)


def test_promises_for_different_dates_do_not_add_up():
    bandit = Bandit(
        arms(a={"min_share": 0.8, "ends_at": MARCH}, b={"min_share": 0.8, "starts_at": MARCH}, c={})
    )
    assert len(bandit.probabilities({})) == 2


def test_a_huge_payload_is_refused_without_reading_all_of_it():
    with pytest.raises(InvalidInputError, match="16 KiB"):
        Bandit(arms(a={"payload": [*[0] * 20_000, object()]}))
