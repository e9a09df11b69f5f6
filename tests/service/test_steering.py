"""A goal and guardrails steer the service's decisions: the prices, and where they are kept."""

import pytest

from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.processes import Server, worker
from tests.service.clinic import ARMS, BLED, OLD, YOUNG, Clinic, chance, guardrail, options, warnings
from tests.support import Experiment, refused


@pytest.fixture
def taught(experiment):
    """It has models and a price, and has made no decision."""
    own = experiment(ARMS, **options())
    (clinic := Clinic(own)).observe()
    own.refit()
    return own, clinic


def version(own):
    return own.get("stats")["model_version"]


def test_the_limit_is_kept_and_the_choice_differs_by_user(experiment):
    own = experiment(ARMS, **options())
    (clinic := Clinic(own)).run(3, 60)
    clinic.run(4, 330)
    found = guardrail(own)
    assert (found["decisions"], found["mean"]) == (1_500, pytest.approx(sum(clinic.harms) / 1_500))
    assert 0.07 < found["mean"] < 0.125 and found["state"] != "breached"
    # One more in a hundred who may bleed lets 1/0.58 more get the drug.
    assert 1 < found["price"] < 3
    assert chance(own, YOUNG) > 0.9 > 0.6 > chance(own, OLD)
    assert own.get("stats")["guardrails"][0]["mean"] == found["mean"] and not warnings(own)
    curve = own.get("tradeoff?metric=bled")
    assert curve["limit"] in curve["limits"] and curve["goal"][-1] - curve["goal"][0] > 0.3
    refused(own.server.http.get(f"{own.path}/tradeoff?metric=reward"), 422, "invalid_request", "no guardrail")
    point = {"decisions": 1_500, "mean": found["mean"], "holdout_decisions": 0, "holdout_mean": None}
    eventually(lambda: [each["guardrails"] for each in own.get("history")["points"][-1:]] == [[point]])


def test_a_changed_limit_begins_anew_and_is_priced_without_a_refit(taught):
    own, clinic = taught
    [early] = clinic.treat(1)
    waiting = own.decide(OLD)
    own.change(**options(0.2))
    assert guardrail(own)["decisions"] == 0
    eventually(lambda: chance(own, OLD) > 0.5 and guardrail(own)["price"] > 0)
    own.change(**options(0.5))
    eventually(lambda: guardrail(own)["price"] == 0 and chance(own, OLD) > 0.95)
    # The first limit is back, but its earlier decisions are not.
    own.change(**options())
    own.post("/feedback", decision_id=waiting["decision_id"], metrics={"bled": 1})
    own.post("/feedback", decision_id=early["decision_id"], metrics={"bled": 1}, correct=True)
    clinic.treat(10)
    assert (guardrail(own)["values"], guardrail(own)["mean"]) == (10, sum(clinic.harms[-10:]) / 10)
    eventually(lambda: chance(own, OLD) < 0.5)


def test_a_pin_brings_its_prices_unless_they_are_for_other_limits(taught):
    own, clinic = taught
    own.server.call("PUT", f"{own.path}/pin", {"version": (pinned := version(own))})
    then = guardrail(own)["price"], chance(own, OLD)
    clinic.risk = lambda user, arm: 0.9
    clinic.run(1, 200)
    assert (guardrail(own)["price"], chance(own, OLD)) == then
    own.change(**options(0.25))
    eventually(lambda: chance(own, OLD) > then[1] + 0.2)
    own.change(**options())
    assert (guardrail(own)["price"], chance(own, OLD), version(own)) == (*then, pinned)


def test_a_guardrail_that_is_added_under_a_pin_takes_effect(experiment):
    own = experiment(ARMS)
    own.observe([(user, arm, arm == "strong") for user in (OLD, YOUNG) for arm in ARMS] * 50)
    own.refit()
    own.server.call("PUT", f"{own.path}/pin", {"version": version(own)})
    own.change(**options())
    Clinic(own).observe()
    own.refit()
    assert chance(own, YOUNG) > 0.9 > 0.6 > chance(own, OLD)


def test_prices_follow_while_nothing_is_fitted_and_rest_while_idle(taught):
    own, _ = taught
    fits, before = own.get("stats")["refits"]["count"], guardrail(own)["price"]
    assert before > 0
    # Among these users the limit no longer binds.
    own.decide_many([YOUNG] * 500)
    eventually(lambda: guardrail(own)["price"] == 0)
    assert own.get("stats")["refits"]["count"] == fits
    own.refit()
    last = version(own)
    own.refit()
    assert version(own) == last


def test_slow_values_deferred_decisions_corrections_and_erasure(experiment):
    slow = BLED | {"window_seconds": 3_600, "default": 0}
    own = experiment(ARMS, **options(bled=slow, where="age >= 75"), holdout={"share": 0, "arm": "mild"})

    def counted():
        return tuple(guardrail(own)[name] for name in ("decisions", "values", "mean"))

    first, second, _, _ = own.decide_many([OLD, OLD, OLD, YOUNG])
    shown, _ = own.decide_many([OLD, OLD], deferred=True)
    own.post("/feedback", decision_id=first["decision_id"], metrics={"bled": 1})
    assert counted() == (3, 0, None)
    own.server.call("POST", f"/decisions/{shown['decision_id']}/shown")
    own.close_windows()
    assert counted() == (4, 4, 0.25)
    own.post("/feedback", decision_id=second["decision_id"], metrics={"bled": 1}, correct=True)
    assert counted() == (4, 4, 0.5)
    own.server.call("DELETE", f"/decisions/{first['decision_id']}")
    own.change(holdout={"share": 0, "arm": "strong"})
    own.refit()
    assert counted() == (4, 4, 0.5)


def test_a_goal_steers_and_is_compared_anew_when_it_changes(experiment):
    goal = {"reward": 1, "bled": -5}
    own = experiment(ARMS, metrics={"bled": BLED}, goal=goal, holdout={"share": 0.3, "arm": "mild"})
    (clinic := Clinic(own)).observe()
    own.refit()
    assert chance(own, YOUNG) > 0.6 > 0.1 > chance(own, OLD)
    clinic.treat(200)
    own.reward(own.decide(OLD), 1)
    card = own.get("scorecard")["metrics"]
    assert [card[name]["decisions"] for name in ("reward", "bled", "goal")] == [201, 200, 200]
    counted = [card[name]["baseline_counted"] for name in ("reward", "bled", "goal")]
    assert counted[2] == pytest.approx(counted[0] - 5 * counted[1], abs=0.05)
    own.change(goal={"reward": 2})
    clinic.treat(5)
    assert own.get("scorecard")["metrics"]["goal"]["decisions"] == 5 and chance(own, OLD) > 0.6
    own.change(goal=None)
    assert list(own.get("scorecard")["metrics"]) == ["reward", "bled"]


def test_open_arms_and_slots_are_priced_on_the_candidates_that_were_offered(experiment):
    own = experiment([], open_arms=True, **options(0.06))
    offer = [{"name": arm, "features": {"kind": arm}} for arm in (*ARMS, "rest")]
    clinic, rows = Clinic(own), []
    for user in clinic.users(600):
        arm = clinic.rng.choice(offer)
        rows.append(
            {
                "covariates": user,
                "arm": arm["name"],
                "features": arm["features"],
                **clinic.outcome(user, arm["name"]),
            }
        )
    own.batches("/feedback/batch", rows)
    own.decide_many(clinic.users(100), arms=offer, slots=2)
    own.refit()
    assert guardrail(own)["decisions"] == 200 and guardrail(own)["price"] > 0.5


def test_every_process_has_the_same_prices_and_a_restart_keeps_them(production_env):
    with Server(env=production_env) as first, Server(env=production_env) as second:
        own = Experiment(first, ARMS, **options())
        with worker(production_env):
            (clinic := Clinic(own)).observe()
            clinic.run(1)
        then = guardrail(own), chance(own, OLD), version(own)
        own.server = second
        assert (guardrail(own), chance(own, OLD), version(own)) == then and then[0]["price"] > 0
        decision = own.decide(OLD)
        assert decision["probability"] == pytest.approx(
            then[1] if decision["arm"] == "strong" else 1 - then[1]
        )
        # Without a worker, a tighter limit goes by the old one's price.
        own.change(**options(0.05))
        assert chance(own, OLD) == then[1]


def test_an_embedded_server_keeps_its_prices_over_a_restart(tmp_path):
    with Server(env=(env := {"GMCP_DATA_DIR": str(tmp_path)})) as server:
        own = Experiment(server, ARMS, **options())
        (clinic := Clinic(own)).observe()
        clinic.run(1)
        then = guardrail(own), chance(own, OLD)
        server.terminate()
    with Server(env=env) as own.server:
        assert (guardrail(own), chance(own, OLD)) == then and then[0]["price"] > 0


def test_an_experiment_that_is_restored_has_prices_before_its_first_decision(taught, tmp_path):
    (own, clinic), path = taught, tmp_path / "clinic.jsonl"
    clinic.treat(20)
    env, name = own.server.env, own.name
    assert gmcp("export", path, "--experiment", name, env=env).returncode == 0
    own.server.call("DELETE", own.path)
    assert gmcp("import", path, "--experiment", name, env=env).returncode == 0
    eventually(lambda: guardrail(own)["price"] > 0 and chance(own, YOUNG) > 0.9 > 0.6 > chance(own, OLD))
    assert guardrail(own)["decisions"] == 0
