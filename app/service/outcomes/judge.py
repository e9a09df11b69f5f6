"""Whether the values of one feedback are new, retries or refused, and which arm they are for."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.context import check_reason
from app.service.outcomes.settler import Settler
from app.service.outcomes.windows import window_of
from app.service.requests import FeedbackRequest
from app.store.log import contents
from app.store.log.rows import DecisionRow, Entry, Shown
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import ConflictError, GmcpError, quoted
from gmcp_bandit.metric import REWARD
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.settling import Event, Window, about_metric, admit


class Value(NamedTuple):
    """One metric's part of a feedback, and the decision that it is for."""

    view: Experiment
    decision_id: str
    amount: float
    reward_id: str | None


class Verdict(NamedTuple):
    value: Value
    given: Shown
    # None for a retry.
    event: Event | None


class Judge:
    """For one transaction. It changes no outcome."""

    def __init__(self, connection: Connection, settler: Settler, now: float) -> None:
        self._connection, self._settler, self._now = connection, settler, now
        self._names: dict[int, str] = {}
        # The features of the arms that overrides have brought.
        self.uses: list[contents.Use] = []

    def on(self, experiment: Experiment, values: Sequence[Value], request: FeedbackRequest) -> list[Verdict]:
        """If one is refused, all are."""
        verdicts, arms = [], dict[str, Shown]()
        if request.correct:
            check_reason(experiment, request.reason, "a correction")
        for value in values:
            entry = self._settler.entry(value.decision_id, value.view)
            try:
                if value.decision_id not in arms:
                    arms[value.decision_id] = self._given(experiment, entry, request)
                given = arms[value.decision_id]
                verdicts.append(Verdict(value, given, self._event(value, entry, given, request)))
            except GmcpError as error:
                is_unmatched = error.code == "window_closed" and request.is_by_unit
                if isinstance(error, ConflictError) and not is_unmatched:
                    self._settler.counts.count(
                        value.view, "late" if error.code == "window_closed" else "conflict"
                    )
                raise (
                    error if value.view.metric == REWARD else about_metric(value.view.metric_name, error)
                ) from None
        return verdicts

    def name(self, shown: Shown) -> str:
        if shown.arm is None and shown.arm_id not in self._names:
            ids = {shown.arm_id, *(entry.decision.arm_id for entry in self._settler.entries.values())}
            self._names |= experiments.names_of(self._connection, ids)
        return shown.arm or self._names[shown.arm_id]

    def _event(self, value: Value, entry: Entry, given: Shown, request: FeedbackRequest) -> Event | None:
        view, time, metric = value.view, request.seconds, value.view.spec.reward
        window = window_of(entry, metric, self._now, is_dated=time is not None)
        if window and request.correct:
            window = self._with_default(window, view, entry)
        is_same_arm = entry.sample is None or given[:2] == entry.sample.shown[:2]
        new = Event(value.amount, value.reward_id, request.correct)
        return admit(metric, window, self._settler.events_of(view, entry), new, time, self._now, is_same_arm)

    def _with_default(self, window: Window, view: Experiment, entry: Entry) -> Window:
        """That which it has got, or is about to get."""
        decision, sample = entry
        if sample or self._now < window.closes_at:
            return window._replace(default=sample and sample.reward)
        if row := self._settler.window(decision.id, view):
            return window._replace(default=row.default_reward)
        return window._replace(default=view.spec.default_reward if view.metric == REWARD else None)

    def _given(self, experiment: Experiment, entry: Entry, request: FeedbackRequest) -> Shown:
        """The arm that the values are for. A further one, or a correction, need not name it again."""
        decided, so_far, spec = entry.decision.shown, self._settler.given(entry.decision.id), experiment.spec
        again = request.correct or spec.reward_aggregation != "once" or spec.metrics
        known = [so_far, decided] if again else [decided]
        given = next(
            (shown for shown in known if request.arm is None or request.arm == self.name(shown)), None
        )
        given = given or self._override(experiment, entry.decision, request)
        if entry.sample is None and not request.correct and so_far[:2] not in (decided[:2], given[:2]):
            raise ConflictError(
                "arm_conflict",
                f'arm: earlier feedback named {quoted(self.name(so_far))}; else add "correct": true',
            )
        return given

    def _override(self, experiment: Experiment, decision: DecisionRow, request: FeedbackRequest) -> Shown:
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
                self.uses.append(contents.Use(experiment.id, bundle.bodies))
                return bundle.digest
        return None
