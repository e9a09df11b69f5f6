"""Choose an arm, and log the decision before anyone hears of it."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.access import public
from app.service.access.callers import Caller
from app.service.admission import Steps, admit, prepare_and_commit, served_now
from app.service.context import Context
from app.service.counts import PUBLIC, Counts
from app.service.covariate_checks import Reviewer
from app.service.decisions import drafts
from app.service.decisions.answers import Filled, Unshown, answer_to, logged_for, repeated, retried
from app.service.decisions.drafts import Draft
from app.service.decisions.standing import Return, Standings
from app.service.decisions.stocks import Stocks, is_counted
from app.service.decisions.verdicts import Verdicts
from app.service.decisions.writing import write_slots
from app.service.events.sources import sources_of
from app.service.experiments.catalog import Catalog, Served
from app.service.groups import GroupCommit
from app.service.replies import Decision, Receipt
from app.service.reporting.versions import recent_users
from app.service.reports import Preview
from app.service.requests import DecideRequest, PreviewRequest
from app.store.engine.database import RacedError
from app.store.log import contents
from app.store.setup import experiments
from app.store.tracking import people
from gmcp_bandit import sticky
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.explaining.choices import explain
from gmcp_bandit.explaining.typical import from_typical
from gmcp_bandit.policy.policy import Request

# An arm may have been paused since the first answer, which a retry must still get.
_REFUSALS_THAT_PASS = ("unknown_arm", "no_eligible_arm", "too_many_features", "invalid_request")


class Decider:
    def __init__(
        self,
        context: Context,
        catalog: Catalog,
        rng: random.Random,
        show: Callable[[Sequence[str]], Awaitable[Sequence[Receipt | GmcpError]]],
    ) -> None:
        self._context, self._catalog, self._rng, self._show = context, catalog, rng, show
        self._group: GroupCommit[Draft, Decision | Unshown] = GroupCommit(
            "decisions", self._commit, context.database.file is not None
        )
        self._contents, self._reviewer = contents.Writer(), Reviewer()

    async def decide(
        self, requests: Sequence[DecideRequest | GmcpError], heavy: bool, caller: Caller
    ) -> list[Decision | GmcpError]:
        """Results for as many of the first requests as make one piece of work."""
        steps = Steps(_experiment_of, partial(self._draft, caller), self._group)
        results = await prepare_and_commit(self._catalog, requests, steps, heavy)
        unshown: list[str] = []
        for i, result in enumerate(results):
            if isinstance(result, GmcpError) and result.code in _REFUSALS_THAT_PASS:
                request = requests[i]
                if isinstance(request, DecideRequest) and (request.decision_id or request.unit):
                    earlier = await asyncio.to_thread(self._earlier_answer, request, result)
                    results[i] = result = earlier or result
            if isinstance(result, Unshown):
                unshown += result.ids
        if unshown:
            failure = next((r for r in await self._show(unshown) if isinstance(r, UnavailableError)), None)
        return [(failure or result.answer) if isinstance(result, Unshown) else result for result in results]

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

    def _commit(self, drafts: Sequence[Draft]) -> list[Decision | Unshown | GmcpError]:
        """Nearly always no experiment has changed, and on Postgres the write itself can make sure of that."""
        drafts = self._at_home(drafts)
        counted = [(draft.served, draft.slots) for draft in drafts if is_counted(draft.served, draft.slots)]
        if not (self._context.database.file or counted) and all(draft.new_length is None for draft in drafts):
            with suppress(RacedError):
                return self._log(drafts, counted, hopeful=True)
        return self._log(drafts, counted, hopeful=False)

    def _at_home(self, given: Sequence[Draft]) -> Sequence[Draft]:
        """Those whose unit was merged are drafted again, as the person's."""
        asked = {k: d for k, d in enumerate(given) if d.digests and sources_of(d.served.policy.spec)}
        if not asked:
            return given
        with self._context.database.read() as connection:
            found = people.find(connection, [(d.served.experiment.id, d.digests) for d in asked.values()])
        made = list(given)
        for (k, draft), person in zip(asked.items(), found, strict=True):
            if person and person.home == draft.digests[0]:
                made[k] = replace(draft, digests=[*draft.digests, *person.ids])
            elif person:
                if draft.ticket:
                    draft.ticket.refund()
                rest = draft.slots[0].row.created_at, self._rng.random, draft.is_public, person
                made[k], _ = drafts.draft(draft.request, draft.served, *rest)
        return made

    def _log(
        self, drafts: Sequence[Draft], counted: Sequence[tuple[Served, list[Filled]]], hopeful: bool
    ) -> list[Decision | Unshown | GmcpError]:
        results: list[Decision | Unshown | GmcpError] = []
        new, counts = list[Draft](), Counts()
        self._reviewer.begin()
        with self._context.database.write() as connection:
            # First, since whoever had their lock before may have revised the experiment.
            stocks = Stocks(connection, counted) if counted else None
            verdicts = Verdicts(connection, drafts, stocks, hopeful, self._context.now)
            for draft in drafts:
                if isinstance(verdict := verdicts.on(draft), Draft):
                    new.append(verdict)
                    verdict = answer_to(draft.request, draft.served, verdict.slots)
                    self._annotate(connection, draft, verdict, counts)
                elif not isinstance(verdict, GmcpError):
                    self._annotate(connection, draft, verdict, None)
                results.append(verdict)
            if stocks:
                stocks.announce()
            with experiments.last_writes(connection, verdicts.experiments.values() if hopeful else ()):
                self._write(connection, new, counts)
            self._group.written()
        self._contents.committed()
        self._reviewer.committed()
        _refund(drafts, new)
        return results

    def _annotate(
        self, connection: Connection, draft: Draft, answer: Decision | Unshown, counts: Counts | None
    ) -> None:
        """Add its warnings and its explanation. Only a new decision comes with `counts`."""
        if isinstance(answer, Unshown):
            answer = answer.answer
        else:
            experiment, covariates = draft.served.experiment, draft.request.covariates
            warnings = self._reviewer.review(
                connection, experiment, covariates, answer["decision_id"], counts
            )
            # They name other users' covariates.
            if warnings and not draft.is_public:
                answer["warnings"] = warnings
        if draft.explanation:
            answer["explanation"] = draft.explanation

    def _write(self, connection: Connection, drafts: Sequence[Draft], counts: Counts) -> None:
        now = self._context.now()
        for draft in drafts:
            if draft.is_public:
                counts.add(draft.served.experiment.id, PUBLIC)
            if draft.ticket and draft.ticket.is_booked:
                counts.paced(draft.served, [slot.arm for slot in draft.slots])
        write_slots(connection, ((draft.served, draft.slots) for draft in drafts), counts)
        self._contents.write(connection, (draft.contents for draft in drafts), now)
        counts.write(connection, now)

    def _earlier_answer(
        self, request: DecideRequest, refusal: GmcpError
    ) -> Decision | Unshown | GmcpError | None:
        """That of its first attempt; or its unit's standing one, if the arm is all that ran out."""
        if (served := self._catalog.get(request.experiment)) is None:
            return None
        with self._context.database.read() as connection:
            own = served.experiment.digests(request.unit) if request.unit else []
            merges = own and sources_of(served.policy.spec)
            [person] = people.find(connection, [(served.experiment.id, own)]) if merges else [None]
            every = [*own, *(person.ids if person else ())]
            if first := retried(connection, request, served, every, logged_for(connection, [request])):
                return first
            if request.unit is None or refusal.code != "no_eligible_arm":
                return None
            asked = sticky.Asked(
                request.slots or 1, served.policy.roster.used_up(request.eligible_arms, request.arms)
            )
            returning = Return(served, [person.home] if person else own, asked)
            slots = Standings(connection, [returning], self._context.now()).again(returning)
        return repeated(request, served, slots) if slots else None


def _experiment_of(request: DecideRequest) -> str:
    return request.experiment


def _refund(drafts: Sequence[Draft], logged: Sequence[Draft]) -> None:
    """Those that were not logged do not count towards the arms' shares."""
    if len(logged) < len(drafts):
        kept = {draft.ticket for draft in logged}
        for draft in drafts:
            if draft.ticket and draft.ticket not in kept:
                draft.ticket.refund()
