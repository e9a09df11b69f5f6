"""The games find faults that are planted in the product. `make test-model` plants them all."""

import pytest

from app.api import routing
from app.service.decisions import standing
from app.service.outcomes.sample_writer import SampleWriter
from app.store.log import accounts
from app.store.totals import usage
from gmcp_bandit import settling
from gmcp_bandit.training.schedule import Schedule
from tests.model import test_bandit
from tests.model.conftest import budget, long_run
from tests.model.openings import play

FAULTS = []
SEARCH = budget(games=5, shrink=False)


def fault(owner, name, opening, marks=long_run):
    """The function takes the place of `owner.name`, and gets the original before its arguments."""

    def register(faulty):
        original = getattr(owner, name)
        planted = owner, name, lambda *arguments, **named: faulty(original, *arguments, **named)
        FAULTS.append(pytest.param(planted, opening, marks=marks, id=faulty.__name__))

    return register


@fault(settling, "_standing", "refunded_order", marks=())
def a_correction_ignores_its_id(original, events):
    return original([event._replace(reward_id=None) if event.correction else event for event in events])


@fault(routing, "settle_queue", "no_window", marks=())
def reads_miss_the_newest_rewards(original, *arguments):
    pass


@fault(settling.Window, "takes", "lagging_stream")
def a_closed_window_takes_no_lagging_reward(original, window, time, now):
    return original(window, None, now)


@fault(settling, "_repeats_reward", "no_window")
def a_retry_is_taken_for_news(original, *arguments):
    return False


@fault(settling, "_by_time", "returning_visitor")
def the_largest_is_taken_for_the_last(original, event):
    return event.reward


@fault(SampleWriter, "correct", "lagging_stream")
def an_amendment_keeps_the_old_reward(original, writer, entry, given, reward, defaulted):
    return original(writer, entry, given, entry.sample.reward, defaulted)


@fault(accounts, "add_matches", "shown_late")
def a_retry_by_unit_is_matched_anew(original, *arguments):
    pass


@fault(accounts, "drop", "shown_late")
def an_erased_unit_keeps_its_account(original, *arguments):
    return False


@fault(usage, "add_unlogged", "last_coupons")
def an_erasure_restocks(original, *arguments):
    pass


@fault(standing, "stands", "returning_visitor")
def a_standing_decision_never_runs_out(original, spec, decision, now, asked):
    return original(spec.model_copy(update={"sticky_seconds": 1e9}), decision, now, asked)


@pytest.mark.parametrize("stores", ["sqlite"], indirect=True)
@pytest.mark.parametrize(("planted", "opening"), FAULTS)
def test_a_fault_in_the_service_is_found(stores, monkeypatch, planted, opening):
    monkeypatch.setattr(*planted)
    with pytest.raises(AssertionError):
        play(stores, opening, SEARCH)


def test_a_fault_in_bandit_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(Schedule, "amend", lambda *arguments: None)
    with pytest.raises(AssertionError):
        test_bandit.play(tmp_path / "saved", "sum", SEARCH)
