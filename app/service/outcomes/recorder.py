"""Takes rewards, observations and the news that an arm was shown, and commits them in groups."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

from sqlalchemy import Connection

from app.service.access.callers import KEYLESS, Caller
from app.service.admission import Steps, admit, prepare_and_commit, served_now
from app.service.context import Context
from app.service.covariate_checks import Reviewer
from app.service.events.sources import sources_of
from app.service.experiments.catalog import Catalog, Served
from app.service.groups import BYTES_PER_ROW, GroupCommit
from app.service.ids import new_id
from app.service.outcomes.appender import Appender, plain
from app.service.outcomes.attribution import UnitReward
from app.service.outcomes.fallbacks import fallback_id
from app.service.outcomes.intake import Intake, Item, Observation, Queue
from app.service.outcomes.overtaking import ById, experiment_of
from app.service.replies import Receipt
from app.service.requests import DEFAULT_EXPERIMENT, FeedbackRequest
from app.store.engine.bulk import last_writes
from app.store.engine.codec import pack
from app.store.log import contents
from app.store.log.rows import FALLBACK_VERSION, DecisionRow, Details
from app.store.tracking import people
from gmcp_bandit.errors import GmcpError, InvalidInputError, UnavailableError
from gmcp_bandit.limits import needs_auto

# It reads the decision's candidates.
_ROWS_PER_OVERRIDE = 40


class Recorder:
    def __init__(
        self,
        context: Context,
        catalog: Catalog,
        grew: Callable[[Iterable[int]], None],
        deciding: Callable[[], bool],
    ) -> None:
        """`grew` hears, after each commit, which arms need a refit. While `deciding`, a user is waiting."""
        self._context, self._catalog, self._grew = context, catalog, grew
        self._group: GroupCommit[Item, Receipt] = GroupCommit(
            "feedback", self._commit, context.database.file is not None, deciding
        )
        self._appender = Appender(context, self._settle, deciding)
        self._contents, self._reviewer = contents.Writer(), Reviewer()

    async def record(
        self, requests: Sequence[FeedbackRequest | GmcpError], heavy: bool, caller: Caller
    ) -> list[Receipt | GmcpError]:
        """Results for as many of the first requests as make one piece of work."""
        rewards = [reward for request in requests if (reward := plain(request, caller))]
        if not rewards or len(rewards) < len(requests) or self._appender.is_behind:
            return await self._judge(requests, heavy, caller)
        appended = await self._appender.append(rewards)
        left = [request for request, result in zip(requests, appended, strict=True) if result is None]
        judged = list[Receipt | GmcpError]()
        while len(judged) < len(left):
            try:
                judged += await self._judge(left[len(judged) :], heavy, caller)
            except UnavailableError as error:
                # The others are committed, and must not seem to have failed.
                judged += [error] * (len(left) - len(judged))
        judged.reverse()
        return [
            {"status": "recorded"} if isinstance(result, int) else result or judged.pop()
            for result in appended
        ]

    async def _judge(
        self, requests: Sequence[FeedbackRequest | GmcpError], heavy: bool, caller: Caller
    ) -> list[Receipt | GmcpError]:
        """The slow way, under the experiments' locks."""
        steps = Steps(_experiment_of, partial(self._prepare, caller), self._group)
        results = await prepare_and_commit(self._catalog, requests, steps, heavy)
        # Whoever knows only the id that was asked with cannot tell that the request fell back.
        missed = {
            i: ById(fallback_id(request.decision_id), request, caller)
            for i, (request, result) in enumerate(zip(requests, results, strict=False))
            if result == {"status": "waiting"}
            or (isinstance(result, GmcpError) and result.code in ("unknown_decision", "arm_conflict"))
            if isinstance(request, FeedbackRequest) and request.decision_id and not request.fallback
        }
        try:
            again = await self._group.submit(list(missed.values()), len(missed)) if missed else ()
        except UnavailableError as error:
            # The others are committed, and must not seem to have failed.
            again = [error] * len(missed)
        for i, result in zip(missed, again, strict=True):
            if not (isinstance(result, GmcpError) and result.code == "unknown_decision"):
                results[i] = result
        return results

    async def show(
        self, decision_ids: Sequence[str], caller: Caller = KEYLESS
    ) -> Sequence[Receipt | GmcpError]:
        return await self._group.submit(
            [ById(id, None, caller, experiment_of(id)) for id in decision_ids], len(decision_ids)
        )

    async def show_repeats(self, decision_ids: Sequence[str]) -> Sequence[Receipt | GmcpError]:
        self._group.hurry()
        return await self.show(decision_ids)

    async def follow(self, token: str) -> Receipt | GmcpError:
        [result] = await self._group.submit([self._catalog.links.read(token)])
        return result

    async def close(self) -> None:
        await self._appender.close()
        await self._group.close()

    async def _settle(self, experiment_ids: Collection[int]) -> None:
        await self._group.submit(list(map(Queue, experiment_ids)))

    def _prepare(self, caller: Caller, request: FeedbackRequest) -> tuple[Item, int]:
        if (name := _experiment_of(request)) is None:
            id, named = request.decision_id or "", self._catalog.get(request.experiment or "")
            awaited_by = named.experiment.id if named else experiment_of(id)
            return ById(id, request, caller, awaited_by), _ROWS_PER_OVERRIDE if request.override else 1
        caller.check_sees(name)
        served = served_now(self._catalog, name)
        served.policy.spec.check_values(request.reward, request.metrics)
        if request.is_by_unit:
            return UnitReward(request, served.experiment.id), _ROWS_PER_OVERRIDE if request.override else 2
        return self._observation(request, served)

    def _observation(self, request: FeedbackRequest, served: Served) -> tuple[Observation, int]:
        given, above = request.fallback or request, request.fallback.above if request.fallback else []
        arm = given.arm or ""
        if arm not in served.arms.ids or given.features is not None:
            served.policy.roster.features_of(arm, given.features)
        if above and not served.policy.spec.is_auto:
            raise InvalidInputError("invalid_request", needs_auto("fallback.above"))
        _, new_length = admit(served, given.covariates)
        features = served.arms.registered.features.get(arm) if given.features is None else given.features
        bundle = contents.bundle(features) if features else None
        shown = served.shown(arm, bundle and bundle.digest)
        now = self._context.now()
        row = DecisionRow(
            id=request.decision_id or request.observation_id or new_id(),
            experiment_id=served.experiment.id,
            mode="observed",
            probability=None,
            value=1.0,
            model_version=FALLBACK_VERSION if request.fallback else None,
            imported=False,
            created_at=now if given.time is None else min(now, max(0.0, given.time.timestamp())),
            details=Details(above, dated=True if given.time else None).packed(),
            closes_at=None,
            eligible=None,
            covariates=pack(given.covariates),
            deferred=True if request.fallback else None,
            unit=given.unit and served.experiment.digests(given.unit)[0],
            **shown._asdict(),
        )
        size = len(row.covariates) + sum(map(len, bundle.bodies.values() if bundle else ()))
        return Observation(
            request, row, new_length, bundle, served.experiment.revision
        ), 1 + size // BYTES_PER_ROW

    def _commit(self, items: Sequence[Item]) -> list[Receipt | GmcpError]:
        results: list[Receipt | GmcpError] = []
        self._reviewer.begin()
        with self._context.database.write() as connection:
            items = self._at_home(connection, items)
            intake = Intake(connection, items, self._context.now(), self._reviewer)
            for item in items:
                try:
                    results.append(intake.take(item))
                except GmcpError as error:
                    results.append(error)
            with last_writes(connection):
                grown = intake.write(self._contents)
            self._group.written()
        self._contents.committed()
        self._reviewer.committed()
        self._grew(grown)
        return results

    def _at_home(self, connection: Connection, items: Sequence[Item]) -> Sequence[Item]:
        """An observation or a fallback of a unit that was merged is the person's."""
        asked = {
            k: item
            for k, item in enumerate(items)
            if isinstance(item, Observation) and item.row.unit
            if (served := self._catalog.get(_experiment_of(item.request) or ""))
            and sources_of(served.policy.spec)
        }
        found = people.find(connection, [(o.row.experiment_id, [o.row.unit or ""]) for o in asked.values()])
        moved = list(items)
        for (k, item), person in zip(asked.items(), found, strict=True):
            moved[k] = item._replace(row=item.row._replace(unit=person.home)) if person else item
        return moved


def _experiment_of(request: FeedbackRequest) -> str | None:
    """None where a decision's id says which it is."""
    is_logged = request.decision_id is not None and request.fallback is None
    return None if is_logged else request.experiment or DEFAULT_EXPERIMENT
