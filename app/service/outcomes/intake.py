"""Judges the feedback that an insert cannot: what it is for, and whether it is new, a retry or refused.

It holds the experiment's lock while it looks at a decision, as the closing of windows and erasure do. So
whichever comes first settles it, and the others see that.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from sqlalchemy import Connection

from app.service.admission import StaleError, claim_length
from app.service.context import unknown_decision
from app.service.counts import REFUSED, refused_name
from app.service.covariate_checks import Reviewer
from app.service.outcomes.attribution import Matcher, UnitReward
from app.service.outcomes.fallbacks import NEVER, Repeats, awaits_notice, is_past_window
from app.service.outcomes.judge import Judge, Value, Verdict
from app.service.outcomes.links import Link, unknown_link
from app.service.outcomes.overtaking import ById, held_by_id, held_by_unit
from app.service.outcomes.settler import Settler
from app.service.replies import Receipt, ReceiptStatus
from app.service.requests import Fallback, FeedbackRequest
from app.store.local import overtaking
from app.store.log import contents, decision_log, tombstones
from app.store.log.rows import DecisionRow, Entry, WindowRow, details_of
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, quoted
from gmcp_bandit.limits import MAX_NAME_LENGTH
from gmcp_bandit.metric import REWARD


class Observation(NamedTuple):
    """An arm that was chosen elsewhere, or as a fallback."""

    request: FeedbackRequest
    row: DecisionRow
    new_length: int | None
    features: contents.Bundle | None
    revision: int


class Queue(NamedTuple):
    """Asks only that the experiment's waiting events be settled."""

    experiment_id: int


Item: TypeAlias = ById | Link | UnitReward | Observation | Queue


class Intake:
    """One transaction's view of the decisions that its items name."""

    def __init__(self, connection: Connection, items: Sequence[Item], now: float, reviewer: Reviewer) -> None:
        observations = [item for item in items if isinstance(item, Observation)]
        ids = [item.decision_id for item in items if isinstance(item, ById | Link)]
        self._connection, self._now, self._reviewer = connection, now, reviewer
        named = {o.row.experiment_id for o in observations} | {
            item.experiment_id for item in items if isinstance(item, UnitReward | Queue)
        }
        named |= {item.awaited_by for item in items if isinstance(item, ById) and item.awaited_by}
        self._locked = experiments.lock_owners(connection, ids, named)
        self._settler = Settler(connection, self._locked, now)
        self._entries, self._views = self._settler.entries, self._settler.views
        self._judge = Judge(connection, self._settler, now)
        self._matcher = Matcher(
            connection, self._settler, [i for i in items if isinstance(i, UnitReward)], now
        )
        fallbacks = [o.row for o in observations if o.request.fallback]
        own_ids = [o.row.id for o in observations if o.request.observation_id or o.request.fallback]
        self._settler.read([*ids, *own_ids, *(row.id for row in self._matcher.rows())])
        self._repeating = Repeats(
            connection, self._locked, [*fallbacks, *(entry.decision for entry in self._entries.values())]
        )
        self._settler.expect(o.row for o in observations)
        self._settler.catch_up(self._repeating.ids())
        self._observed = decision_log.entries(connection, own_ids, hidden_too=True)
        # The decisions whose window was opened; and the fallbacks that are not in the log yet.
        self._opened: dict[str, DecisionRow] = {}
        self._new: dict[str, DecisionRow] = {}
        self._just_shown = defaultdict[str, list[DecisionRow]](list)
        self._uses, self._counts = self._judge.uses, self._settler.counts
        self._held: list[overtaking.Held] = []
        # Of the last value that was taken by unit, even if it is unmatched.
        self.was_retry = False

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
        counts = self._counts if status == "recorded" else None
        warnings = self._reviewer.review(
            self._connection, self._locked[row.experiment_id], item.request.covariates, row.id, counts
        )
        return {"status": status, "warnings": warnings} if warnings else {"status": status}

    def destination(self, item: UnitReward) -> str | None:
        """The decision that a reward with one value would go to."""
        view = self._views[item.experiment_id].get(item.metric_names[0])
        return self._matcher.match(item, view, self._just_shown)[0] if view else None

    def _join_by_unit(self, item: UnitReward) -> Receipt:
        """Each value has its own metric's window, and one may be unmatched while another counts."""
        if (experiment := self._locked.get(item.experiment_id)) is None:
            raise StaleError()
        values, at, first_seen = list[Value](), item.earned_at(self._now), list[Value]()
        for name, amount in self._values(experiment, item.request).items():
            view = self._views[experiment.id][name]
            id, self.was_retry = self._matcher.match(item, view, self._just_shown)
            row = id and self._entries[id].decision
            if not id or not row or (row.is_fallback and is_past_window(row, view.spec, at)):
                self._counts.count(view, "duplicate" if self.was_retry else "unmatched")
                id = ""
            # Where rewards combine, two equal ones at different times are two.
            is_once = view.spec.reward_aggregation == "once"
            value = Value(view, id, amount, item.request.reward_id if is_once else item.id_of(name))
            values += [value] * bool(id)
            first_seen += [value] * bool(experiment.has_clients and not self.was_retry)
        verdicts = []
        try:
            verdicts = self._take(experiment, values, item.request, None)
        except InvalidInputError:
            first_seen = []
            raise
        except ConflictError as error:
            if error.code != "window_closed":
                raise
            # Only a retry is matched with a closed window. Its first attempt came under another aggregation.
            for value in values:
                self._counts.count(value.view, "duplicate")
            values = []
        finally:
            # One that an earlier decision refuses may yet be for a later one.
            taken = [verdict.value for verdict in verdicts if verdict.event]
            self._held += filter(None, (held_by_unit(item, each, each in taken, at) for each in first_seen))
        if not values:
            return {"status": "unmatched"}
        for (view, id, *_), _, event in verdicts:
            if event:
                self._counts.count(view, "by_unit")
                self._counts.count(view, "contested", self._matcher.is_contested(item, view, id))
        return {"status": _status(verdicts), "decision_id": values[0].decision_id}

    def _follow(self, link: Link) -> ReceiptStatus:
        """A link ends with its decision's window, even where that has no default and takes late feedback."""
        entry = self._entries.get(link.decision_id)
        experiment = entry and self._locked.get(entry.decision.experiment_id)
        if not (entry and experiment and entry.decision.created_at == link.decided_at):
            raise unknown_link()
        window = experiment.spec.reward_window_seconds
        is_over = window and not entry.decision.deferred and self._now > entry.decision.opened_at + window
        if experiment.spec.default_reward is None and is_over:
            self._counts.count(experiment, "late")
            raise ConflictError("window_closed", "path: this link has ended with its decision's window")
        request = FeedbackRequest.model_construct(
            reward=link.reward, reward_id=f"link:{link.name}"[:MAX_NAME_LENGTH]
        )
        return self._join(ById(link.decision_id, request))

    def _join(self, item: ById) -> ReceiptStatus:
        entry = self._entries.get(item.decision_id)
        if entry is None and item.awaited_by in self._locked:
            return self._hold(item, self._locked[item.awaited_by])
        experiment = entry and self._locked.get(entry.decision.experiment_id)
        if not (entry and experiment and item.caller.sees(experiment.name)):
            raise unknown_decision(item.decision_id)
        standing, request = self._standing(entry.decision), item.request
        if request is None:
            # A fallback has no reward links, so it would seem to earn nothing.
            is_mute = awaits_notice(entry.decision) and experiment.spec.reward_links
            if is_mute or standing or not entry.decision.deferred:
                return "duplicate"
            self._show(experiment, entry.decision, item.heard_at)
            return "recorded"
        if request.experiment not in (None, experiment.name):
            self._counts.count(experiment, "conflict")
            raise ConflictError(
                "experiment_conflict",
                f"experiment: this decision belongs to {quoted(experiment.name)}; leave the field out",
            )
        is_repeat, values = standing and standing.shown[:2] == entry.decision.shown[:2], []
        try:
            for name, amount in self._values(experiment, request).items():
                view = self._views[experiment.id][name]
                goes_on = is_repeat and view.spec.reward.settling_seconds is not None
                id = standing.id if standing and goes_on else item.decision_id
                values.append(Value(view, id, amount, request.reward_id))
            return _status(self._take(experiment, values, request, item.caller.name))
        except InvalidInputError as error:
            # One that names its experiment is counted where it is answered.
            if request.experiment is None:
                self._counts.add(experiment.id, REFUSED)
                self._counts.add(experiment.id, refused_name("feedback", error.code))
            raise

    def _hold(self, item: ById, experiment: Experiment) -> ReceiptStatus:
        """Until a client uploads its decision."""
        is_erased = tombstones.find(self._connection, experiment.id, "decision", [item.decision_id])
        if is_erased or not (experiment.has_clients and item.caller.sees(experiment.name)):
            raise unknown_decision(item.decision_id)
        if item.request:
            self._values(experiment, item.request)
        self._held.append(held_by_id(item, experiment.id, self._now))
        return "waiting"

    def _standing(self, row: DecisionRow) -> DecisionRow | None:
        """What a fallback repeats, unless it has had feedback of its own."""
        if not awaits_notice(row) or self._settler.sample(row.id):
            return None
        return self._repeating.standing(row)

    def _values(self, experiment: Experiment, request: FeedbackRequest) -> dict[str, float]:
        return experiment.spec.check_values(request.reward, request.metrics)

    def write(self, writer: contents.Writer) -> list[int]:
        """Returns the arms that need a refit."""
        decision_log.open_windows(
            self._connection, [row for id, row in self._opened.items() if id not in self._new]
        )
        reward = self._settler.writer
        reward.decisions += [self._opened.get(id, row) for id, row in self._new.items()]
        for row in self._opened.values():
            if row.closes_at is not None:
                default = self._locked[row.experiment_id].spec.default_reward or 0.0
                reward.windows.append(WindowRow(row.id, row.experiment_id, row.closes_at, default))
        for row in (*self._opened.values(), *self._new.values()):
            self._counts.changed(self._locked[row.experiment_id], [row.id])
        self._matcher.write()
        overtaking.add(self._connection, self._held)
        writer.write(self._connection, self._uses, self._now)
        return self._settler.write()

    def _take(
        self, experiment: Experiment, values: Sequence[Value], request: FeedbackRequest, by: str | None
    ) -> list[Verdict]:
        verdicts = self._judge.on(experiment, values, request)
        for (view, id, *_), given, event in verdicts:
            if event is None:
                self._counts.count(view, "duplicate")
                continue
            if self._entries[id].decision.deferred:
                self._show_or_wait(experiment, view, id)
            correction = (by, request.reason) if event.correction else ()
            self._settler.add(view, self._settler.entry(id, view), given, event, *correction)
        return verdicts

    def _show_or_wait(self, experiment: Experiment, view: Experiment, id: str) -> None:
        """Feedback shows a deferred decision. Where there is a default, a fallback waits for its notice."""
        entries = {own.metric: self._settler.entry(id, own) for own in self._views[experiment.id].values()}
        has_default = any(metric.settling_seconds for metric in experiment.spec.measured.values())
        is_held, row = any(entry.decision.closes_at for entry in entries.values()), entries[REWARD].decision
        if not (awaits_notice(row) and (has_default or is_held)):
            self._show(experiment, row)
        elif view.spec.reward.settling_seconds and entries[view.metric].decision.closes_at is None:
            self._open(view, row, NEVER)

    def _show(self, experiment: Experiment, row: DecisionRow, at: float | None = None) -> None:
        """Count a deferred decision, and open its windows: now, or `at` the time that a client says."""
        at = self._now if at is None else max(at, row.created_at)
        earlier = [(view, self._settler.entry(row.id, view)) for view in self._views[experiment.id].values()]
        row = row._replace(deferred=False, shown_at=None if row.is_fallback else at)
        self._change(row)
        for view, (was, sample) in earlier:
            seconds = view.spec.reward.settling_seconds
            if was.closes_at is not None:
                # A value is held in it, even if the metric has lost its default since.
                decision_log.remove_windows(self._connection, [row.id], view.metric)
                self._open(view, row, at + (seconds or 0.0))
            elif seconds is not None and sample is None and row.created_at >= view.since:
                self._open(view, row, at + seconds)
        row = self._entries[row.id].decision
        if row.is_own:
            self._counts.reserved(row, -1)
            self._counts.shown(experiment, row, details_of(row.details), self._judge.name(row.shown))
        elif row.is_fallback:
            self._repeating.shown(row)
        if row.unit:
            self._just_shown[row.unit].append(row)

    def _open(self, view: Experiment, row: DecisionRow, closes_at: float) -> None:
        if view.metric == REWARD:
            self._change(row._replace(closes_at=closes_at))
        else:
            self._settler.open_window(row.id, view, closes_at)

    def _change(self, row: DecisionRow) -> None:
        self._opened[row.id] = row
        self._entries[row.id] = self._entries[row.id]._replace(decision=row)

    def _experiment_of(self, item: Observation) -> Experiment:
        experiment = self._locked.get(item.row.experiment_id)
        if not experiment or experiment.revision != item.revision:
            raise StaleError()
        return experiment

    def _fall_back(self, item: Observation, fallback: Fallback) -> ReceiptStatus:
        """Its notice, or one of its rewards. Whichever comes first logs it."""
        experiment, row, request = self._experiment_of(item), item.row, item.request
        by_id = ById(row.id, request if request.has_values else None)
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
        row, experiment = item.row, self._experiment_of(item)
        values = self._values(experiment, item.request)
        if first := self._observed.get(row.id):
            repeats = self._repeats(item, first, values)
            for name in values:
                self._counts.count(self._views[experiment.id][name], "duplicate" if repeats else "conflict")
            if repeats:
                return "duplicate"
            raise _id_in_use("observation_id", row.id)
        if not claim_length(self._connection, self._locked, experiment.id, item.new_length):
            raise StaleError()
        self._settler.observe(row, values)
        self._observed[row.id] = self._entries[row.id]
        if item.features:
            self._uses.append(contents.Use(experiment.id, item.features.bodies))
        return "recorded"

    def _repeats(self, item: Observation, first: Entry, values: Mapping[str, float]) -> bool:
        """Whether `first`, which has the same id, is this very observation."""
        row = first.decision
        if row.id not in self._entries or not self._is_same(row, item.row, item.request):
            return False
        views = self._views[row.experiment_id]
        return all(self._settler.first_value(row.id, views[name]) == value for name, value in values.items())

    def _is_same(self, first: DecisionRow, row: DecisionRow, given: FeedbackRequest | Fallback) -> bool:
        return (
            (first.mode, first.experiment_id) == ("observed", row.experiment_id)
            and self._judge.name(first.shown) == given.arm
            and (first.unit is None) == (row.unit is None)
            and decision_log.has_covariates(self._connection, first, given.covariates)
        )


def _status(verdicts: Sequence[Verdict]) -> ReceiptStatus:
    taken = [verdict.event for verdict in verdicts if verdict.event]
    return "corrected" if any(event.replaces for event in taken) else "recorded" if taken else "duplicate"


def _id_in_use(field: str, id: str) -> ConflictError:
    return ConflictError(
        "decision_conflict", f"{field}: {quoted(id)} was used for something else; send a new id"
    )
