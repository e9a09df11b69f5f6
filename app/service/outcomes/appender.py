"""The quick way for a reward: appended to the log in one statement, and settled soon after with others."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress

from app.service.access.callers import Caller
from app.service.context import Context
from app.service.groups import GroupCommit
from app.service.requests import FeedbackRequest
from app.store.log import events
from app.store.log.events import FirstReward
from gmcp_bandit.errors import GmcpError, UnavailableError

# Much of a settling's cost is the same for any number of rewards. So each is followed by a rest of so many
# times its own time, within a limit, or until so many rewards wait. On an idle server one begins at once.
_REST, _LONGEST_REST_SECONDS, _ENOUGH = 19, 0.25, 500
# While so many wait to be settled, rewards take the slow way, so that no reader finds a long queue.
_MOST_UNSETTLED = 4_000


def plain(request: FeedbackRequest | GmcpError, caller: Caller) -> FirstReward | None:
    """As far as the request can tell."""
    if isinstance(request, GmcpError) or request.decision_id is None or request.reward is None:
        return None
    if request.correct or request.fallback or request.metrics:
        return None
    names = caller.experiments
    if request.experiment is not None:
        names = frozenset(filter(caller.sees, [request.experiment]))
    scope = None if names is None else "".join(f"/{name}/" for name in names if "/" not in name)
    return FirstReward(request.decision_id, request.reward, request.reward_id, request.arm, scope)


class Appender:
    def __init__(
        self,
        context: Context,
        settle: Callable[[Collection[int]], Awaitable[object]],
        deciding: Callable[[], bool],
    ) -> None:
        """`settle` takes the ids of experiments. While `deciding`, a user is waiting."""
        self._context, self._settle = context, settle
        self._group: GroupCommit[FirstReward, int | None] = GroupCommit(
            "rewards", self._commit, context.database.file is not None, deciding
        )
        # The experiment of each reward that was appended since the last settling began.
        self._unsettled: list[int] = []
        self._task: asyncio.Task[None] | None = None
        self._hurry = asyncio.Event()

    @property
    def is_behind(self) -> bool:
        return len(self._unsettled) >= _MOST_UNSETTLED

    async def append(self, rewards: Sequence[FirstReward]) -> Sequence[int | GmcpError | None]:
        """For each, its experiment's id; or None, if the insert could not tell what to do with it."""
        results = await self._group.submit(rewards, len(rewards))
        self._unsettled += [result for result in results if isinstance(result, int)]
        if self._unsettled and self._task is None:
            self._task = asyncio.create_task(self._keep_settling())
        if len(self._unsettled) >= _ENOUGH:
            self._hurry.set()
        return results

    async def close(self) -> None:
        await self._group.close()
        self._hurry.set()
        if self._task:
            await self._task

    async def _keep_settling(self) -> None:
        while self._unsettled:
            ids, self._unsettled, started = set(self._unsettled), [], time.monotonic()
            self._hurry.clear()
            # What is left in the queue, a worker or the next reader settles.
            with suppress(UnavailableError):
                await self._settle(ids)
            with suppress(TimeoutError):
                rest = min(_REST * (time.monotonic() - started), _LONGEST_REST_SECONDS)
                await asyncio.wait_for(self._hurry.wait(), rest)
        self._task = None

    def _commit(self, rewards: Sequence[FirstReward]) -> list[int | None]:
        firsts: dict[str, FirstReward] = {}
        for reward in rewards:
            firsts.setdefault(reward.decision_id, reward)
        with self._context.database.write() as connection:
            appended = events.append_first(connection, list(firsts.values()), self._context.now())
            self._group.written()
        return [appended.pop(reward.decision_id, None) for reward in rewards]
