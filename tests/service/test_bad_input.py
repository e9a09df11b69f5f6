import asyncio
import gzip
import json
import socket
import subprocess
import sys

import pytest

from app.api.bodies import MAX_BODY_BYTES
from app.api.responses import HttpError, JsonPieces
from tests.harness.backends import eventually
from tests.harness.processes import Server
from tests.support import Experiment, refused

NAN, INFINITY = float("nan"), float("inf")
SEEN = {"arm": "a", "covariates": [1, 2], "reward": 1}


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


BAD = [
    ("/decide", {"covariates": [NAN, 1]}, "invalid_covariates", "covariates['0']"),
    ("/decide", {"covariates": {"x": INFINITY}}, "invalid_covariates", "covariates['x']"),
    ("/decide", {"covariates": {"x": 1e155}}, "invalid_covariates", "1e+155"),
    ("/decide", {"covariates": {"x": 10**400}}, "invalid_covariates", "covariates['x']"),
    ("/decide", {"covariates": [1, 2, 3]}, "wrong_vector_length", "have 2"),
    ("/decide", {"covariates": None}, "invalid_covariates", "object or an array"),
    ("/decide", {}, "invalid_request", "covariates: is required"),
    ("/decide", {"covariate": {}}, "invalid_request", "covariate: is not a known field"),
    ("/decide", {"covariates": {}, "eligible_arms": ["z"]}, "unknown_arm", "eligible_arms: 'z'"),
    ("/decide", {"covariates": {}, "eligible_arms": []}, "no_eligible_arm", "empty"),
    ("/decide", {"covariates": {"a\0": 1}}, "invalid_covariates", "NUL"),
    ("/decide", {"covariates": {"a": "\ud800"}}, "invalid_covariates", "surrogate"),
    ("/decide", {"covariates": {"\ud800": []}}, "invalid_covariates", "surrogate"),
    ("/decide", {"covariates": {"a\0": {}}}, "invalid_covariates", "NUL"),
    ("/decide", {"covariates": {}, "decision_id": "a\0"}, "invalid_request", "decision_id: holds a NUL"),
    ("/decide", {"covariates": {}, "decision_id": "\udfff"}, "invalid_request", "decision_id: holds a lone"),
    ("/decide", {"covariates": {}, "decision_id": "x" * 201}, "invalid_request", "200"),
    ("/decide", {"covariates": {}, "\ud800": 1}, "invalid_request", "surrogate"),
    ("/decide", {"covariates": nested(9)}, "invalid_covariates", "nested"),
    ("/decide", {"covariates": {"x": [0] * 100_001}}, "too_many_features", "100,000"),
    ("/feedback", SEEN | {"reward": 2}, "invalid_reward", "outside 0 to 1"),
    ("/feedback", SEEN | {"reward": NAN}, "invalid_request", "reward"),
    ("/feedback", SEEN | {"reward": 1e155}, "invalid_request", "reward"),
    ("/feedback", SEEN | {"reward": "1"}, "invalid_request", "reward"),
    ("/feedback", SEEN | {"arm": "z"}, "unknown_arm", "'a', 'b'"),
    ("/feedback", SEEN | {"covariates": [1]}, "wrong_vector_length", "have 2"),
    ("/feedback", SEEN | {"decision_id": "x"}, "invalid_request", "covariates"),
    ("/feedback", {"reward": 1}, "invalid_request", "decision_id"),
]


def send(server, method, path, content, **headers):
    return server.http.request(
        method, path, content=content, headers={"Content-Type": "application/json", **headers}
    )


def test_bad_requests_are_named_and_store_nothing(server, experiment):
    ads, counts = experiment(family="logistic"), experiment(family="poisson")
    decision = ads.decide([1, 2])
    for path, body, code, words in BAD:
        refused(send(server, "POST", path, json.dumps({"experiment": ads.name, **body})), 422, code, words)
    refused(ads.reward(decision, 2), 422, "invalid_reward", "reward")
    refused(counts.reward(counts.decide(), -1), 422, "invalid_reward", "negative")
    assert ads.get("stats").items() >= {"decisions": 1, "samples": 0}.items()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"arms": []}, "arms"),
        ({"arms": ["a", "a"]}, "twice"),
        ({"arms": ["a\0"]}, "NUL"),
        ({"arms": [str(i) for i in range(2001)]}, "2000"),
        ({"arms": [{"name": "a", "value": NAN}]}, "arms.0.value"),
        ({"arms": [{"name": "a", "paused": True}]}, "paused"),
        ({"family": "gamma"}, "family"),
        ({"tuning": "manual"}, '"auto"'),
        ({"tuning": {"t0": 1}}, "tuning.h: is required"),
        ({"default_reward": 0}, "reward_window_seconds"),
        ({"family": "logistic", "default_reward": 2, "reward_window_seconds": 1}, "default_reward"),
        ({"retention": 1}, "retention_days"),
    ],
)
def test_bad_options(embedded, options, words):
    refused(
        send(embedded, "PUT", "/experiments/bad", json.dumps({"arms": ["a"], **options})),
        422,
        "invalid_request",
        words,
    )
    refused(embedded.http.get("/experiments/bad"), 404, "unknown_experiment")


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b"\xff\xfe", b'{"a": "\xff"}', b"[" * 100_000, b'{"a": ' + b"1" * 5000 + b"}"],
    ids=range(6),
)
def test_broken_json(embedded, body):
    refused(send(embedded, "POST", "/decide", body), 400, "invalid_json", "body")


def test_paths_methods_and_parameters(server):
    refused(server.http.get("/nowhere"), 404, "not_found")
    refused(server.http.get("/decide"), 405, "method_not_allowed", "POST")
    refused(server.http.get("/experiments/a%00/stats"), 404, "unknown_experiment")
    refused(server.http.delete("/decisions/a%00"), 404, "unknown_decision")
    refused(server.http.put("/experiments/a%00", json={"arms": ["a"]}), 422, "invalid_request", "NUL")
    refused(server.http.get("/experiments/a/model?version=x"), 422, "invalid_request", "version")
    refused(server.http.post("/decide/batch", json={"requests": [{}] * 1001}), 422, "invalid_request", "1000")


def start_request(server, stack, length):
    connection = stack.enter_context(
        socket.create_connection(("127.0.0.1", server.http.base_url.port), timeout=60)
    )
    head = "POST /decide HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    connection.sendall(f"{head}Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n".encode())
    return connection


def test_a_large_body_is_refused_unread(embedded, stack):
    assert start_request(embedded, stack, MAX_BODY_BYTES + 1).recv(99).startswith(b"HTTP/1.1 413")
    refused(
        send(embedded, "POST", "/decide", (b" " * (1 << 20) for _ in range(17))),
        413,
        "body_too_large",
        "16 MiB",
    )


def test_a_dense_vector_of_10_000_is_ordinary(experiment):
    ads = experiment()
    assert ads.reward(ads.decide([0.1 * i for i in range(10_000)]), 1).is_success
    assert sum(arm["whole"]["samples"] for arm in ads.refit()["arms"].values()) == 1


def test_an_answer_that_nobody_reads_is_given_up(monkeypatch):
    monkeypatch.setattr(JsonPieces, "seconds", 0.01)
    made = []

    async def pieces():
        while True:
            made.append(b"piece")
            yield made[-1]

    async def send(message):
        if len(made) == 3:
            await asyncio.Event().wait()

    with pytest.raises(HttpError, match="stopped reading"):
        asyncio.run(JsonPieces(pieces()).stream_response(send))
    assert len(made) == 3


def test_overload_gets_503_and_passes(tmp_path, stack):
    server = stack.enter_context(Server("--data-dir", tmp_path))
    ads = Experiment(server)
    stalled = [start_request(server, stack, MAX_BODY_BYTES) for _ in range(16)]
    assert all(connection.recv(99).startswith(b"HTTP/1.1 100") for connection in stalled)
    large = {"covariates": [0.125] * 10_000}
    refused(response := ads.post("/decide", **large), 503, "overloaded")
    assert ads.post("/decide", covariates={}).is_success
    assert response.headers["Retry-After"] == "1"
    assert server.http.get("/readyz").is_success
    for connection in stalled:
        connection.close()
    eventually(lambda: ads.post("/decide", **large).is_success)


def test_schemathesis_finds_nothing(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    with Server("--data-dir", tmp_path, "--arms", "a,b") as server:
        flags = ["--seed=1", "--max-examples=15", "--phases=examples,fuzzing", "--generation-database=none"]
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
        # A key would close the server to the rest of the run.
        command += [f"--checks={checks}", "--exclude-path=/keys", *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout[-4000:]
        assert "passed" in done.stdout
        assert '"level": "error"' not in server.log


def test_what_proxies_and_probes_send(embedded):
    assert [embedded.http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    body, headers = gzip.compress(b'{"covariates": {}}'), {"Content-Type": "application/json"}
    refused(embedded.http.post("/decide", content=body, headers=headers), 400, "invalid_json", "gzip")
    response = embedded.http.post("/decide", content=body, headers=headers | {"Content-Encoding": "gzip"})
    refused(response, 415, "unsupported_encoding", "uncompressed")
