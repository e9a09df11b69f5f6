"""Both clients against a scripted server on the loopback interface."""

import asyncio
import inspect
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from gmcp_bandit.client import AsyncClient, Client, RefusedError, UnavailableError

DECIDED = {
    "decision_id": "d1",
    "experiment": "ads",
    "arm": "banner",
    "probability": 0.9,
    "mode": "whole",
    "model_version": 4,
}
RECORDED = (200, {"status": "recorded"})
BUSY = {"error": {"code": "busy", "message": "try later"}}


class Scripted(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/feedback/batch":
            # Notices of fallbacks, which come when they will.
            self.send_response(200)
            self.end_headers()
            results = [RECORDED[1]] * len(json.loads(body)["requests"])
            self.wfile.write(json.dumps({"results": results}).encode())
            return
        self.server.seen.append((self.command, self.path, json.loads(body or "null")))
        self.server.authorization = self.headers["Authorization"]
        step = self.server.script.pop(0)
        if step == "hang":
            self.server.finished.wait()
        if step in ("hang", "drop"):
            return
        status, payload, *retry_after = step
        if payload is DECIDED:
            payload = DECIDED | {"decision_id": self.server.seen[-1][2]["decision_id"]}
        self.send_response(status)
        for value in retry_after:
            self.send_header("Retry-After", value)
        self.end_headers()
        self.wfile.write(json.dumps(payload).encode())

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.script, server.seen, server.finished = [], [], threading.Event()
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.finished.set()
        server.shutdown()
        thread.join()


@pytest.fixture(params=[Client, AsyncClient])
def client(request, server):
    """Either client, behind blocking methods."""
    url = f"http://127.0.0.1:{server.server_port}"
    real = request.param(url, api_key="k", timeout=20, deadline=60, trust_env=False, verify=False)

    class Blocking:
        settings = real

        def __getattr__(self, name):
            def call(*args, **kwargs):
                result = getattr(real, name)(*args, **kwargs)
                return runner.run(result) if inspect.iscoroutine(result) else result

            return call

    with asyncio.Runner() as runner:
        yield Blocking()
        getattr(Blocking(), "close" if request.param is Client else "aclose")()


def test_decide_and_feedback(client, server):
    server.script += [(200, DECIDED), RECORDED, RECORDED]
    decision = client.decide(np.array([1.0, 2.0]), experiment="ads", decision_id="d1")
    assert (decision.arm, decision.probability, decision.fallback) == ("banner", 0.9, False)
    assert client.feedback(decision, np.int64(1)) == "recorded"
    client.feedback("d1", 0, arm="small", override=True)
    assert server.seen[0][2]["covariates"] == [1, 2]
    assert server.seen[1][2] == {"decision_id": "d1", "reward": 1, "arm": "banner"}
    assert server.seen[2][2] == {"decision_id": "d1", "reward": 0, "arm": "small", "override": True}
    assert server.authorization == "Bearer k"


def test_retries_repeat_the_same_id(client, server):
    server.script += ["drop", (503, BUSY), (200, DECIDED), "drop", RECORDED]
    client.decide({})
    client.observe({}, "small", 1)
    bodies = [body for _, _, body in server.seen]
    assert bodies[0]["decision_id"] and bodies[0] == bodies[1] == bodies[2]
    assert bodies[3]["observation_id"] and bodies[3] == bodies[4]


def test_another_requests_decision_is_never_returned(client, server):
    others, standing = DECIDED | {"arm": "theirs"}, DECIDED | {"repeat": True}
    server.script += [(200, others), (200, standing), (200, DECIDED)]
    assert client.decide({}, experiment="ads", decision_id="mine").decision_id == "mine"
    client.settings.retries = 0
    server.script += [(200, standing)] * 2
    assert client.decide({}, experiment="ads", unit=1).repeat
    with pytest.raises(UnavailableError) as raised:
        client.decide({}, experiment="news", unit=1)
    assert raised.value.code == "bad_answer"


def test_a_units_reward_is_dated_once_it_is_delayed(client, server):
    server.script += ["drop", RECORDED]
    client.unit_feedback(1, 1)
    first, second = (body for _, _, body in server.seen)
    assert second.pop("time") and first == second


def test_a_refusal_is_neither_retried_nor_hidden_by_a_fallback(client, server):
    server.script.append((404, {"error": {"code": "unknown_experiment", "message": "no such experiment"}}))
    with pytest.raises(RefusedError, match="no such experiment") as raised:
        client.decide({}, fallback_arm="small")
    assert (raised.value.code, raised.value.status, len(server.seen)) == ("unknown_experiment", 404, 1)


def test_retries_run_out(client, server):
    client.settings.retries = 1
    server.script += [(200, "a captive portal"), (502, "bad gateway")]
    with pytest.raises(UnavailableError, match="502"):
        client.decide({})
    assert len(server.seen) == 2


def test_retry_after_is_waited_for(client, server, monkeypatch):
    pauses = []

    async def pause(seconds):
        pauses.append(seconds)

    monkeypatch.setattr("time.sleep", pauses.append)
    monkeypatch.setattr("asyncio.sleep", pause)
    server.script += [(429, BUSY, "7"), (200, DECIDED)]
    client.decide({})
    assert max(pauses) == 7


@pytest.mark.parametrize("wait", ["3600", "Fri, 01 Jan 2100 00:00:00 GMT"])
def test_a_wait_beyond_the_deadline_is_not_begun(client, server, wait):
    server.script.append((503, BUSY, wait))
    with pytest.raises(UnavailableError, match="try later"):
        client.stats()
    assert len(server.seen) == 1


def test_a_silent_server_gives_the_fallback(client, server):
    client.settings.deadline = 0.1
    server.script.append("hang")
    decision = client.decide({}, fallback_arm="small")
    assert (decision.arm, decision.fallback, decision.probability) == ("small", True, None)


def test_a_fallback_is_never_credited_to_the_logged_arm(client, server):
    client.settings.retries = 0
    server.script += ["drop", RECORDED]
    covariates = {"age": 31}
    decision = client.decide(covariates, experiment="ads", decision_id="req-1", fallback_arm="small")
    covariates.clear()
    client.feedback(decision, 1)
    body = server.seen[1][2]
    assert body.pop("decision_id") == decision.decision_id != "req-1"
    assert body["fallback"].pop("time") <= body.pop("time")
    given = {"covariates": {"age": 31}, "arm": "small"}
    assert body == {"experiment": "ads", "fallback": given, "arm": "small", "reward": 1}
    with pytest.raises(ValueError, match="which arm was played"):
        client.feedback("req-1", 1)


def test_routes(client, server):
    server.script += [(200, {"ok": 1})] * 6
    assert client.put_experiment("ads", ["a"], family="logistic") == {"ok": 1}
    client.refit("ads")
    client.model()
    client.stats("ads")
    client.decision("a/b?c")
    client.decision("..")
    assert server.seen == [
        ("PUT", "/experiments/ads", {"arms": ["a"], "family": "logistic"}),
        ("POST", "/experiments/ads/refit", None),
        ("GET", "/experiments/default/model", None),
        ("GET", "/experiments/ads/stats", None),
        ("GET", "/decisions/a%2Fb%3Fc", None),
        ("GET", "/decisions/%2E%2E", None),
    ]


def test_the_deadline_covers_name_resolution(monkeypatch):
    released = threading.Event()

    def resolve(*_, **__):
        released.wait(60)
        raise OSError("no such name")

    monkeypatch.setattr("socket.getaddrinfo", resolve)
    with Client("http://localhost:1", deadline=0.1, trust_env=False) as client:
        (timer := threading.Timer(30, released.set)).start()
        assert client.decide({}, fallback_arm="a").fallback and not released.is_set()
    timer.cancel()
    released.set()
