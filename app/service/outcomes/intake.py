"""Judges the feedback that an insert cannot: what it is for, and whether it is new, a retry or refused.

It holds the experiment's lock while it looks at a decision, as the closing of windows and erasure do. So
whichever comes first settles it, and the others see that.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from sqlalchemy import Connection

from app.service.access.callers import KEYLESS, Caller
from app.service.admission import StaleError, claim_length
from app.service.context import unknown_decision
from app.service.counts import REFUSED, refused_name
from app.service.covariate_checks import Reviewer
from app.service.outcomes.attribution import Matcher, UnitReward
from app.service.outcomes.fallbacks import NEVER, Repeats, awaits_notice, is_past_window
from app.service.outcomes.links import Link, unknown_link
from app.service.outcomes.settler import Settler
from app.service.outcomes.windows import window_of
from app.service.reports import Receipt, ReceiptStatus
from app.service.requests import Fallback, FeedbackRequest
from app.store.log import contents, decision_log, events
from app.store.log.rows import DecisionRow, Entry, Shown, WindowRow, details_of
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, quoted
from gmcp_bandit.limits import MAX_NAME_LENGTH
from gmcp_bandit.metric import check_reward
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.settling import Event, Window, admit


class Observation(NamedTuple):
    """An arm that was chosen elsewhere, or as a fallback."""

    request: FeedbackRequest
    row: DecisionRow
    new_length: int | None
    features: contents.Bundle | None
    revision: int


class ById(NamedTuple):
    """A decision's reward; or without a request, the news that it was shown."""

    decision_id: str
    request: FeedbackRequest | None
    caller: Caller = KEYLESS


class Queue(NamedTuple):
    """Asks only that the experiment's waiting events be settled."""

    experiment_id: int


Item: TypeAlias = ById | Link | UnitReward | Observation | Queue


class Intake:
    """One transaction's view of the decisions that its items name."""

    def __init__(self, connection: Connection, items: Sequence[Item], now: float, reviewer: Reviewer) -> None:
        observations = [item for item in items if isinstance(item, Observation)]
        by_unit = [item for item in items if isinstance(item, UnitReward)]
        ids = [item.decision_id for item in items if isinstance(item, ById | Link)]
        self._connection, self._now, self._reviewer = connection, now, reviewer
        named = {o.row.experiment_id for o in observations} | {
            item.experiment_id for item in items if isinstance(item, UnitReward | Queue)
        }
        self._locked = experiments.lock_owners(connection, ids, named)
        self._matcher = Matcher(connection, self._locked, by_unit, now)
        fallbacks = [o.row for o in observations if o.request.fallback]
        self._settler = Settler(connection, self._locked, now)
        self._entries, self._writer = self._settler.entries, self._settler.writer
        self._settler.read([*ids, *(row.id for row in (*self._matcher.rows(), *fallbacks))])
        self._repeating = Repeats(
            connection, self._locked, [*fallbacks, *(entry.decision for entry in self._entries.values())]
        )
        self._writer.ledgers.expect(o.row for o in observations)
        self._settler.catch_up(self._repeating.ids())
        own_ids = [o.row.id for o in observations if o.request.observation_id or o.request.fallback]
        self._observed = decision_log.entries(connection, own_ids, hidden_too=True)
        self._names: dict[int, str] = {}
        # The decisions whose window was opened; and the fallbacks that are not in the log yet.
        self._opened: dict[str, DecisionRow] = {}
        self._new: dict[str, DecisionRow] = {}
        self._just_shown = defaultdict[str, list[DecisionRow]](list)
        self._uses: list[contents.Use] = []
        self._count = self._writer.counts.add

    def take(self, item: Item) -> Receipt:
        if isinstance(item, Queue):
            return {"status": "recorded"}
        if isinstance(item, UnitReward):
            return self._join_by_unit(item)
        if isinstance(item, Link):
            return {"status": self._follow(item)}
        if isinstance(item, ById):
            return {"status": self._join(item)}
        if item.request.fallback:
            return {"status": self._fall_back(item, item.request.fallback)}
        status, row = self._observe(item), item.row
        counts = self._writer.counts if status == "recorded" else None
        warnings = self._reviewer.review(
            self._connection, self._locked[row.experiment_id], item.request.covariates, row.id, counts
        )
        return {"status": status, "warnings": warnings} if warnings else {"status": status}

    def _join_by_unit(self, item: UnitReward) -> Receipt:
        if (experiment := self._locked.get(item.experiment_id)) is None:
            raise StaleError()
        id, is_retry = self._matcher.match(item, self._entries, self._just_shown)
        row, at = id and self._entries[id].decision, item.earned_at(self._now)
        if not id or not row or (row.is_fallback and is_past_window(row, experiment.spec, at)):
            self._count(experiment.id, "duplicate" if is_retry else "unmatched")
            return {"status": "unmatched"}
        # Where rewards combine, two equal ones at different times are two.
        reward_id = item.request.reward_id if experiment.spec.reward_aggregation == "once" else item.id
        request = item.request.model_copy(update={"decision_id": id, "reward_id": reward_id})
        if (status := self._join(ById(id, request))) == "recorded":
            self._count(experiment.id, "by_unit")
            self._count(experiment.id, "contested", self._matcher.is_contested(item, row, self._entries))
        return {"status": status, "decision_id": id}

    def _follow(self, link: Link) -> ReceiptStatus:
        """A link ends with its decision's window, even where that has no default and takes late feedback."""
        entry = self._entries.get(link.decision_id)
        experiment = entry and self._locked.get(entry.decision.experiment_id)
        if not (entry and experiment and entry.decision.created_at == link.decided_at):
            raise unknown_link()
        window = experiment.spec.reward_window_seconds
        is_over = window and not entry.decision.deferred and self._now > entry.decision.opened_at + window
        if experiment.spec.default_reward is None and is_over:
            self._count(experiment.id, "late")
            raise ConflictError("window_closed", "path: this link has ended with its decision's window")
        request = FeedbackRequest.model_construct(
            reward=link.reward, reward_id=f"link:{link.name}"[:MAX_NAME_LENGTH]
        )
        return self._join(ById(link.decision_id, request))

    def _join(self, item: ById) -> ReceiptStatus:
        entry = self._entries.get(item.decision_id)
        experiment = entry and self._locked.get(entry.decision.experiment_id)
        if not (entry and experiment and item.caller.sees(experiment.name)):
            raise unknown_decision(item.decision_id)
        standing = self._repeating.standing(entry.decision) if awaits_notice(entry.decision) else None
        if item.request is None:
            # A fallback has no reward links, so it would seem to earn nothing.
            is_mute = awaits_notice(entry.decision) and experiment.spec.reward_links
            if is_mute or (standing and entry.sample is None):
                return "duplicate"
            return "duplicate" if self._show(experiment, entry) is entry else "recorded"
        is_repeat = standing and standing.shown[:2] == entry.decision.shown[:2] and entry.sample is None
        if standing and is_repeat and experiment.spec.reward.settling_seconds is not None:
            entry = self._entries[standing.id]
        try:
            return self._reward(experiment, entry, item.request, item.caller.name)
        except ConflictError as error:
            self._count(experiment.id, "late" if error.code == "window_closed" else "conflict")
            raise
        except InvalidInputError as error:
            # One that names its experiment is counted where it is answered.
            if item.request.experiment is None:
                self._count(experiment.id, REFUSED)
                self._count(experiment.id, refused_name("feedback", error.code))
            raise

    def write(self, writer: contents.Writer) -> list[int]:
        """Returns the arms that need a refit."""
        decision_log.open_windows(
            self._connection, [row for id, row in self._opened.items() if id not in self._new]
        )
        self._writer.decisions += [self._opened.get(id, row) for id, row in self._new.items()]
        for row in self._opened.values():
            if row.closes_at is not None:
                default = self._locked[row.experiment_id].spec.default_reward or 0.0
                self._writer.windows.append(WindowRow(row.id, row.experiment_id, row.closes_at, default))
        self._matcher.write()
        writer.write(self._connection, self._uses, self._now)
        return self._settler.write()

    def _reward(
        self, experiment: Experiment, entry: Entry, request: FeedbackRequest, by: str | None
    ) -> ReceiptStatus:
        decision, sample, metric = *entry, experiment.spec.reward
        if request.experiment not in (None, experiment.name):
            raise ConflictError(
                "experiment_conflict",
                f"experiment: this decision belongs to {quoted(experiment.name)}; leave the field out",
            )
        new = Event(check_reward(metric.family, request.reward), request.reward_id, request.correct)
        given, time = self._given(experiment, entry, request), request.seconds
        window = window_of(entry, metric, self._now, is_dated=time is not None)
        if window and request.correct:
            window = self._with_default(window, entry, metric.default)
        is_same_arm = sample is None or given[:2] == sample.shown[:2]
        event = admit(metric, window, self._settler.events_of(entry), new, time, self._now, is_same_arm)
        if event is None:
            self._count(experiment.id, "duplicate")
            return "duplicate"
        if not awaits_notice(decision) or (metric.settling_seconds, decision.closes_at) == (None, None):
            entry = self._show(experiment, entry)
        elif decision.closes_at is None:
            entry = self._open(entry, decision._replace(closes_at=NEVER))
        self._settler.add(entry, given, event, *((by, request.reason) if event.correction else ()))
        return "corrected" if event.replaces else "recorded"

    def _with_default(self, window: Window, entry: Entry, present: float | None) -> Window:
        """That which it has got, or is about to get."""
        decision, sample = entry
        if sample or self._now < window.closes_at:
            return window._replace(default=sample and sample.reward)
        row = decision_log.windows_of(self._connection, [decision.id]).get(decision.id)
        return window._replace(default=row.default_reward if row else present)

    def _show(self, experiment: Experiment, entry: Entry) -> Entry:
        """Count a deferred decision, and open its window."""
        if not entry.decision.deferred:
            return entry
        window = experiment.spec.reward.settling_seconds
        if entry.decision.closes_at is not None:
            # A reward is held in it, even if the experiment has lost its default since.
            decision_log.remove_windows(self._connection, [entry.decision.id])
            window = window or 0.0
        row = entry.decision._replace(
            deferred=False,
            closes_at=None if window is None else self._now + window,
            shown_at=None if entry.decision.is_fallback else self._now,
        )
        if row.is_own:
            self._writer.counts.reserved(row, -1)
            self._writer.counts.shown(experiment, row, details_of(row.details), self._name(row.shown))
        elif row.is_fallback:
            self._repeating.shown(row)
        if row.unit:
            self._just_shown[row.unit].append(row)
        return self._open(entry, row)

    def _open(self, entry: Entry, row: DecisionRow) -> Entry:
        self._opened[row.id] = row
        entry = self._entries[row.id] = entry._replace(decision=row)
        return entry

    def _given(self, experiment: Experiment, entry: Entry, request: FeedbackRequest) -> Shown:
        """The arm that the reward is for. A second reward, or a correction, need not name it again."""
        decision, sample = entry
        again = request.correct or experiment.spec.reward_aggregation != "once"
        known = [sample.shown, decision.shown] if sample and again else [decision.shown]
        for shown in known:
            if request.arm is None or request.arm == self._name(shown):
                return shown
        row = experiments.arm_named(self._connection, experiment.id, request.arm or "")
        if row is None and not experiment.spec.open_arms:
            raise unknown_arm("arm", request.arm, [arm.name for arm in experiment.spec.arms])
        if not request.override:
            raise ConflictError(
                "arm_conflict",
                f'arm: {quoted(request.arm)} was not decided; if a person chose it, add "override": true',
            )
        features = self._features(experiment, decision, request.arm or "")
        return Shown(row.id, None, features) if row else Shown(experiment.shared_id, request.arm, features)

    def _features(self, experiment: Experiment, decision: DecisionRow, name: str) -> str | None:
        for candidate in (
            contents.Reader(experiment.id).candidates(self._connection, decision.candidates) or ()
        ):
            if candidate.name == name:
                return candidate.features
        for arm in experiment.spec.arms:
            if arm.name == name and arm.features:
                bundle = contents.bundle(arm.features)
                self._uses.append(contents.Use(experiment.id, bundle.bodies))
                return bundle.digest
        return None

    def _name(self, shown: Shown) -> str:
        if shown.arm is None and shown.arm_id not in self._names:
            ids = {shown.arm_id, *(entry.decision.arm_id for entry in self._entries.values())}
            self._names |= experiments.names_of(self._connection, ids)
        return shown.arm or self._names[shown.arm_id]

    def _experiment_of(self, item: Observation) -> Experiment:
        experiment = self._locked.get(item.row.experiment_id)
        if not experiment or experiment.revision != item.revision:
            raise StaleError()
        return experiment

    def _fall_back(self, item: Observation, fallback: Fallback) -> ReceiptStatus:
        """Its notice, or one of its rewards. Whichever comes first logs it."""
        experiment, row, request = self._experiment_of(item), item.row, item.request
        by_id = ById(row.id, None if request.reward is None else request)
        if first := self._observed.get(row.id):
            if not self._is_same(first.decision, row, fallback):
                raise _id_in_use("decision_id", row.id)
            return self._join(by_id)
        if not claim_length(self._connection, self._locked, experiment.id, item.new_length):
            raise StaleError()
        self._entries[row.id] = Entry(row, None)
        try:
            status = self._join(by_id)
        except GmcpError:
            del self._entries[row.id]
            raise
        self._observed[row.id], self._new[row.id] = Entry(row, None), row
        if item.features:
            self._uses.append(contents.Use(experiment.id, item.features.bodies))
        return status if by_id.request else "recorded"

    def _observe(self, item: Observation) -> ReceiptStatus:
        row, id = item.row, self._experiment_of(item).id
        assert item.request.reward is not None
        if first := self._observed.get(row.id):
            repeats = self._repeats(item, first)
            self._count(id, "duplicate" if repeats else "conflict")
            if repeats:
                return "duplicate"
            raise _id_in_use("observation_id", row.id)
        if not claim_length(self._connection, self._locked, id, item.new_length):
            raise StaleError()
        self._writer.decisions.append(row)
        self._observed[row.id] = self._writer.learn(Entry(row, None), row.shown, item.request.reward)
        if item.features:
            self._uses.append(contents.Use(id, item.features.bodies))
        self._count(id, "observations")
        self._count(id, "recorded")
        return "recorded"

    def _repeats(self, item: Observation, first: Entry) -> bool:
        """Whether `first`, which has the same id, is this very observation."""
        decision, sample = first
        if sample is None or not self._is_same(decision, item.row, item.request):
            return False
        corrections = events.of(self._connection, [decision.id])[decision.id]
        return item.request.reward == (corrections[0].previous if corrections else sample.reward)

    def _is_same(self, first: DecisionRow, row: DecisionRow, given: FeedbackRequest | Fallback) -> bool:
        return (
            (first.mode, first.experiment_id) == ("observed", row.experiment_id)
            and self._name(first.shown) == given.arm
            and (first.unit is None) == (row.unit is None)
            and decision_log.has_covariates(self._connection, first, given.covariates)
        )


def _id_in_use(field: str, id: str) -> ConflictError:
    return ConflictError(
        "decision_conflict", f"{field}: {quoted(id)} was used for something else; send a new id"
    )
