"""The clients while a real server hangs, and their rewards in the background."""

import asyncio
import inspect
import signal
import time

import pytest

import gmcp_bandit
from gmcp_client import AsyncClient, Client
from tests.harness.backends import free_port
from tests.harness.processes import Server
from tests.support import Experiment


@pytest.fixture(scope="module")
def own_server(tmp_path_factory):
    with Server("--data-dir", tmp_path_factory.mktemp("outage")) as server:
        yield server


async def done(result):
    return await result if inspect.iscoroutine(result) else result


async def close(client):
    await done(client.close() if isinstance(client, Client) else client.aclose())


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_a_hung_server_costs_only_the_first_calls_and_loses_no_reward(own_server, kind):
    assert getattr(gmcp_bandit, kind.__name__) is kind

    async def play(ads):
        asked = []

        async def note(request):
            asked.append(request.url.path)

        hooks = {"request": [note if kind is AsyncClient else lambda request: asked.append(request.url.path)]}
        client = kind(own_server.url, timeout=0.1, deadline=0.1, queue_size=20, event_hooks=hooks)
        own_server.popen.send_signal(signal.SIGSTOP)
        try:
            made = [await done(client.decide({}, experiment=ads.name, fallback_arm="a")) for _ in range(25)]
            assert all(d.fallback for d in made) and asked.count("/decide") == 3
            assert [client.background.feedback(d, 1) for d in made] == [True] * 20 + [False] * 5
            assert not await done(client.flush(0.3))
        finally:
            own_server.popen.send_signal(signal.SIGCONT)
        client.timeout, client.deadline, end = 10, 30, time.monotonic() + 30
        while (last := await done(client.decide({}, experiment=ads.name, fallback_arm="a", unit=1))).fallback:
            assert time.monotonic() < end
            await asyncio.sleep(0.05)
        assert await done(client.flush()) and "/readyz" in asked
        client.background.unit_feedback(1, 1, experiment=ads.name)
        client.background.feedback("unknown", 1, arm=last.arm)
        await close(client)
        queue = client.background
        assert not queue.observe({}, "a", 1)
        assert (queue.sent, queue.refused, queue.dropped, queue.pending) == (21, 1, 6, 0)

    with Experiment(own_server) as ads:
        asyncio.run(play(ads))
        assert ads.get("stats")["samples"] == 21


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_what_cannot_be_sent_by_the_close_is_counted(kind):
    async def play():
        client = kind(f"http://127.0.0.1:{free_port()}", deadline=0.2)
        client.background.observe({}, "a", 1)
        await close(client)
        return client.background.dropped

    assert asyncio.run(play()) == 1
