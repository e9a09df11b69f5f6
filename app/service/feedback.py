"""Join rewards to decisions, exactly once.

Feedback, the closing of windows and erasure all hold the experiment's lock while they look at a
decision, so whichever comes first settles it and the others see that.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.admission import StaleError, admit, claim_length, prepare_and_commit, served_now
from app.service.catalog import Catalog
from app.service.context import Context, unknown_decision
from app.service.groups import GroupCommit
from app.service.ids import new_id
from app.service.reports import Receipt, ReceiptStatus
from app.service.requests import DEFAULT_EXPERIMENT, FeedbackRequest
from app.service.sample_writer import SampleWriter
from app.store import experiments, log
from app.store.codec import pack, unpack
from app.store.log import DecisionRow, DecisionState
from gmcp_bandit.errors import ConflictError, GmcpError, quoted
from gmcp_bandit.options import check_reward
from gmcp_bandit.policy.policy import unknown_arm

OUTCOMES = ("recorded", "duplicate", "late", "conflict", "defaulted", "overridden", "overdue")
_WINDOWS_AT_ONCE = 2_000


class _Observation(NamedTuple):
    request: FeedbackRequest
    row: DecisionRow
    new_length: int | None


_Item = FeedbackRequest | _Observation


class Recorder:
    def __init__(self, context: Context, catalog: Catalog, grew: Callable[[Iterable[int]], None]) -> None:
        """`grew` hears, after each commit, which arms have new samples."""
        self._context, self._catalog, self._grew = context, catalog, grew
        self._group: GroupCommit[_Item, Receipt] = GroupCommit("feedback", self._commit)

    async def record(self, requests: Sequence[FeedbackRequest | GmcpError]) -> list[Receipt | GmcpError]:
        return await prepare_and_commit(
            self._catalog, requests, _experiment_of, self._prepare, self._group.submit
        )

    async def close(self) -> None:
        await self._group.close()

    def _prepare(self, request: FeedbackRequest) -> _Item:
        if (name := _experiment_of(request)) is None:
            return request
        served = served_now(self._catalog, name)
        if request.arm not in served.arm_ids:
            raise unknown_arm("arm", request.arm, list(served.arm_ids))
        check_reward(served.policy.spec.family, request.reward)
        _, new_length = admit(served, request.covariates)
        row = DecisionRow(
            id=request.observation_id or new_id(),
            experiment_id=served.experiment.id,
            arm_id=served.arm_ids[request.arm],
            mode="observed",
            probability=None,
            weight=0.0,
            value=1.0,
            model_version=None,
            imported=False,
            created_at=self._context.now(),
            closes_at=None,
            eligible=None,
            covariates=pack(request.covariates),
        )
        return _Observation(request, row, new_length)

    def _commit(self, items: Sequence[_Item]) -> list[Receipt | GmcpError]:
        results: list[Receipt | GmcpError] = []
        with self._context.database.write() as connection:
            group = _Group(connection, items, self._context.now)
            for item in items:
                try:
                    results.append(
                        group.observe(item) if isinstance(item, _Observation) else group.reward(item)
                    )
                except GmcpError as error:
                    results.append(error)
            grown = group.writer.write()
        self._grew(grown)
        return results


class _Group:
    """One transaction's view of the decisions that its feedback names."""

    def __init__(self, connection: Connection, items: Sequence[_Item], now: Callable[[], float]) -> None:
        observations = [item for item in items if isinstance(item, _Observation)]
        ids = [item.decision_id or "" for item in items if not isinstance(item, _Observation)]
        self._connection, self._now = connection, now()
        self._locked = experiments.lock_owners(
            connection, ids, {item.row.experiment_id for item in observations}
        )
        self._states = log.states(connection, ids)
        self._observed = log.entries(connection, [o.row.id for o in observations if o.request.observation_id])
        self._arm_ids: dict[int, dict[str, int]] = {}
        self.writer = SampleWriter(connection, self._locked, self._now)

    def reward(self, request: FeedbackRequest) -> Receipt:
        decision = self._states.get(request.decision_id or "")
        if decision is None or (experiment := self._locked.get(decision.experiment_id)) is None:
            raise unknown_decision(request.decision_id or "")
        spec, reward = experiment.spec, request.reward
        if request.experiment not in (None, experiment.name):
            raise self._refuse(
                decision,
                "experiment_conflict",
                f"experiment: this decision belongs to {quoted(experiment.name)}; leave the field out",
            )
        check_reward(spec.family, reward)
        arm_id = decision.arm_id if request.arm is None else self._given_arm(decision, request)
        if decision.reward is not None and not decision.defaulted:
            if (decision.given_arm_id, decision.reward) != (arm_id, reward):
                raise self._refuse(
                    decision,
                    "reward_conflict",
                    "reward: this decision already has other feedback, which stands; "
                    "send one reward per decision",
                )
            return self._acknowledge(experiment.id, "duplicate")
        if decision.defaulted or (decision.closes_at is not None and self._now >= decision.closes_at):
            self._count(experiment.id, "late")
            raise ConflictError(
                "window_closed",
                "decision_id: its reward window has closed and the default reward stands; "
                "send feedback sooner, or raise reward_window_seconds",
            )
        if decision.closes_at is None:
            self.writer.learn(decision, arm_id, reward)
            if spec.reward_window_seconds and self._now > decision.created_at + spec.reward_window_seconds:
                self._count(experiment.id, "overdue")
        else:
            self.writer.hold(decision, arm_id, reward)
        if arm_id != decision.arm_id:
            self._count(experiment.id, "overridden")
        if decision.imported:
            self._count(experiment.id, "imported_rewards")
        self._states[decision.id] = DecisionState(*decision[:-3], arm_id, reward, False)
        return self._acknowledge(experiment.id, "recorded")

    def observe(self, item: _Observation) -> Receipt:
        row, reward = item.row, item.request.reward
        if row.experiment_id not in self._locked:
            raise StaleError()
        if first := self._observed.get(row.id):
            if _repeats(item, first):
                return self._acknowledge(row.experiment_id, "duplicate")
            self._count(row.experiment_id, "conflict")
            raise ConflictError(
                "decision_conflict",
                f"observation_id: {quoted(row.id)} was used for something else; send a new id",
            )
        if not claim_length(self._connection, self._locked, row.experiment_id, item.new_length):
            raise StaleError()
        self.writer.learn(self.writer.add_decision(row), row.arm_id, reward)
        if item.request.observation_id:
            self._observed[row.id] = log.Entry(
                row, log.SampleRow(row.id, row.arm_id, None, reward, False, False)
            )
        self._count(row.experiment_id, "observations")
        return self._acknowledge(row.experiment_id, "recorded")

    def _given_arm(self, decision: DecisionState, request: FeedbackRequest) -> int:
        id = decision.experiment_id
        if id not in self._arm_ids:
            self._arm_ids[id] = {arm.name: arm.id for arm in experiments.arms_of(self._connection, id)}
        if (arm_id := self._arm_ids[id].get(request.arm or "")) is None:
            raise unknown_arm("arm", request.arm, list(self._arm_ids[id]))
        if arm_id != decision.arm_id and not request.override:
            raise self._refuse(
                decision,
                "arm_conflict",
                f'arm: {quoted(request.arm)} was not decided; if a person chose it, add "override": true',
            )
        return arm_id

    def _refuse(self, decision: DecisionState, code: str, message: str) -> ConflictError:
        self._count(decision.experiment_id, "conflict")
        return ConflictError(code, message)

    def _acknowledge(self, experiment_id: int, status: ReceiptStatus) -> Receipt:
        self._count(experiment_id, status)
        return {"status": status}

    def _count(self, experiment_id: int, outcome: str) -> None:
        self.writer.counts[experiment_id, 0, outcome] += 1


def _repeats(item: _Observation, first: log.Entry) -> bool:
    """Whether `first`, which has the same id, is this very observation."""
    return (
        first.decision.mode == "observed"
        and first.decision.arm_id == item.row.arm_id
        and first.sample is not None
        and first.sample.reward == item.request.reward
        and unpack(first.decision.covariates) == item.request.covariates
    )


def _experiment_of(request: FeedbackRequest) -> str | None:
    """The experiment of an observation. A decision's id says which its own is."""
    return None if request.decision_id is not None else request.experiment or DEFAULT_EXPERIMENT


def close_windows(context: Context, experiment_id: int) -> set[int]:
    """Learn from every decision whose window has closed; return the arms that grew."""
    now, grown = context.now(), set[int]()
    while True:
        with context.database.read() as connection:
            if not log.due_windows(connection, experiment_id, now, 1):
                return grown
        with context.database.write() as connection:
            if not (locked := experiments.lock(connection, [experiment_id])):
                return grown
            due = log.due_windows(connection, experiment_id, now, _WINDOWS_AT_ONCE)
            states = log.states(connection, [window.decision_id for window in due])
            log.close_windows(connection, list(states))
            writer = SampleWriter(connection, locked, now)
            for window in due:
                decision = states[window.decision_id]
                if decision.given_arm_id is None or decision.reward is None:
                    writer.learn(decision, decision.arm_id, window.default_reward, defaulted=True)
                    writer.counts[experiment_id, 0, "defaulted"] += 1
                else:
                    writer.learn(decision, decision.given_arm_id, decision.reward)
            grown.update(writer.write())
