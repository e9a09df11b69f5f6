"""Requests that are small to send and large to work on. `benchmarks.neighbours` times them."""

import json
import select
import socket

import psycopg
import pytest

from tests.harness.backends import eventually
from tests.support import Experiment, query, refused


def test_a_batch_that_is_worked_in_pieces_keeps_its_order_and_its_errors(server, experiment):
    news = experiment([f"a{k}" for k in range(100)])
    requests = [{"covariates": {}, "slots": 100, "decision_id": f"{news.name}-{k}"} for k in range(70)]
    requests[45] |= {"eligible_arms": ["none"]}
    requests[60] = requests[3] | {"explain": True}
    body = {"requests": [request | {"experiment": news.name} for request in requests]}
    response = server.http.post("/decide/batch", json=body)
    results = response.json()["results"]
    assert response.headers["transfer-encoding"] == "chunked" and results.pop(45)["status"] == 422
    assert [r["decision_id"] for r in results] == [r["decision_id"] for r in requests[:45] + requests[46:]]
    assert results[59]["slots"] == results[3]["slots"] and len(results[59]["explanation"]["arms"]) == 100
    assert news.get("stats")["decisions"] == 6_800


def test_the_slots_of_a_request_share_large_covariates(server, experiment):
    news = experiment(list("abc"), covariate_types={"page": "ignore"})
    request = {"slots": 3, "decision_id": news.name}
    slots = news.decide(covariates := {"x": 1, "page": news.name * 20_000}, **request)["slots"]
    stored = [
        query(server.env, f"SELECT {c} FROM {t}")
        for t, c in (("decisions", "covariates"), ("contents", "body"))
    ]
    assert sum(covariates["page"].encode() in bytes(body) for [body] in stored[0] + stored[1]) == 1
    assert server.call("GET", f"/decisions/{slots[2]['decision_id']}")["covariates"] == covariates
    assert news.decide(covariates, **request)["slots"] == slots
    for other in ({"x": 1}, covariates | {"x": 2}):
        refused(news.post("/decide", covariates=other, **request), 409, "decision_conflict")
    news.reward_many(slots, [1, 2, 3])
    news.refit()
    assert news.get("stats").items() >= {"samples": 3, "features": 1, "unreadable_values": 0}.items()


def test_large_covariates_are_learned_from_among_small_ones(experiment):
    ads = experiment(["a"], covariate_types={"page": "ignore"})
    ads.observe([({"x": t % 3, "page": "p" * 50_000 * (t % 2)}, "a", 2 * (t % 3)) for t in range(400)])
    assert ads.refit()["arms"]["a"]["whole"]["coefficients"] == pytest.approx({"x": 2}, abs=0.01)


def test_names_that_are_repeated_beyond_all_measure_are_refused(server, experiment):
    ads, name = experiment(open_arms=True), "n" * 990
    assert ads.decide({name[:100]: [0] * 99_999})["arm"]
    arms = [{"name": f"a{k}", "features": {name: [0] * 999}} for k in range(140)]
    for request in ({"covariates": {name: [0] * 99_999}}, {"covariates": {}, "arms": arms[:40]}):
        refused(ads.post("/decide", **request), 422, "too_many_features", "characters")
    refused(server.http.patch(ads.path, json={"arms": arms}), 422, "too_many_features", "characters")


def test_a_body_of_countless_arrays_is_refused(embedded):
    refused(
        embedded.http.post("/decide", json={"covariates": [[]] * 1_600_000}), 413, "body_too_large", "arrays"
    )


def test_countless_wrong_fields_are_counted_and_not_listed(embedded):
    wrong = dict.fromkeys(map(str, range(20_000)), "")
    refused(embedded.http.post("/decide", json=wrong), 422, "invalid_request", "20,001 unknown or wrong")
    options = {"arms": ["a"], "reward_links": wrong}
    refused(embedded.http.put("/experiments/x", json=options), 422, "invalid_request", "20,000 unknown")


def test_analyses_that_wait_hold_up_no_other_route(production, stack):
    shop = stack.enter_context(Experiment(production))
    with psycopg.connect(production.env["GMCP_DATABASE_URL"]) as blocker:
        # The first analysis gets no further than this table, and the others wait for their turn.
        blocker.execute("LOCK TABLE samples")
        callers = [connect(production, stack) for _ in range(70)]
        for caller in callers:
            caller.sendall(f"GET {shop.path}/analysis HTTP/1.1\r\nhost: localhost\r\n\r\n".encode())
        eventually(lambda: query(production.env, "SELECT 1 FROM pg_locks WHERE NOT granted"))
        assert production.http.get("/readyz").is_success and production.http.get(shop.path).is_success
        assert not select.select(callers, [], [], 0)[0]
    assert {caller.recv(12) for caller in callers} == {b"HTTP/1.1 200"}


def connect(server, stack):
    return stack.enter_context(socket.create_connection(("127.0.0.1", server.http.base_url.port), 30))


@pytest.mark.parametrize("line", [b"x-a: b\r\n", b"aaaaaaaa"])
def test_endless_headers_are_refused(embedded, stack, line):
    caller = connect(embedded, stack)
    caller.sendall(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\nx-a: " + line * (33 << 10))
    head, _, body = caller.recv(4_096).partition(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 431") and json.loads(body)["error"]["code"] == "headers_too_large"
    assert embedded.http.get("/healthz", headers={"cookie": "c" * 60_000}).is_success


def test_chunked_bodies_count_as_they_arrive_and_shut_no_small_request_out(embedded, stack):
    head = b"POST /decide HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n"
    callers = [connect(embedded, stack) for _ in range(20)]
    for caller in callers:
        caller.sendall(head + b"transfer-encoding: chunked\r\n\r\nf00000\r\n" + b" " * 0xF00000 + b"\r\n")
    assert callers[-1].recv(4_096).startswith(b"HTTP/1.1 503")
    refused(
        embedded.http.post("/decide", json={"covariates": {}, "experiment": "none"}),
        404,
        "unknown_experiment",
    )
