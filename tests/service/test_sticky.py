"""One decision for a unit, and the holdout by unit."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gmcp_bandit import Client
from tests.harness.backends import free_port
from tests.harness.processes import Server
from tests.support import ALWAYS_RANDOM, Experiment, query, refused


def decide_for(shop, units, **fields):
    return shop.batches("/decide/batch", [{"covariates": {}, "unit": unit, **fields} for unit in units])


def held_out(shop, units=range(1000)):
    return {unit for unit, d in zip(units, decide_for(shop, units), strict=True) if d["mode"] == "holdout"}


def test_a_unit_gets_its_standing_decision_as_one_decision_and_one_sample(experiment):
    shop = experiment(sticky_seconds=600)
    first = shop.decide({"page": "home"}, unit=17, decision_id=f"{shop.name}-1")
    assert shop.decide({"page": "cart"}, unit="17", decision_id=f"{shop.name}-2") == first | {"repeat": True}
    assert shop.decide({"page": "home"}, unit=17, decision_id=f"{shop.name}-1") == first
    other = shop.post("/decide", covariates={"page": "home"}, unit=18, decision_id=f"{shop.name}-1")
    refused(other, 409, "decision_conflict")
    answers = decide_for(shop, [18, 17, 18, "017"])
    assert [answer.get("repeat") for answer in answers] == [None, True, True, None]
    assert answers[2]["decision_id"] == answers[0]["decision_id"]
    assert [shop.reward(d, 1).json()["status"] for d in (first, answers[1])] == ["recorded", "duplicate"]
    assert shop.get("stats").items() >= {"decisions": 3, "samples": 1}.items()
    refused(shop.post("/decide", covariates={}), 422, "invalid_request", "unit: is required")


@pytest.mark.parametrize("unit", [True, 1.5, "", "x" * 1001, "a\0", ["a"], {"id": 1}])
def test_a_unit_is_a_text_or_a_whole_number(embedded, unit):
    with Experiment(embedded) as shop:
        refused(shop.post("/decide", covariates={}, unit=unit), 422, "invalid_request", "unit:")
        refused(shop.post("/feedback", reward=1, unit=unit), 422, "invalid_request", "unit:")


def test_it_ends_with_its_time_and_when_its_arm_may_no_longer_be_given(experiment):
    shop = experiment(list("abc"), sticky_seconds=600)
    first = shop.decide(unit=1, eligible_arms=["a"])
    second = shop.decide(unit=1, eligible_arms=["b"])
    assert "repeat" not in second and shop.decide(unit=1)["decision_id"] == second["decision_id"]
    shop.server.call("PATCH", f"{shop.path}/arms/b", {"paused": True})
    third = shop.decide(unit=1)
    assert third["arm"] != "b" and third["decision_id"] not in (first["decision_id"], second["decision_id"])
    shop.change(sticky_seconds=0.05)
    time.sleep(0.06)
    assert "repeat" not in shop.decide(unit=1)


def test_a_share_of_one_binds_the_very_next_request(experiment):
    shop = experiment(sticky_seconds=600, holdout={"share": 0.3, "arm": "a"})
    before = decide_for(shop, range(60))
    shop.change(holdout={"share": 0.9})
    assert [d["decision_id"] for d in decide_for(shop, range(60))] == [d["decision_id"] for d in before]
    shop.change(holdout={"share": 1})
    after = decide_for(shop, range(60))
    assert {(d["mode"], d["arm"]) for d in after} == {("holdout", "a")}
    assert ["repeat" in d for d in after] == [d["mode"] == "holdout" for d in before]
    shop.change(holdout={"arm": "b"})
    assert {d["arm"] for d in decide_for(shop, range(60))} == {"b"}


@pytest.mark.parametrize("old_rule", ["a", None])
def test_units_leave_the_old_rule_when_a_stop_is_taken_back_or_the_holdout_ends(experiment, old_rule):
    shop, units = experiment(sticky_seconds=600, holdout={"share": 0.4, "arm": old_rule}), range(80)
    own = held_out(shop, units)
    shop.change(holdout={"share": 1})
    assert len(held_out(shop, units)) == 80
    shop.change(holdout={"share": 0.4})
    after = decide_for(shop, units)
    assert {k for k in units if "repeat" in after[k]} == own == held_out(shop, units)
    shop.change(holdout={"share": 0.1})
    assert all("repeat" in d for d in decide_for(shop, units))
    shop.change(holdout=None if old_rule else {"share": 0})
    after = decide_for(shop, units)
    assert {k for k in units if "repeat" not in after[k]} == own and not held_out(shop, units)


def test_slots_and_open_arms_stand_together(experiment):
    news = experiment([], open_arms=True, sticky_seconds=600)
    first = news.decide(unit=1, arms=list("abcde"), slots=3)
    assert news.decide(unit=1, arms=list("fedcba"), slots=3) == first | {"repeat": True}
    assert news.decide(unit=1, arms=list("abcde"), slots=2)["slots"] == first["slots"][:2]
    assert news.decide(unit=1, arms=list("abcde"))["decision_id"] == first["decision_id"]
    rest = [arm for arm in "abcde" if arm != first["slots"][2]["arm"]]
    assert "repeat" not in news.decide(unit=1, arms=rest, slots=3)
    assert "repeat" not in news.decide(unit=1, arms=rest, slots=4)


def test_a_deferred_decision_stands_and_counts_once_it_is_shown(experiment):
    shop = experiment(sticky_seconds=600, reward_window_seconds=600, default_reward=0)
    first = shop.decide(unit=1, deferred=True)
    assert shop.decide(unit=1, deferred=True)["repeat"] and shop.get("stats")["decisions"] == 0
    assert shop.decide(unit=1)["decision_id"] == first["decision_id"]
    shop.close_windows()
    assert shop.decide(unit=1)["repeat"]
    assert shop.get("stats").items() >= {"decisions": 1, "samples": 1}.items()


def test_simultaneous_first_requests_make_one_decision_across_processes_without_redis(production, stack):
    env = production.env | {"GMCP_REDIS_URL": f"redis://127.0.0.1:{free_port()}"}
    servers = [production, stack.enter_context(Server(env=env))]
    shop = stack.enter_context(Experiment(production, sticky_seconds=600))

    servers[1].call("GET", "/readyz")

    def ask(k):
        return servers[k % 2].call(
            "POST", "/decide", {"experiment": shop.name, "covariates": {}, "unit": k // 12}
        )

    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(ask, range(360)))
    for k in range(0, 360, 12):
        assert len({answer["decision_id"] for answer in answers[k : k + 12]}) == 1
        assert sum("repeat" in answer for answer in answers[k : k + 12]) == 11
    assert shop.get("stats")["decisions"] == 30


def test_a_process_whose_clock_is_behind_still_succeeds_the_standing_decision(experiment):
    shop = experiment(sticky_seconds=600)
    id = shop.decide(unit=1, eligible_arms=["a"])["decision_id"]
    query(
        shop.server.env, f"UPDATE decisions SET created_at = created_at + 60 WHERE id = '{id}' RETURNING id"
    )
    second = shop.decide(unit=1, eligible_arms=["b"])
    assert shop.decide(unit=1)["decision_id"] == second["decision_id"] != id


def test_the_holdout_takes_whole_units_nested_by_share_and_apart_for_each_experiment(experiment):
    shop, other = (experiment(holdout={"share": 0.3, "arm": "a"}) for _ in range(2))
    held = held_out(shop)
    assert held == held_out(shop) and 230 < len(held) < 370
    assert 45 < len(held & held_out(other)) < 140
    shop.change(holdout={"share": 0.6})
    more = held_out(shop)
    shop.change(holdout={"share": 0.1})
    assert held_out(shop) < held < more


def test_the_lift_counts_units_and_stays_true_under_corrections_and_in_a_period(experiment):
    shop, rng = experiment(tuning=ALWAYS_RANDOM, holdout={"share": 0.5, "arm": "a"}), np.random.default_rng(0)
    units, own = list(range(300)) * 4, rng.normal(100, 1, 300)
    made = decide_for(shop, units)
    rewards = [own[unit] + 4 * (d["mode"] != "holdout") for unit, d in zip(units, made, strict=True)]
    shop.reward_many(made, rewards)
    lift, held = shop.get("lift"), np.array([d["mode"] == "holdout" for d in made])
    assert (lift["decisions"], lift["units"], lift["baseline_units"]) == (1200, 300, held.sum() / 4)
    assert lift["difference"] == pytest.approx(np.mean(rewards, where=~held) - np.mean(rewards, where=held))
    assert (lift["verdict"], lift["returns"]) == ("better", None)
    shop.reward(made[0], 1e15, correct=True)
    assert shop.get("lift")["verdict"] == "unproven"
    shop.reward(made[0], rewards[0], correct=True)
    assert shop.get("lift") == lift

    while not shop.get("history")["points"] or shop.get("history")["points"][-1]["rewards"] < 1200:
        time.sleep(0.2)
    since = time.time() + 1
    time.sleep(1.1)
    # The sides are drawn anew for each experiment. Uneven returns would rightly withhold the verdict.
    back = [unit for side in (held, ~held) for unit in np.flatnonzero(side[:300])[:100].tolist()]
    shop.reward_many(decide_for(shop, back), [own[unit] - 9 * (not held[unit]) for unit in back])
    lately = shop.get(f"lift?seconds={time.time() - since}")
    assert (lately["verdict"], lately["decisions"], lately["units"]) == ("worse", 200, 200)
    shop.change(holdout={"arm": "b"})
    shop.reward_many(decide_for(shop, [1, 1, 2]), [1, 1, 1])
    assert shop.get("lift").items() >= {"decisions": 3, "units": 2, "interval": None}.items()


def test_a_robot_neither_takes_over_the_models_nor_narrows_an_interval(experiment):
    shop, rng = experiment(list("abc"), family="logistic"), np.random.default_rng(0)
    for arm, visits in (("a", 1500), ("c", 50)):
        shop.reward_many(decide_for(shop, ["robot"] * visits, eligible_arms=[arm]), [1] * visits)
    for arm, rate in (("a", 0.1), ("b", 0.3)):
        shop.reward_many(decide_for(shop, range(400), eligible_arms=[arm]), (rng.random(400) < rate).tolist())
    shop.refit()
    expected = shop.server.call("POST", f"{shop.path}/preview", {"covariates": {}})["explanation"]["arms"]
    assert expected["a"]["whole"] < 0.2 < expected["b"]["whole"]
    stats = shop.get("stats")
    assert stats["samples"] == 2350 and 1535 <= stats["surplus_samples"] <= 1540
    assert stats["arms"]["a"]["reward_interval"][0] < 0.1 and stats["arms"]["c"]["reward_interval"] is None
    assert stats["unfitted_samples"] == 0


def test_the_client_speaks_of_units(experiment):
    shop = experiment(sticky_seconds=600)
    with Client(shop.server.url) as client:
        first, again = (client.decide({}, experiment=shop.name, unit="a/../b?c") for _ in range(2))
        assert (first.repeat, again.repeat, again.decision_id) == (False, True, first.decision_id)
        receipt = client.unit_feedback("a/../b?c", 1, experiment=shop.name)
        assert receipt == {"status": "recorded", "decision_id": first.decision_id}
        with Client(f"http://127.0.0.1:{free_port()}", retries=0) as cut_off:
            fallback = cut_off.decide({}, experiment=shop.name, unit="a/../b?c", fallback_arm="a")
        client.feedback(fallback, 2)
        assert [d["reward"] for d in client.unit("a/../b?c", experiment=shop.name)["decisions"]] == [1, 2]
        assert client.decide({}, experiment=shop.name, unit="a/../b?c").decision_id == first.decision_id
        client.erase_unit("a/../b?c", experiment=shop.name)
    assert shop.get("stats")["samples"] == 0
