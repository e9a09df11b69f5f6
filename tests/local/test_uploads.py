"""The service's side: the snapshots that it gives, and the logs that it takes."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from random import Random

import pytest

from gmcp_client.policy.policy import Policy
from tests.harness.backends import eventually
from tests.harness.processes import Server
from tests.support import Experiment, query, refused, stored_anywhere

HOLDOUT = {"holdout": {"share": 0.5, "arm": "a"}}
WINDOW = {"reward_window_seconds": 600, "default_reward": 0}
ORDERS = WINDOW | {
    "reward_aggregation": "sum",
    "reward_from": {"event": "Order", "property": "total"},
    "metrics": {
        "refund": {
            "window_seconds": 600,
            "default": 0,
            "from": {"event": "Refund", "property": "total", "follows": "order"},
        }
    },
}


class ByHand:
    """A client that uploads only when it is told to."""

    def __init__(self, experiment):
        self.experiment, self.rng = experiment, Random(0)
        self.policy = Policy(experiment.get("snapshot"))

    def decide(self, **request):
        snapshot, request = self.policy.snapshot, {"covariates": {}, **request}
        own = {
            "decision_id": f"{snapshot['id_prefix']}{self.rng.random()}{self.experiment.name}",
            "time": time.time(),
        }
        return (
            own
            | {
                "model_version": snapshot["model_version"],
                "choices": self.policy.decide(request, self.rng.random),
            }
            | request
        )

    def post(self, *decisions, feedback=()):
        body = {"basis": self.policy.snapshot["basis"], "decisions": decisions, "feedback": feedback}
        return self.experiment.server.http.post(f"{self.experiment.path}/decisions", json=body)

    def upload(self, *decisions, feedback=()):
        """The codes of those that were refused."""
        return [
            each["code"]
            for each in self.post(*decisions, feedback=feedback).raise_for_status().json()["refused"]
        ]


def logged(shop, decision):
    return shop.server.call("GET", f"/decisions/{decision['decision_id']}")


def track(shop, event, total, id, unit="ann"):
    message = {"type": "track", "event": event + shop.name, "userId": unit, "messageId": id}
    shop.server.call("POST", "/v1/batch", {"batch": [message | {"properties": {"total": total, "order": 1}}]})


@pytest.fixture
def orders(experiment):
    """Its events' names are its own, as other tests share the service."""

    def make(**more):
        shop, options = experiment(), copy.deepcopy(ORDERS)
        for source in (options["reward_from"], options["metrics"]["refund"]["from"]):
            source["event"] += shop.name
        shop.change(**options, **more)
        return shop

    return make


def test_a_snapshot_is_sent_again_only_as_far_as_it_changed(experiment):
    shop = experiment(tuning={"t0": 0, "h": 1, "lambda1": 0.01, "lambda2": 0.01})
    shop.observe([({"x": k % 2}, arm, k % 2 + (arm == "b")) for k in range(40) for arm in "ab"])
    shop.refit()
    first = shop.server.http.get(path := f"{shop.path}/snapshot")
    known = {"If-None-Match": first.headers["etag"]}
    assert shop.server.http.get(path, headers=known).status_code == 304
    shop.server.call("PATCH", f"{shop.path}/arms/a", {"paused": True})
    news = eventually(
        lambda: (found := shop.server.http.get(f"{path}?delta", headers=known)).content and found.json()
    )
    assert list(news["parts"]) == [news["arms"]]
    assert Policy(news, Policy(first.json())).snapshot == shop.server.http.get(path, headers=known).json()


def test_a_snapshot_goes_to_no_web_page_and_to_no_key_but_its_own_servers(tmp_path):
    with Server(env={"GMCP_DATA_DIR": str(tmp_path)}) as server:
        admin = server.call("POST", "/keys", {"name": "admin", "role": "admin"})["key"]
        server.http.headers["Authorization"] = f"Bearer {admin}"
        shop, other = Experiment(server), Experiment(server)

        def key(role):
            body = {"name": role, "role": role, "experiments": [shop.name]}
            return {"Authorization": f"Bearer {server.call('POST', '/keys', body)['key']}"}

        serving, path = key("serve"), f"{shop.path}/snapshot"
        assert server.http.get(path, headers=serving).is_success
        for headers in (key("decide"), key("read")):
            refused(server.http.get(path, headers=headers), 403, "forbidden")
            refused(server.http.post(f"{shop.path}/decisions", json={}, headers=headers), 403, "forbidden")
        refused(
            server.http.get(path, headers={"Sec-Fetch-Site": "same-origin"}), 403, "forbidden", "web page"
        )
        assert not server.http.get(f"{other.path}/snapshot", headers=serving).is_success
        theirs = {"decision_id": other.decide()["decision_id"], "reward": 1, "time": time.time()}
        body = {"basis": shop.get("snapshot")["basis"], "feedback": [theirs]}
        receipt = server.http.post(f"{shop.path}/decisions", json=body, headers=serving).json()
        assert receipt["refused"][0]["code"] == "unknown_decision"


def test_a_bad_decision_spoils_no_other_and_a_retry_counts_once(experiment):
    shop = experiment(**HOLDOUT)
    client = ByHand(shop)
    good = next(each for each in iter(client.decide, None) if each["choices"][0]["mode"] == "holdout")
    [choice], now = good["choices"], time.time()

    def chosen(**changes):
        return {"choices": [choice | changes]}

    wrong = {
        "wrong_clock": [{"time": now + 3_600}, {"time": now - 3_600}, {"time": now * 1_000}],
        "impossible_probability": [
            *(chosen(probability=p) for p in (0, -0.1, 1.5, 0.01)),
            chosen(contrast=["holdout", 1, 900, 1, 0, 0, None, 1]),
            chosen(contrast=["uniform", *choice["contrast"][1:]]),
            {"slots": 2},
            {"eligible_arms": []},
        ],
        "invalid_request": [
            {"time": "now"},
            {"colour": 1},
            {"decision_id": "a\0"},
            {"unit": 1.5},
            {"arms": [3]},
        ],
        "invalid_covariates": [{"covariates": {"x": [1, "a"]}}, {"covariates": 3}],
        "unknown_arm": [chosen(arm="c")],
        "decision_conflict": [chosen(arm="b") | {"decision_id": good["decision_id"]}],
    }
    bad = [
        good | {"decision_id": f"{code}{k}"} | each for code in wrong for k, each in enumerate(wrong[code])
    ]
    assert client.upload(good, *bad) == [code for code in wrong for _ in wrong[code]]
    assert (
        client.upload(3, None, feedback=[3, {"time": now}, {"unit": "u", "reward": 1, "time": now}])
        == ["invalid_request"] * 5
    )
    assert client.post(good, good).json() == {"recorded": 0, "duplicate": 2, "refused": []}
    assert shop.get("stats")["decisions"] == 1
    refused(client.post(*[good] * 1_001), 422, "invalid_request", "1000")
    shop.server.call("DELETE", shop.path)
    shop.server.call("PUT", shop.path, {"arms": ["a", "b"]})
    refused(client.post(client.decide()), 409, "other_experiment")


def test_a_misspelt_covariate_is_counted_in_every_uploaded_decision(experiment):
    shop = experiment()
    client = ByHand(shop)
    for name in ("country", "Country"):
        assert client.upload(*(client.decide(covariates={name: "fi"}) for _ in range(25))) == []
    mine = f"experiment_id = (SELECT id FROM experiments WHERE name = '{shop.name}')"
    assert query(
        shop.server.env, f"SELECT sum(value) FROM tallies WHERE name LIKE 'warned:%' AND {mine}"
    ) == [(25,)]


def test_a_late_upload_has_the_arms_and_the_comparison_of_its_time(experiment):
    shop = experiment(["a", {"name": "b", "value": 2, "features": {"size": 1}}], **HOLDOUT)
    client = ByHand(shop)
    made = [client.decide() for _ in range(20)]
    shop.change(arms=["a", "c"], holdout={"share": 0.1, "arm": "c"})
    rewards = [{"decision_id": each["decision_id"], "reward": 1, "time": time.time()} for each in made]
    assert client.upload(*made, feedback=rewards) == []
    found = logged(shop, next(each for each in made if each["choices"][0]["arm"] == "b"))
    assert (found["arms"][1]["value"], found["arms"][1]["features"], found["reward"]) == (2, {"size": 1}, 1)
    assert shop.get("lift")["decisions"] == 0


def test_the_lift_of_uploads_that_come_after_their_windows_is_that_of_their_rewards(experiment):
    shop = experiment(["a", "b"], **HOLDOUT, reward_window_seconds=0.2, default_reward=0)
    client = ByHand(shop)
    made = [client.decide(eligible_arms=["a", "b"]) for _ in range(600)]
    earned = [each for each in made if each["choices"][0]["arm"] == "b"]
    time.sleep(0.2)
    assert client.upload(*made) == []
    shop.close_windows()
    assert (
        client.upload(
            feedback=[{"decision_id": e["decision_id"], "reward": 1, "time": e["time"] + 0.1} for e in earned]
        )
        == []
    )
    lift = shop.get("lift")
    assert (lift["verdict"], lift["decisions"]) == ("better", 600) and lift["interval"][0] < 0.5 < lift[
        "interval"
    ][1]


def test_feedback_by_id_that_overtakes_its_decision_waits_for_it(experiment):
    shop = experiment(reward_window_seconds=1, default_reward=0, metrics={"cost": {}})
    refused(shop.reward({"decision_id": "unheard"}, 1), 404, "unknown_decision")
    client = ByHand(shop)
    first, deferred, own = client.decide(), client.decide(deferred=True), client.decide(decision_id=shop.name)
    body = {"decision_id": first["decision_id"], "reward": 3, "metrics": {"cost": 2}}
    assert [shop.server.call("POST", "/feedback", body) for _ in range(2)] == [{"status": "waiting"}] * 2
    assert shop.server.call("POST", f"/decisions/{deferred['decision_id']}/shown") == {"status": "waiting"}
    refused(
        shop.server.http.post("/feedback", json={"decision_id": shop.name, "reward": 1}),
        404,
        "unknown_decision",
    )
    assert shop.reward(own, 4).json() == shop.reward(own, 5, correct=True).json() == {"status": "waiting"}
    assert shop.reward(own, None, metrics={"misspelt": 1}).status_code == 422
    time.sleep(1)
    assert client.upload(first, deferred, own) == []
    assert (logged(shop, first)["reward"], logged(shop, first)["metrics"], logged(shop, own)["reward"]) == (
        3,
        {"cost": 2},
        5,
    )
    assert datetime.fromisoformat(logged(shop, deferred)["shown_at"]).timestamp() < time.time() - 1
    assert not query(shop.server.env, f"SELECT 1 FROM overtaking WHERE subject = '{first['decision_id']}'")


def test_rewards_that_race_their_uploads_all_count(experiment):
    shop = experiment()
    client = ByHand(shop)
    made = [client.decide(unit=k) for k in range(60)]
    with ThreadPoolExecutor(6) as pool:
        for k, each in enumerate(made):
            body = {"unit": k} if k % 2 else {"decision_id": each["decision_id"]}
            pool.submit(client.upload, each), pool.submit(shop.post, "/feedback", reward=1, **body)
    assert shop.get("stats")["samples"] == 60


@pytest.mark.parametrize("has_earlier", [False, True])
def test_an_order_and_its_refund_end_with_the_decision_that_they_overtook(orders, has_earlier):
    shop = orders()
    client = ByHand(shop)
    earlier, middle, latest = (client.decide(unit="ann") for _ in range(3))
    assert client.upload(*[earlier] * has_earlier) == []
    track(shop, "Order", 40, "first")
    track(shop, "Refund", 10, "second")
    after = client.decide(unit="ann")
    for decisions in ([middle], [after, latest], [earlier]):
        assert client.upload(*decisions) == []
    track(shop, "Order", 40, "first")
    shop.close_windows()
    found = [logged(shop, each) for each in (earlier, middle, latest, after)]
    assert [(each["reward"], each["metrics"]["refund"]) for each in found] == [
        (0, 0),
        (0, 0),
        (40, 10),
        (0, 0),
    ]
    assert shop.get("stats")["events"]["metrics"]["reward"]["matched"] == 1


def test_a_reward_that_an_earlier_decision_refused_goes_to_the_later_one(experiment):
    shop = experiment()
    client = ByHand(shop)
    shop.reward(shop.decide(unit="ann"), 1)
    later = client.decide(unit="ann")
    refused(shop.post("/feedback", unit="ann", reward=2), 409, "reward_conflict")
    assert client.upload(later) == [] and logged(shop, later)["reward"] == 2


def test_what_was_erased_does_not_come_back_by_upload(experiment):
    shop = experiment(**WINDOW)
    client, secret = ByHand(shop), f"secret of {shop.name}"
    sent, unsent = client.decide(covariates={secret: 1}), client.decide(unit="ann", covariates={secret: 1})
    client.upload(sent)
    shop.post("/feedback", unit="ann", reward=1, reward_id=secret)
    assert stored_anywhere(shop.server.env, secret)
    shop.server.call("DELETE", f"/decisions/{sent['decision_id']}")
    shop.server.call("DELETE", f"{shop.path}/units/ann")
    assert client.upload(sent, unsent, client.decide(unit="ann")) == ["erased"] * 2
    refused(shop.reward(sent, 1), 404, "unknown_decision")
    assert not stored_anywhere(shop.server.env, secret)


def test_a_merged_unit_on_the_wrong_side_is_the_persons_and_stays_out_of_the_lift(orders):
    shop = orders(**HOLDOUT)
    client = ByHand(shop)
    side = shop.decide(unit="phone")["mode"] == "holdout"
    astray = next(
        d
        for k in range(99)
        if ((d := client.decide(unit=f"u{k}"))["choices"][0]["mode"] == "holdout") != side
    )
    login = {"type": "identify", "anonymousId": "phone", "userId": astray["unit"], "messageId": shop.name}
    shop.server.call("POST", "/v1/batch", {"batch": [login | {"timestamp": datetime.now(UTC).isoformat()}]})
    assert client.upload(astray) == []
    shop.close_windows()
    assert len(shop.get("units/phone")["decisions"]) == 2 and shop.get("lift")["decisions"] == 1
    eventually(lambda: shop.get("snapshot")["remote_for_units"])


def test_uploads_are_steered_and_watched_by_the_guardrails(experiment):
    shop = experiment(metrics={"cost": {}}, guardrails=[{"metric": "cost", "at_most": 0.3}], **HOLDOUT)
    for _ in range(3):
        client = ByHand(shop)
        client.rng.seed(shop.get("stats")["decisions"])
        made = [client.decide() for _ in range(300)]
        values = [float(each["choices"][0]["arm"] == "b") for each in made]
        heard = [{"reward": value, "metrics": {"cost": value}, "time": time.time()} for value in values]
        assert (
            client.upload(
                *made,
                feedback=[{"decision_id": d["decision_id"]} | h for d, h in zip(made, heard, strict=True)],
            )
            == []
        )
        shop.refit()
    [found] = shop.get("guardrails")["guardrails"]
    assert found["values"] == 900 - shop.get("lift")["baseline_decisions"] and found["price"] > 0
    assert shop.get("snapshot")["goal"]["charges"][0]["price"] > 0
