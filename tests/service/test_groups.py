"""Group commit: which requests share a transaction, and when it starts."""

import asyncio
import time

import pytest

from app.service.groups import GroupCommit
from gmcp_bandit.errors import GmcpError


def test_one_bad_item_does_not_fail_its_group():
    async def run():
        group = GroupCommit("test", lambda items: [10 // item for item in items], is_embedded=True)
        results = await asyncio.gather(*(group.submit([item]) for item in (1, 0, 5)))
        await group.close()
        return [result for [result] in results]

    one, bad, five = asyncio.run(run())
    assert (one, type(bad), five) == (10, GmcpError, 2)


@pytest.mark.parametrize(("is_embedded", "sizes"), [(False, [32, 18]), (True, [50])])
def test_postgres_works_on_one_group_while_the_next_is_read(is_embedded, sizes):
    groups = []

    async def run():
        group = GroupCommit("test", lambda items: groups.append(len(items)) or items, is_embedded)
        results = await asyncio.gather(*[group.submit([item]) for item in range(50)])
        await group.close()
        return [result for [result] in results]

    assert asyncio.run(run()) == list(range(50))
    assert groups == sizes


@pytest.mark.parametrize(("others_wait", "sizes"), [(True, [[2], [2]]), (False, [[1], [1]])])
def test_after_a_group_that_held_others_up_the_next_one_grows(monkeypatch, others_wait, sizes):
    monkeypatch.setattr("app.service.groups._LONGEST_REST_SECONDS", 0.5)

    def commit(items):
        time.sleep(0.06)
        return [len(items)] * len(items)

    async def run():
        group = GroupCommit("test", commit, False, lambda: others_wait)
        await group.submit(["earlier"])
        first = group.submit(["first"])
        for _ in range(30):
            await asyncio.sleep(0)
        results = await asyncio.gather(first, group.submit(["later"]))
        await group.close()
        return results

    assert asyncio.run(run()) == sizes
