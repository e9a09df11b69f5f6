"""Erased means gone: a marker in everything that a caller can send is nowhere afterwards."""

import sqlite3
import uuid
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from app.store.tables import metadata
from tests.harness.backends import eventually
from tests.support import Experiment, query, refused

ROUTES = (
    "",
    "/stats",
    "/arms",
    "/model",
    "/findings",
    "/versions",
    "/history",
    "/lift",
    "/changes",
    "/evaluation",
)
WINDOW = {"reward_window_seconds": 3_600, "default_reward": 0, "reward_aggregation": "sum"}


def places(server, redis, experiment, marker):
    """Where it is found, in any case."""
    found = {table: query(server.env, f"SELECT * FROM {table}") for table in metadata.tables}
    for key in redis.client.scan_iter():
        found[key] = [
            key,
            redis.client.hgetall(key) if redis.client.type(key) == b"hash" else redis.client.dump(key),
        ]
    versions = [f"/model?version={kept['version']}" for kept in experiment.get("versions")["versions"]]
    for path in ["/metrics", "/status", *(experiment.path + route for route in (*ROUTES, *versions))]:
        found[path] = server.http.get(path).text
    found["preview"] = experiment.server.call("POST", f"{experiment.path}/preview", {"covariates": {}})
    return [place for place, held in found.items() if marker in repr(held).lower()] + in_files(server, marker)


def in_files(server, marker):
    files = Path(server.env["GMCP_DATA_DIR"]).iterdir() if "GMCP_DATA_DIR" in server.env else ()
    return [file.name for file in files if marker.encode() in file.read_bytes().lower()]


def plant(shop, marker, slots, repeats, large):
    """Returns one id for each request."""
    arms = ["plain", {"name": f"{marker}-arm", "features": {f"{marker}-size": 2, "near": marker}}]
    user = {marker: 1, "city": marker, "tags": [marker], "note": marker * (2_000 if large else 1)}
    ids = []
    for k in range(repeats):
        # The later requests misspell the name, and send its number as text.
        covariates = user | [{}, {marker: "1"}, {marker.upper() + "_": 1}][k % 3]
        covariates.pop(marker) if k % 3 == 2 else None
        page = shop.decide(covariates, arms=arms, slots=slots, decision_id=f"{marker}-{k}")["slots"]
        for slot in page:
            assert shop.reward(slot, 40, reward_id=f"{marker}-sale").is_success
        ids.append(page[k % slots]["decision_id"])
    # The history lists open arms only once one of them was decided on.
    other = shop.decide(user, arms=arms[1:])
    assert shop.reward(other, 40, arm=f"{marker}-given", override=True).is_success
    observation = {
        "arm": f"{marker}-seen",
        "features": {"near": marker},
        "observation_id": f"{marker}-observed",
    }
    assert shop.post("/feedback", covariates=user, reward=40, **observation).is_success
    shop.close_windows()
    assert shop.reward({"decision_id": ids[0]}, 41, correct=True, reward_id=f"{marker}-mended").is_success
    return [*ids, other["decision_id"], observation["observation_id"]]


@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(slots=st.integers(1, 2), repeats=st.integers(1, 9), large=st.booleans(), expired=st.booleans())
@example(slots=2, repeats=6, large=False, expired=False)
@example(slots=2, repeats=6, large=True, expired=True)
def test_nothing_stays_of_what_was_erased_or_has_expired(server, redis, slots, repeats, large, expired):
    marker = f"mark{uuid.uuid4().hex[:8]}"
    options = {"open_arms": True, "holdout": {"share": 0.3}, "covariate_types": {"note": "ignore"}, **WINDOW}
    with Experiment(server, ["plain"], **options) as shop:
        shop.observe([({"city": f"c{t % 3}"}, "plain", t % 2) for t in range(30)])
        ids = plant(shop, marker, slots, repeats, large)
        shop.refit()
        # A busy server ranks its open arms seldom, and an idle experiment gets no history point: so retry.
        retry = partial(shop.reward, {"decision_id": ids[0]}, 41, correct=True, reward_id=f"{marker}-mended")
        eventually(lambda: retry().is_success and f"{marker}-seen" in str(shop.get("history")))
        assert {"decisions", "contents", "models", "snapshots", "vocabulary"} <= set(
            places(server, redis, shop, marker)
        )
        if expired:
            shop.change(retention_days=1 / 86_400)
        else:
            for id in ids:
                server.call("DELETE", f"/decisions/{id}")
            shop.refit()
            assert shop.get("stats")["samples"] == 30
        eventually(lambda: not places(server, redis, shop, marker), 30, ignoring=FileNotFoundError)


def test_each_slot_of_a_request_can_be_erased_once_and_no_other_request_goes(server, experiment):
    news = experiment(list("abc"))
    mine, twin = (page["slots"] for page in news.decide_many([{"x": 1}] * 2, slots=3))
    for slot in reversed(mine):
        server.call("DELETE", f"/decisions/{slot['decision_id']}")
        refused(server.http.get(f"/decisions/{mine[0]['decision_id']}"), 404, "unknown_decision")
    refused(server.http.delete(f"/decisions/{mine[0]['decision_id']}"), 404, "unknown_decision")
    assert [server.call("GET", f"/decisions/{slot['decision_id']}")["covariates"] for slot in twin] == [
        {"x": 1}
    ] * 3


def test_a_version_that_was_pinned_through_an_erasure_goes_when_it_is_unpinned(server, experiment):
    ads = experiment(["a"])
    ads.reward(decision := ads.decide({"x": 1}), 1)
    server.call("PUT", f"{ads.path}/pin", {"version": (pinned := ads.refit()["version"])})
    server.call("DELETE", f"/decisions/{decision['decision_id']}")
    ads.refit()
    server.call("GET", f"{ads.path}/model?version={pinned}")
    server.call("DELETE", f"{ads.path}/pin")
    refused(server.http.get(f"{ads.path}/model?version={pinned}"), 404, "unknown_version")


def test_the_embedded_stores_bytes_go_once_a_long_reader_has_ended(embedded):
    marker = f"mark{uuid.uuid4().hex[:8]}"
    with Experiment(embedded) as ads:
        decision = ads.decide({"name": marker})
        with closing(sqlite3.connect(Path(embedded.env["GMCP_DATA_DIR"]) / "gmcp.sqlite3")) as export:
            export.execute("BEGIN")
            export.execute("SELECT count(*) FROM decisions")
            embedded.call("DELETE", f"/decisions/{decision['decision_id']}")
            assert ads.decide()["arm"]
        eventually(lambda: not in_files(embedded, marker), 30)


@pytest.mark.parametrize("server", ["production"], indirect=True)
def test_a_model_that_redis_did_not_hear_was_replaced_is_replaced_there(server, experiment, redis):
    ads = experiment(["a"])
    ads.observe([({}, "a", 1)])
    ads.refit()
    [(uid,)] = query(server.env, f"SELECT uid FROM experiments WHERE name = '{ads.name}'")
    keys = [f"gmcp:{what}:{uid}" for what in ("models", "stamps")]
    old = [redis.client.hgetall(key) for key in keys]
    ads.observe([({}, "a", 3)])
    ads.refit()
    for key, fields in zip(keys, old, strict=True):
        redis.client.hset(key, mapping=fields)
    ads.decide()
    eventually(lambda: not set(old[0].values()) & set(redis.client.hvals(keys[0])), 30)
