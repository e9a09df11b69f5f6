"""The clients across forks, at a program's end, and with slow batches or a wrong clock."""

import asyncio
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from gmcp_client import AsyncClient, Client
from tests.harness.backends import free_port
from tests.harness.wires import Wire
from tests.service.test_outage import close, done
from tests.support import Experiment

both = pytest.mark.parametrize("kind", [Client, AsyncClient])
PROGRAM = """
import asyncio, inspect, multiprocessing, os, sys
import httpx, gmcp_client

kind, url, name = sys.argv[1:]
make = lambda **options: getattr(gmcp_client, kind)(url, trust_env=False, verify=False, **options)

async def done(result):
    return await result if inspect.iscoroutine(result) else result

async def observe(client):
    client.background.observe({}, "a", 1, experiment=name)
"""
FORKING = """
transport = httpx.HTTPTransport if kind == "Client" else httpx.AsyncHTTPTransport
ports = set()

def note(response):
    ports.add(response.extensions["network_stream"].get_extra_info("client_addr")[1])
    return asyncio.sleep(0) if kind == "AsyncClient" else None

options = {"timeout": 30, "deadline": 60, "event_hooks": {"response": [note]}}
clients = [make(**options), make(**options, transport=transport(verify=False))]

async def ask():
    ports.clear()
    for client in clients:
        assert not (await done(client.decide({}, experiment=name, fallback_arm="a"))).fallback
    return set(ports)

async def child(parents):
    assert (clients[0].background.pending, await ask() & parents) == (0, set())
    await observe(clients[0])

loop = asyncio.new_event_loop()
parents = loop.run_until_complete(ask())
loop.run_until_complete(observe(clients[0]))
if not os.fork():
    sys.exit(asyncio.run(child(parents)))
assert os.wait()[1] == 0
other = multiprocessing.get_context("fork").Process(target=lambda: asyncio.run(child(parents)))
other.start()
other.join()
assert other.exitcode == 0 and loop.run_until_complete(ask())
"""


def run(program, kind, url, name="e"):
    command = [sys.executable, "-c", PROGRAM + program, kind.__name__, url, name]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    return ended.stderr


@both
def test_forks_share_no_socket_and_each_sends_its_own_queue_as_it_ends(embedded, kind):
    with Experiment(embedded) as ads:
        assert "dropped" not in run(FORKING, kind, embedded.url.replace("127.0.0.1", "localhost"), ads.name)
        assert ads.get("stats").items() >= {"decisions": 8, "samples": 3}.items()


@both
def test_a_program_that_ends_in_an_outage_says_what_is_lost(kind):
    said = run("asyncio.run(observe(make(deadline=0.1)))", kind, f"http://127.0.0.1:{free_port()}")
    assert "rewards dropped: 1, as the service did not take them before the program ended" in said


@both
@pytest.mark.parametrize("skew", [0, -30, 30])
def test_a_queued_reward_goes_to_the_decision_before_it_whatever_the_clock(embedded, kind, skew, monkeypatch):
    wrong = SimpleNamespace(time=lambda: time.time() + skew, monotonic=time.monotonic)
    for module in ("clock", "retrying"):
        monkeypatch.setattr(f"gmcp_client.{module}.time", wrong)
    monkeypatch.setattr("gmcp_client.clients._RESTING_SECONDS", 0.02)

    async def play():
        client = kind(wire.url, timeout=30, deadline=60, trust_env=False, verify=False)
        first = await done(client.decide({}, experiment=shop.name, unit=1))
        with wire.cut():
            client.background.unit_feedback(1, 5, experiment=shop.name)
            second = shop.decide(unit=1)
        await close(client)
        return first.decision_id, second["decision_id"]

    with Experiment(embedded) as shop, Wire(embedded) as wire:
        assert [embedded.call("GET", f"/decisions/{id}")["reward"] for id in asyncio.run(play())] == [5, None]


@both
@pytest.mark.parametrize("trouble", ["slow", 413, 504])
def test_troubled_batches_get_through_and_leave_the_breaker_alone(embedded, kind, trouble, monkeypatch):
    monkeypatch.setattr("gmcp_client.clients._RESTING_SECONDS", 0.01)

    def refusal(path, body):
        if path != "/feedback/batch" or len(body["requests"]) <= 4:
            return None
        return time.sleep(0.3) if trouble == "slow" else trouble

    async def play():
        client = kind(wire.url, timeout=0.1, deadline=0.1, trust_env=False, verify=False)
        for _ in range(40):
            client.background.observe({}, "a", 1, experiment=ads.name)
        end = time.monotonic() + 30
        while not await done(client.flush(0.001)):
            assert time.monotonic() < end and not client._own().known.breaker.is_open
        await close(client)
        return client.background.sent

    with Experiment(embedded) as ads, Wire(embedded) as wire:
        wire.refusal = refusal
        assert asyncio.run(play()) == ads.get("stats")["samples"] == 40
