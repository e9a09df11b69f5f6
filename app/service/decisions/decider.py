"""Choose an arm, and log the decision before anyone hears of it."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.access import public
from app.service.access.callers import Caller
from app.service.admission import StaleError, Steps, admit, claim_length, prepare_and_commit, served_now
from app.service.context import Context
from app.service.counts import PUBLIC, Counts
from app.service.covariate_checks import Reviewer
from app.service.decisions import drafts
from app.service.decisions.answers import Filled, answer_to, logged_for, retried
from app.service.decisions.drafts import Draft
from app.service.decisions.standing import Return, Standings
from app.service.decisions.stocks import Stocks, is_counted
from app.service.experiments.catalog import Catalog, Served
from app.service.groups import GroupCommit
from app.service.reporting.versions import recent_users
from app.service.reports import Decision, Preview, Receipt
from app.service.requests import DecideRequest, PreviewRequest
from app.store.engine.database import RacedError, before_beginning
from app.store.log import contents, decision_log
from app.store.log.rows import WindowRow
from app.store.setup import experiments
from gmcp_bandit import sticky
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.explaining.choices import explain
from gmcp_bandit.explaining.typical import from_typical
from gmcp_bandit.policy.policy import Request

# An arm may have been paused since the first answer, which a retry must still get.
_REFUSALS_THAT_PASS = ("unknown_arm", "no_eligible_arm", "too_many_features", "invalid_request")


class _Unshown(NamedTuple):
    """A standing decision that was deferred, for a request that shows it at once."""

    answer: Decision
    ids: list[str]


class Decider:
    def __init__(
        self,
        context: Context,
        catalog: Catalog,
        rng: random.Random,
        show: Callable[[Sequence[str]], Awaitable[Sequence[Receipt | GmcpError]]],
    ) -> None:
        self._context, self._catalog, self._rng, self._show = context, catalog, rng, show
        self._group: GroupCommit[Draft, Decision | _Unshown] = GroupCommit(
            "decisions", self._commit, context.database.file is not None
        )
        self._contents, self._reviewer = contents.Writer(), Reviewer()

    async def decide(
        self, requests: Sequence[DecideRequest | GmcpError], heavy: bool, caller: Caller
    ) -> list[Decision | GmcpError]:
        """Results for as many of the first requests as make one piece of work."""
        steps = Steps(_experiment_of, partial(self._draft, caller), self._group)
        results = await prepare_and_commit(self._catalog, requests, steps, heavy)
        for i, result in enumerate(results):
            if isinstance(result, GmcpError) and result.code in _REFUSALS_THAT_PASS:
                request = requests[i]
                if isinstance(request, DecideRequest) and (request.decision_id or request.unit):
                    results[i] = await asyncio.to_thread(self._earlier_answer, request, result) or result
        for result in results if caller.is_public else ():
            # They name other users' covariates.
            if not isinstance(result, GmcpError):
                (result.answer if isinstance(result, _Unshown) else result).pop("warnings", None)
        if unshown := [id for result in results if isinstance(result, _Unshown) for id in result.ids]:
            failure = next((r for r in await self._show(unshown) if isinstance(r, UnavailableError)), None)
        return [(failure or result.answer) if isinstance(result, _Unshown) else result for result in results]

    def preview(self, name: str, request: PreviewRequest) -> Preview:
        """The likeliest arm and why, with nothing logged."""
        served = self._catalog.load(name)
        features, _ = admit(served, request.covariates)
        asked = Request(
            features,
            request.eligible_arms,
            request.arms,
            1,
            request.baseline_arm,
            ticket=served.pacer.ticket(),
        )
        explanation = explain(served.policy, asked)
        arms = explanation.arms
        arm = max(arms, key=lambda name: (arms[name].probability, arms[name].whole))
        with self._context.database.read() as connection:
            warnings = Reviewer().review(connection, served.experiment, request.covariates, "", None)
        recent = recent_users(self._context, served)
        return Preview(
            arm=arm,
            model_version=served.experiment.version_in_use,
            explanation=explanation,
            from_typical=from_typical(served.policy, asked, recent),
            warnings=warnings,
        )

    def is_busy(self) -> bool:
        return self._group.is_busy()

    async def close(self) -> None:
        await self._group.close()

    def _draft(self, caller: Caller, request: DecideRequest) -> tuple[Draft, int]:
        caller.check_sees(request.experiment)
        served = served_now(self._catalog, request.experiment)
        if caller.is_public:
            public.check(request, served)
        return drafts.draft(request, served, self._context.now(), self._rng.random, caller.is_public)

    def _commit(self, drafts: Sequence[Draft]) -> list[Decision | _Unshown | GmcpError]:
        """Nearly always no experiment has changed, and on Postgres the write itself can make sure of that."""
        counted = [(draft.served, draft.slots) for draft in drafts if is_counted(draft.served, draft.slots)]
        if not (self._context.database.file or counted) and all(draft.new_length is None for draft in drafts):
            with suppress(RacedError):
                return self._log(drafts, counted, hopeful=True)
        return self._log(drafts, counted, hopeful=False)

    def _log(
        self, drafts: Sequence[Draft], counted: Sequence[tuple[Served, list[Filled]]], hopeful: bool
    ) -> list[Decision | _Unshown | GmcpError]:
        results: list[Decision | _Unshown | GmcpError] = []
        new, counts = list[Draft](), Counts()
        self._reviewer.begin()
        with self._context.database.write() as connection:
            # Whoever had their lock before may have revised the experiment.
            stocks = Stocks(connection, counted) if counted else None
            locked = {draft.served.experiment.id: draft.served.experiment for draft in drafts}
            if not hopeful:
                shared = all(draft.new_length is None for draft in drafts)
                locked = experiments.lock(connection, set(locked), shared)
            with before_beginning(connection):
                returns = (draft.returning for draft in drafts if draft.returning)
                standings = Standings(connection, returns, self._context.now())
                logged = logged_for(connection, [draft.request for draft in drafts])
            for draft in drafts:
                seen, returning = draft.served.experiment, draft.returning
                if seen.id not in locked or locked[seen.id].revision != seen.revision:
                    results.append(StaleError())
                elif logged and (earlier := retried(connection, draft.request, draft.served, logged)):
                    results.append(earlier)
                elif returning and (slots := standings.again(returning)):
                    results.append(_repeat(draft.request, draft.served, slots))
                elif (
                    draft.new_length and not claim_length(connection, locked, seen.id, draft.new_length)
                ) or (stocks and not stocks.take(draft.served, draft.slots)):
                    results.append(StaleError())
                else:
                    if returning:
                        draft = replace(draft, slots=standings.succeed(returning, draft.slots))
                    new.append(draft)
                    if draft.request.decision_id is not None:
                        logged |= {slot.row.id: slot.row for slot in draft.slots}
                    results.append(answer_to(draft.request, draft.served, draft.slots))
                if isinstance(answer := results[-1], dict) and (
                    warnings := self._reviewer.review(
                        connection,
                        seen,
                        draft.request.covariates,
                        answer["decision_id"],
                        counts if new and new[-1] is draft else None,
                    )
                ):
                    answer["warnings"] = warnings
            if stocks:
                stocks.announce()
            with experiments.last_writes(connection, locked.values() if hopeful else ()):
                self._write(connection, new, counts)
            self._group.written()
        self._contents.committed()
        self._reviewer.committed()
        made = {draft.ticket for draft in new}
        for draft, result in zip(drafts, results, strict=True):
            if draft.ticket and draft.ticket not in made:
                draft.ticket.refund()
            if draft.explanation and not isinstance(result, GmcpError):
                (result.answer if isinstance(result, _Unshown) else result)["explanation"] = draft.explanation
        return results

    def _write(self, connection: Connection, drafts: Sequence[Draft], counts: Counts) -> None:
        rows, windows, now = [], [], self._context.now()
        for draft in drafts:
            if draft.is_public:
                counts.add(draft.served.experiment.id, PUBLIC)
            if draft.ticket and draft.ticket.is_booked:
                counts.paced(draft.served, [slot.arm for slot in draft.slots])
            for row, details, arm in draft.slots:
                rows.append(row)
                counts.made(row, details)
                if not row.deferred:
                    counts.shown(draft.served.experiment, row, details, arm)
                if row.closes_at is not None:
                    default = draft.served.policy.spec.default_reward or 0.0
                    windows.append(WindowRow(row.id, row.experiment_id, row.closes_at, default))
        decision_log.add(connection, rows, new_windows=windows)
        self._contents.write(connection, (draft.contents for draft in drafts), now)
        counts.write(connection, now)

    def _earlier_answer(
        self, request: DecideRequest, refusal: GmcpError
    ) -> Decision | _Unshown | GmcpError | None:
        """That of its first attempt; or its unit's standing one, if the arm is all that ran out."""
        if (served := self._catalog.get(request.experiment)) is None:
            return None
        with self._context.database.read() as connection:
            if first := retried(connection, request, served, logged_for(connection, [request])):
                return first
            if request.unit is None or refusal.code != "no_eligible_arm":
                return None
            asked = sticky.Asked(
                request.slots or 1, served.policy.roster.used_up(request.eligible_arms, request.arms)
            )
            returning = Return(served, served.experiment.digests(request.unit), asked)
            slots = Standings(connection, [returning], self._context.now()).again(returning)
        return _repeat(request, served, slots) if slots else None


def _experiment_of(request: DecideRequest) -> str:
    return request.experiment


def _repeat(request: DecideRequest, served: Served, slots: Sequence[Filled]) -> Decision | _Unshown:
    answer = answer_to(request, served, slots)
    answer["repeat"] = True
    unshown = [] if request.deferred else [slot.row.id for slot in slots if slot.row.deferred]
    return _Unshown(answer, unshown) if unshown else answer
