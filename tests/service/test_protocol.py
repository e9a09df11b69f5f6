"""What comes before a request's handler: offers to upgrade, and heads that never end."""

import asyncio
import json
import socket
from contextlib import suppress
from http.client import HTTPResponse

import pytest
import uvicorn
from starlette.responses import Response
from uvicorn.server import ServerState

from app.api import protocol
from tests.support import Experiment

OFFERS = {
    "h2c": "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n",
    "websocket": "Connection: upgrade\r\nUpgrade: websocket\r\n",
}
POST = "POST /decide HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"


@pytest.fixture
def caller(embedded, stack):
    return stack.enter_context(socket.create_connection(("127.0.0.1", embedded.http.base_url.port), 30))


def answer(caller):
    response = HTTPResponse(caller)
    response.begin()
    return response.status, json.loads(response.read())


@pytest.mark.parametrize("offer", OFFERS.values(), ids=OFFERS)
def test_an_offer_to_upgrade_is_ignored_and_the_body_read(embedded, caller, stack, offer):
    ads = stack.enter_context(Experiment(embedded, ["a"]))
    body = json.dumps({"experiment": ads.name, "covariates": {}})
    for rest in (
        f"Content-Length: {len(body)}\r\n\r\n{body}",
        f"Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n{body}\r\n0\r\n\r\n",
    ):
        caller.sendall((POST + offer + rest).encode())
        status, decision = answer(caller)
        assert (status, decision["arm"]) == (200, "a")

    inner = f"DELETE {ads.path} HTTP/1.1\r\nHost: localhost\r\n\r\n"
    caller.sendall(f"{POST}{offer}Expect: 100-continue\r\nContent-Length: {len(inner)}\r\n\r\n".encode())
    assert caller.recv(99).startswith(b"HTTP/1.1 100")
    caller.sendall(inner.encode())
    assert answer(caller)[1]["error"]["code"] == "invalid_json"
    caller.sendall(f"GET {ads.path}/stats HTTP/1.1\r\nHost: localhost\r\n{offer}\r\n".encode())
    assert answer(caller)[1]["decisions"] == 2


@pytest.mark.parametrize(
    "head", [b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"]
)
def test_another_protocol_is_refused(caller, head):
    caller.sendall(head)
    status, body = answer(caller)
    assert (status, body["error"]["code"], caller.recv(1)) == (400, "invalid_http", b"")


@pytest.mark.parametrize(
    ("first", "trickle", "statuses"),
    [
        (b"", b"", []),
        (b"", b"\r\n", []),
        (b"GET / HTTP/1.1\r\nx: ", b"a", [b"408"]),
        (b"GET / HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\nx: ", b"a", [b"200", b"408"]),
        (b"POST / HTTP/1.1\r\ncontent-length: 99999\r\n\r\n", b"a", [b"200"]),
    ],
    ids=["silent", "blank lines", "first head", "second head", "unread body"],
)
def test_a_trickle_holds_no_connection_open_but_a_slow_answer_does(monkeypatch, first, trickle, statuses):
    monkeypatch.setattr(protocol, "FIRST_HEAD_SECONDS", 0.05)

    async def slow(scope, receive, send):
        await asyncio.sleep(0.15)
        await Response()(scope, receive, send)

    async def play(ours, theirs):
        config = uvicorn.Config(slow, ws="none", timeout_keep_alive=0.05, log_config=None)
        ours.sendall(first)
        transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: protocol.Protocol(config, ServerState(), {}), theirs
        )
        async with asyncio.timeout(30):
            while not transport.is_closing():
                with suppress(BrokenPipeError):
                    ours.sendall(trickle)
                await asyncio.sleep(0.01)

    ours, theirs = socket.socketpair()
    with ours:
        asyncio.run(play(ours, theirs))
        assert [part[:3] for part in ours.recv(4_096).split(b"HTTP/1.1 ")[1:]] == statuses
