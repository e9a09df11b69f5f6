"""The warnings before and after the last running arm is gone."""

import time

import pytest

from app.service.reporting.supply import shortage
from app.service.reporting.totals import as_time
from gmcp_bandit.options import Arm
from tests.support import Experiment, refused

DAY = 86_400


def codes(experiment):
    return [w["code"] for w in experiment.get("stats")["warnings"] if "running" in w["code"]]


def test_the_last_stock_warns_before_and_after_it_is_used_up(embedded, stack):
    arms = [{"name": "a", "max_decisions": 60}, {"name": "b", "max_decisions": 40}]
    ads = stack.enter_context(Experiment(embedded, [*arms, {"name": "c", "paused": True}]))
    ads.decide_many([{}] * 20)
    assert codes(ads) == []
    ads.decide_many([{}] * 40)
    assert codes(ads) == ["arms_running_out"]
    embedded.await_line(f"only 40 decisions left.*{ads.name}")
    ads.decide_many([{}] * 40)
    refused(ads.post("/decide", covariates={}), 422, "no_eligible_arm")
    assert codes(ads) == ["no_running_arm"]
    assert f'{{code="no_running_arm",experiment="{ads.name}"}} 1.0' in embedded.http.get("/metrics").text
    embedded.call("PATCH", f"{ads.path}/arms/c", {"paused": False})
    assert codes(ads) == []


@pytest.mark.parametrize(
    ("date", "days", "expected"),
    [
        ("ends_at", 9, []),
        ("ends_at", 2, ["arms_running_out"]),
        ("ends_at", -1, ["no_running_arm"]),
        ("starts_at", 1, []),
    ],
)
def test_the_last_date_warns_too(experiment, date, days, expected):
    assert codes(experiment([{"name": "a", date: as_time(time.time() + days * DAY).isoformat()}])) == expected


def test_requests_that_bring_their_own_arms_need_no_other(experiment):
    news = experiment([{"name": "a", "max_decisions": 0}], open_arms=True)
    news.decide(arms=["story"])
    assert codes(news) == []


@pytest.mark.parametrize(
    ("flights", "cause"),
    [
        ([(0, 1, None), (1, 9, None)], None),
        ([(0, 1, None), (1.01, 9, None)], "ends at 1970-01-02 00:00"),
        ([(day, day + 1, 120) for day in range(5)], None),
        ([(0, 1, 120), (1, 2, 90), (2, 9, None)], "only 90"),
        ([(0, 9, 150), (1, 9, None)], None),
        ([(0, 9, 50), (1, 9, None)], "only 50"),
        ([(0, 9, 50), (0, 1, None)], "only 50"),
    ],
)
def test_arms_that_follow_each_other_warn_only_of_a_gap(flights, cause):
    arms = [
        Arm(name=str(k), starts_at=as_time(start * DAY).isoformat(), ends_at=as_time(end * DAY).isoformat())
        for k, (start, end, _) in enumerate(flights)
    ]
    stocks = {str(k): stock for k, (*_, stock) in enumerate(flights) if stock}
    found = shortage(arms, stocks, 100 / DAY, 0)
    assert cause in found if cause else found is None


@pytest.mark.parametrize(("stocks", "cause"), [((5, None), "old rule's arm"), ((5, 5), "every arm")])
def test_the_lift_does_not_ask_to_wait_for_an_arm_that_is_gone(experiment, stocks, cause):
    arms = [{"name": name, "max_decisions": stock} for name, stock in zip("ab", stocks, strict=True)]
    ads = experiment(arms, holdout={"share": 0.5, "arm": "a"})
    assert ads.get("lift")["waiting_helps"]
    for arm in "ab":
        ads.decide_many([{}] * 5, eligible_arms=[arm])
    lift = ads.get("lift")
    assert not lift["waiting_helps"] and cause in lift["reason"] and ads.get("stats")["lift"] == lift
