"""A caller that breaks gets a warning, and loses it once it is mended."""

import time

import numpy as np
import pytest

from app.service.reporting.totals import as_time
from tests.harness.backends import eventually
from tests.harness.processes import Server
from tests.support import Experiment, query, stored_anywhere


def warnings(experiment):
    return {each["code"]: each for each in experiment.get("stats")["warnings"]}


def message(experiment, code):
    """Once it is given, also as a metric."""
    found = eventually(lambda: warnings(experiment).get(code))
    assert (
        f'{{code="{code}",experiment="{experiment.name}"}} 1.0' in experiment.server.http.get("/metrics").text
    )
    return found["message"]


def test_rewards_that_stop(experiment):
    both = experiment(), experiment(reward_window_seconds=3_600, default_reward=0)

    def play(ads, rewarded):
        decisions = ads.decide_many([{}] * 200)[:rewarded]
        ads.reward_many(decisions, [k % 2 for k in range(rewarded)])

    for ads in both:
        play(ads, 200)
        assert not warnings(ads)
        play(ads, 0)
    for ads, has_default in zip(both, (False, True), strict=True):
        eventually(lambda ads=ads: "200 decisions" in message(ads, "rewards_stopped"))
        assert ("learned as 0" in message(ads, "rewards_stopped")) == has_default
        play(ads, 200)
        assert not warnings(ads)


def test_decisions_that_were_made_before_the_last_reward_came_are_no_silence(embedded):
    with Experiment(embedded) as ads:
        ads.reward_many(ads.decide_many([{}] * 600)[:300], [0, 1] * 150)
        eventually(lambda: [point["rewards"] for point in ads.get("history")["points"]][-1:] == [300])
        ads.change(reward_window_seconds=0.001, default_reward=0)
        assert not warnings(ads)


def test_local_time_sent_as_utc(experiment):
    shop = experiment(reward_window_seconds=3_600, default_reward=0)
    shop.batches("/decide/batch", [{"covariates": {}, "unit": k} for k in range(100)])
    for hours, units in ((5, range(40)), (0, range(60))):
        at = as_time(time.time() - hours * 3_600).isoformat()
        shop.batches("/feedback/batch", [{"unit": k, "reward": 1, "time": at} for k in units])
        if hours:
            assert "40 of the last 40" in message(shop, "mostly_unmatched")
    assert not warnings(shop)


def test_a_number_that_turns_into_text_is_no_finding(experiment):
    clinic, rng = experiment(reward_window_seconds=3_600), np.random.default_rng(0)

    def play(as_sent):
        users = [{"age": int(age), "weight": weight} for age, weight in rng.normal(55, 10, (300, 2)).tolist()]
        decisions = clinic.decide_many([as_sent(user) for user in users])
        clinic.reward_many(decisions, [user["age"] + user["weight"] + rng.normal() for user in users])

    def findings():
        return {each["covariate"].split()[0].partition("=")[0] for each in clinic.get("findings")["findings"]}

    play(lambda user: user)
    assert not warnings(clinic)
    play(lambda user: user | {"age": f"{user['age'] // 10}0-{user['age'] // 10}9"})
    assert "'age' was a number, and now comes as text" in message(clinic, "covariate_changed")
    assert findings() == {"weight"}
    play(lambda user: {"age": user["age"]})
    assert "'weight' has stopped coming" in message(clinic, "covariate_missing")
    assert list(warnings(clinic)) == ["covariate_missing"]
    clinic.change(covariate_types={"weight": "ignore"})
    assert not warnings(clinic)


@pytest.mark.parametrize("way", ["single", "batch", "flag", "reward"])
def test_requests_that_are_refused(server, experiment, way):
    ads, other = experiment(family="logistic"), experiment()
    ids = [each["decision_id"] for each in ads.decide_many([{}] * 10)]
    bad = {"experiment": ads.name, "covariates": {}, "secret-field": 1}
    path, bodies, code = {
        "single": ("/decide", [bad] * 40, "invalid_request"),
        "batch": ("/decide/batch", [{"requests": [bad] * 40}], "invalid_request"),
        "flag": (
            f"/ofrep/v1/evaluate/flags/{ads.name}",
            [{"context": {"x": [1, "a"]}}] * 40,
            "invalid_covariates",
        ),
        "reward": (
            "/feedback/batch",
            [{"requests": [{"decision_id": ids[0], "reward": 7}] * 40}],
            "invalid_reward",
        ),
    }[way]
    for body in bodies:
        server.http.post(path, json=body)
    eventually(lambda: "40 of the last" in message(ads, "mostly_refused"))
    assert code in message(ads, "mostly_refused") and not warnings(other)
    if way == "batch":
        assert not stored_anywhere(server.env, "secret-field")
        ads.decide_many([{}] * 100)
        eventually(lambda: not warnings(ads))


def test_endless_misspellings_take_bounded_room(server, experiment):
    ads = experiment()
    ads.decide_many([{"age" + "_" * k: 1} for k in range(300)])
    mine = f"experiment_id = (SELECT id FROM experiments WHERE name = '{ads.name}')"
    # The hour may turn meanwhile.
    assert query(server.env, f"SELECT count(*) FROM warnings WHERE {mine}")[0][0] <= 200
    assert ads.get("stats")["covariate_warnings"] == {"misspelt_name": 299}


def test_a_revoked_key_and_what_a_public_one_can_show(tmp_path):
    with Server(env={"GMCP_DATA_DIR": str(tmp_path), "GMCP_API_KEYS": "admin:the-admins-key"}) as server:
        server.http.headers["Authorization"] = "Bearer the-admins-key"
        ads, lure = Experiment(server, reward_window_seconds=3_600), "call 555 1234 now"
        key = server.call("POST", "/keys", {"name": "page", "role": "decide"})["key"]

        def post(path, body):
            return server.http.post(path, json=body, headers={"Authorization": f"Bearer {key}"})

        for values in (range(100), ["7"] * 100):
            requests = [{"experiment": ads.name, "covariates": {lure: x, "age": x}} for x in values]
            assert post("/decide/batch", {"requests": requests}).is_success
        eventually(lambda: "covariate_changed" in warnings(ads))
        shown = ads.get("stats")["warnings"]
        assert lure not in str(shown) and {each["covariate"] for each in shown} == {"age", None}

        server.call("DELETE", "/keys/page")
        request = {"experiment": ads.name, "covariates": {}}
        eventually(lambda: post("/decide", request).status_code == 401)
        eventually(
            lambda: post("/decide/batch", {"requests": [request] * 100}) and "mostly_refused" in warnings(ads)
        )
        assert "revoked" in message(ads, "mostly_refused")
