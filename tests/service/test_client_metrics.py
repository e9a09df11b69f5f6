"""Further metrics through both clients."""

import asyncio

import numpy as np
import pandas as pd
import pytest

from gmcp_client import AsyncClient, Client, RefusedError
from tests.harness.wires import Wire
from tests.service.test_outage import close, done
from tests.support import Experiment

ODD = "a&b=c /.."
SUMMED = {"window_seconds": 3_600, "default": 0, "aggregation": "sum"}


@pytest.fixture(params=[Client, AsyncClient])
def play(request, embedded):
    """Runs a coroutine that takes a client, its experiment, and the wire between them."""

    async def run(steps):
        options = {"metrics": {"refund": SUMMED, ODD: {"family": "logistic"}}, "reward_window_seconds": 3_600}
        with Experiment(embedded, holdout={"share": 0.5}, **options) as shop, Wire(embedded) as wire:
            client = request.param(wire.url, timeout=30, deadline=60, retries=1)
            try:
                await steps(client, shop, wire)
            finally:
                await close(client)

    return lambda steps: asyncio.run(run(steps))


async def values(client, decision_id):
    logged = await done(client.decision(decision_id))
    return logged["reward"], logged["metrics"]["refund"], logged["metrics"][ODD]


def test_every_way_to_report_takes_metrics(play):
    async def steps(client, shop, _):
        made, of = await done(client.decide({}, experiment=shop.name, unit=7)), {"experiment": shop.name}
        await done(client.feedback(made, metrics={np.str_(ODD): np.True_}))
        await done(client.unit_feedback(7, metrics=pd.Series({"refund": np.float32(2.5)}), **of))
        client.background.unit_feedback(7, 3, metrics={"refund": np.int64(4)}, **of)
        client.background.observe({}, "a", metrics={ODD: 1}, observation_id=shop.name, **of)
        assert await done(client.flush())
        assert await values(client, made.decision_id) == (3, 6.5, 1)
        assert await values(client, shop.name) == (None, None, 1)
        assert await done(client.feedback(made, metrics={ODD: 0}, correct=True)) == "corrected"
        assert await values(client, made.decision_id) == (3, 6.5, 0)
        for wrong, words in (({}, "reward: is required"), ({"refnd": 1}, "refnd")):
            with pytest.raises(RefusedError, match=words):
                await done(client.feedback(made, metrics=wrong))

    play(steps)


def test_a_lost_answer_counts_nothing_twice(play):
    async def steps(client, shop, wire):
        made, sent = await done(client.decide({}, experiment=shop.name, unit=7)), {"refund": 2}

        def lose_the_answer(path, body):
            wire.refusal = lambda path, body: None
            shop.server.call("POST", path, body)
            sent["refund"] += 1
            return 502

        wire.refusal = lose_the_answer
        assert await done(client.feedback(made, metrics=sent)) == "duplicate"
        wire.refusal = lose_the_answer
        answer = await done(client.unit_feedback(7, metrics=sent, experiment=shop.name))
        assert answer["status"] == "duplicate"
        assert await values(client, made.decision_id) == (None, 5, None)

    play(steps)


def test_a_fallbacks_metrics_arrive_after_the_outage(play):
    async def steps(client, shop, wire):
        with wire.cut():
            made = await done(client.decide({}, experiment=shop.name, fallback_arm="b"))
            assert made.fallback and client.background.feedback(made, metrics={"refund": 2, ODD: True})
        assert await done(client.flush())
        assert await values(client, made.decision_id) == (None, 2, 1)

    play(steps)


def test_the_reports_of_a_metric(play):
    async def steps(client, shop, wire):
        await done(client.feedback(await done(client.decide({}, experiment=shop.name)), metrics={ODD: 1}))
        card = (await done(client.scorecard(shop.name, seconds=1e9)))["metrics"]
        assert {name: lift["decisions"] for name, lift in card.items()} == {"reward": 0, "refund": 0, ODD: 1}
        assert (await done(client.model(shop.name, metric=ODD)))["family"] == "logistic"
        for read in (
            client.model,
            client.analysis,
            lambda name, **of: client.curves("x", experiment=name, **of),
        ):
            with pytest.raises(RefusedError, match="refnd"):
                await done(read(shop.name, metric="refnd"))

    play(steps)


def test_the_reports_of_guardrails(play):
    async def steps(client, shop, _):
        limits = [{"metric": ODD, "at_most": 0.5}, {"metric": ODD, "at_most": 0.1, "where": "old"}]
        shop.change(guardrails=limits)
        found = (await done(client.guardrails(shop.name)))["guardrails"]
        assert [each["limit"] for each in found] == [0.5, 0.1]
        for place, limit in ((None, 0.5), (1, 0.1)):
            assert (await done(client.tradeoff(ODD, experiment=shop.name, guardrail=place)))["limit"] == limit

    play(steps)
