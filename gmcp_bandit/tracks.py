"""All that a `Bandit` measures: what feedback does to each metric and each ratio, and their scorecard."""

from collections.abc import Mapping

from gmcp_bandit.data.samples import Sample
from gmcp_bandit.decisions import Decision
from gmcp_bandit.errors import ConflictError, GmcpError, quoted
from gmcp_bandit.evaluation import lift, reasons
from gmcp_bandit.evaluation.scorecard import (
    Measured,
    Scorecard,
    composites,
    ratio_terms,
    scorecard,
    unpredicted,
)
from gmcp_bandit.evaluation.sums import ONE, Sums
from gmcp_bandit.metric import REWARD_NAME, Metric
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.settling import Event, Window, about_metric, admit, id_by_time, settle
from gmcp_bandit.steering.helm import Helm, origin_of
from gmcp_bandit.track import Track

# A further metric is fitted when it is asked about, or once so many samples wait, which takes room.
_MOST_UNFITTED = 10_000
# Totals that are kept beside further metrics: the decisions that can be compared, how many of them have a
# value, and how many have that which says that nothing happened.
_COMPARED, _VALUED, _BLANK = "compared", "valued", "blank"
_ALWAYS_OPEN = Window()


class Tracks(dict[str, Track]):
    """By metric. The reward comes first."""

    def __init__(self, spec: Spec, growth: float | None, recipe: Recipe) -> None:
        self.reward = self[REWARD_NAME] = Track(spec, growth, recipe)
        for name, metric in spec.measured.items():
            if name != REWARD_NAME:
                self[name] = Track(spec.rewarding(metric), growth, recipe.of_further_metrics)
        self._composites = composites(spec)
        self.ratios = {name: Sums() for name in self._composites}
        self.helm = Helm(recipe)
        # Their models make the decisions, and are fitted before the next.
        self._in_use = {REWARD_NAME, *spec.steering}

    def made(self, spec: Spec, choice: Choice, unit: str | None, time: float) -> None:
        """The reward's totals of decisions serve every metric."""
        self.reward.made(spec, choice, unit, time)
        if spec.metrics and choice.contrast:
            self.reward.totals[_COMPARED] += ONE

    def observe(self, values: Mapping[str, float], sample: Sample, unit: str | None) -> None:
        for name, value in values.items():
            self[name].add(sample._replace(reward=value), unit)
        self._bound_backlogs(values)

    def arm_of(self, decision: Decision, named: str | None, correct: bool) -> str:
        """The arm that a feedback is for. A further value, or a correction, need not name it again."""
        if named is not None:
            return named
        is_kept = correct or len(self) > 1 or self.reward.metric.aggregation != "once"
        return (is_kept and decision._outcome.given) or decision.arm

    def admit(
        self, decision: Decision, arm: str, sent: Mapping[str, Event], time: float | None, now: float
    ) -> dict[str, Event]:
        """By metric, those that are no retries. It changes nothing, so if one is refused, all are."""
        events = {}
        for name, new in sent.items():
            outcome = decision._outcome.of(name)
            try:
                if decision._outcome.further and not (outcome.arm or new.correction):
                    _check_arm(decision, arm)
                if event := _admit(self[name].metric, outcome, arm, new, time, now):
                    events[name] = event
            except GmcpError as error:
                raise (error if name == REWARD_NAME else about_metric(name, error)) from None
        return events

    def take(
        self,
        spec: Spec,
        decision: Decision,
        sample: Sample,
        wait: float,
        events: Mapping[str, Event],
        now: float,
    ) -> None:
        """The admitted `events`, for the `sample`'s arm, so long after the decision."""
        has_further = len(self) > 1
        self._pair(decision, events, -1)
        for name, event in events.items():
            track, outcome = self[name], decision._outcome.of(name)
            total = settle(track.metric, _ALWAYS_OPEN, [*outcome.dated_events(), event], now)
            assert total is not None
            track.learn(outcome, sample._replace(reward=total, wait=wait), decision._unit)
            track.compare(
                spec, _as_measured(decision._choice, name), decision._unit, sample.time, outcome, total
            )
            if has_further and decision._choice.contrast:
                blank = track.metric.default or 0
                track.totals[_VALUED] += ONE * (outcome.reward is None)
                track.totals[_BLANK] += ONE * ((total == blank) - (outcome.reward == blank))
            if decision._choice.foreseen:
                value = decision._choice.value if name == REWARD_NAME else 1.0
                origin = origin_of(decision._unit, sample.time)
                if outcome.reward is not None:
                    self.helm.settled(spec, decision._choice, name, value * outcome.reward, origin, -1)
                self.helm.settled(spec, decision._choice, name, value * total, origin)
            outcome.arm, outcome.reward = sample.arm, total
            outcome.events.append(event)
        self._pair(decision, events, 1)
        if has_further:
            self._move_others(decision, sample._replace(wait=wait))
            self._bound_backlogs(events)

    def scorecard(self, spec: Spec) -> Scorecard:
        made = {name: self.reward.totals[name] for name in lift.OF_DECISIONS}
        measured = {name: Measured(totals) for name, totals in self.ratios.items()}
        for name, track in self.items():
            measured[name] = Measured(Sums(track.totals | made), flaw=self._flaw(track))
        return scorecard(spec, measured)

    def _flaw(self, track: Track) -> reasons.Reason | None:
        """No default stands in here for what is not sent, and the mean of the rest is no metric's mean."""
        valued, compared = track.totals[_VALUED] // ONE, self.reward.totals[_COMPARED] // ONE
        least = 0.5 if track.metric.default is None else 0.9
        if valued < least * compared and track.totals[_BLANK] // ONE < valued / 10:
            return reasons.only_some(track.metric, valued, compared)
        return None

    def _pair(self, decision: Decision, changed: Mapping[str, Event], sign: int) -> None:
        """Add the decision to the composites of the `changed` metrics, or take it out."""
        choice = decision._choice
        for name, composite in self._composites.items():
            if not choice.contrast or changed.keys().isdisjoint(parts := composite.parts):
                continue
            outcomes = {part: decision._outcome.of(part) for part in parts}
            values = [
                outcome.reward * (choice.value if part == REWARD_NAME else 1)
                for part, outcome in outcomes.items()
                if outcome.reward is not None
            ]
            if len(values) == len(parts):
                request, surplus = f"{decision._sample.time:f}", not all(o.number for o in outcomes.values())
                terms = ratio_terms(
                    choice.contrast,
                    choice.mode,
                    *composite.fraction(values),
                    decision._unit,
                    request,
                    surplus,
                )
                self.ratios[name].add(terms, sign)

    def _move_others(self, decision: Decision, sample: Sample) -> None:
        """An override is a fact of the decision, so all its samples name one arm."""
        for name, track in self.items():
            outcome = decision._outcome.of(name)
            if outcome.reward is not None and outcome.arm != sample.arm:
                track.learn(outcome, sample._replace(reward=outcome.reward), decision._unit)
                outcome.arm = sample.arm

    def _bound_backlogs(self, changed: Mapping[str, object]) -> None:
        for name in changed:
            schedule = self[name].schedule
            if name not in self._in_use and schedule.clock - schedule.fitted_clock >= _MOST_UNFITTED:
                schedule.catch_up()


def _check_arm(decision: Decision, arm: str) -> None:
    if (given := decision._outcome.given) not in ("", decision.arm, arm):
        message = (
            f"override_arm: earlier feedback says that {quoted(given)} was given; if not, add correct=True"
        )
        raise ConflictError("arm_conflict", message)


def _admit(
    metric: Metric, outcome: Outcome, arm: str, new: Event, time: float | None, now: float
) -> Event | None:
    if time is not None and metric.aggregation != "once" and not (new.reward_id or new.correction):
        new = new._replace(reward_id=id_by_time(new.reward, time))
    return admit(metric, _ALWAYS_OPEN, outcome.dated_events(), new, time, now, outcome.arm in ("", arm))


def _as_measured(choice: Choice, metric: str) -> Choice:
    if metric == REWARD_NAME or not choice.contrast:
        return choice
    return choice._replace(value=1.0, contrast=unpredicted(choice.contrast))
