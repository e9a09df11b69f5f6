"""The running totals that decisions and rewards add to, in the transaction that writes them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from sqlalchemy import Connection

from app.service.experiments.catalog import Served
from app.service.outcomes.ledgers import Ledgers
from app.service.steering import watching
from app.store.log import journal
from app.store.log.rows import DecisionRow, Details, Entry, SampleRow, details_of
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, open_arms, sums, tallies, usage, warnings
from gmcp_bandit.evaluation import arm_means, lift, scorecard
from gmcp_bandit.evaluation.scorecard import Composite
from gmcp_bandit.evaluation.sums import ONE, Sums, fixed
from gmcp_bandit.metric import REWARD
from gmcp_bandit.policy.baseline import Contrast

MODES = ("random", "screened", "whole", "holdout")
OUTCOMES = (
    "recorded",
    "duplicate",
    "late",
    "conflict",
    "defaulted",
    "overridden",
    "overdue",
    "corrected",
    "unmatched",
)
# With a warning's code after it.
WARNED = "warned:"
# The requests for a decision that were answered, repeats among them; and all requests that were refused.
ANSWERED, REFUSED = "answered", "refused"
# The requests that were decided for a public key.
PUBLIC = "public"
# It moves with every count of a further metric.
MEASURED = "measured"
# How many decisions were made before a further metric was added.
DECIDED_BEFORE = "decided_before"
# Among a further metric's sums for an open arm, how many samples that has.
OPEN_SAMPLES = "samples"


def own_name(view: Experiment, name: str) -> str:
    """Of a count that each metric has for itself."""
    return name if view.metric == REWARD else f"{name}@{view.metric}"


def refused_name(route: str, code: str) -> str:
    return f"{REFUSED}:{route}:{code}"


def paced_names(arm_id: int) -> tuple[str, str]:
    """Under a bounded arm's present bounds: the bandit's decisions while it ran, and those that gave it."""
    return f"paced:{arm_id}", f"paced_to:{arm_id}"


class Counts:
    def __init__(self) -> None:
        self._tallies, self._open = tallies.changes(), open_arms.Increments()
        self._times: dict[tallies.Key, float] = {}
        self._sums: defaultdict[sums.Key, Sums] = defaultdict(Sums)
        # What corrections change in the lift: by experiment, metric, the metric that numbers it, and number.
        self._amended = defaultdict[tuple[int, int, int], dict[int, Sums]](dict)
        self._warnings = defaultdict[warnings.Key, list[str]](list)
        self._changed: list[journal.Noted] = []

    def changed(self, experiment: Experiment, ids: Iterable[str]) -> None:
        """An export would now say something else of these decisions."""
        self._changed += journal.noted(experiment, ids)

    def add(self, experiment_id: int, name: str, amount: float = 1) -> None:
        self._tallies[experiment_id, 0, name] += amount

    def count(self, view: Experiment, name: str, amount: float = 1, arm_id: int = 0) -> None:
        """For the view's metric."""
        self._tallies[view.id, arm_id, own_name(view, name)] += amount
        if view.metric != REWARD:
            self._tallies[view.id, 0, MEASURED] += 1

    def heard(self, view: Experiment, row: DecisionRow, now: float) -> None:
        """A reward has come for one of the policy's decisions."""
        self.count(view, "timed_rewards")
        self.count(view, "reward_seconds", now - row.opened_at)
        self._times[view.id, 0, own_name(view, "heard_at")] = now

    def warned(self, experiment_id: int, code: str, covariate: str | None, decision_id: str) -> None:
        self.add(experiment_id, WARNED + code)
        if covariate is not None:
            self._warnings[warnings.Key(experiment_id, code, covariate)].append(decision_id)

    def paced(self, served: Served, arms: Sequence[str]) -> None:
        for name in served.pacer.names:
            of_all, own = paced_names(served.arms.ids[name])
            self.add(served.experiment.id, of_all, len(arms))
            self.add(served.experiment.id, own, name in arms)

    def reserved(self, row: DecisionRow, count: int = 1) -> None:
        """If a policy of ours decided it, it takes from the stock without being counted as shown."""
        if usage.keys_of(row):
            self._tallies[row.experiment_id, row.arm_id, usage.RESERVED[row.mode == "holdout"]] += count
            if row.arm is not None:
                self._open.add(row.experiment_id, row.arm, open_arms.Totals(given=count))

    def unlogged(self, row: DecisionRow, count: int = 1) -> None:
        """What an imported row took stays taken without the row, until its load is replaced."""
        if keys := row.imported and usage.keys_of(row):
            self._tallies[row.experiment_id, row.arm_id, usage.RESERVED[row.mode == "holdout"]] -= count
            for key in keys:
                self._tallies[row.experiment_id, key, usage.UNLOGGED] += count

    def made(self, experiment: Experiment, row: DecisionRow, details: Details) -> None:
        """Only an upload, which holds the lock, can bring one of a comparison that has ended."""
        if row.deferred:
            self.reserved(row)
        for name, amount in lift.made(details.contrast, row.unit).items() if details.contrast else ():
            if _is_compared(experiment, details):
                self.add(row.experiment_id, name, amount)
            if key := _ended(experiment, details, sums.DECISIONS):
                self._sums[key].add({name: fixed(amount)})

    def shown(self, experiment: Experiment, row: DecisionRow, details: Details, arm: str) -> None:
        self._tallies[row.experiment_id, row.arm_id, row.mode] += 1
        if row.arm is not None:
            self._open.add(row.experiment_id, row.arm, open_arms.Totals(decisions=1, given=1))
        if details.shadow_arm is not None and _is_compared(experiment, details):
            self.add(row.experiment_id, lift.SHADOWED)
            self.add(row.experiment_id, lift.AGREED, details.shadow_arm == arm)
        if details.foreseen:
            for name, amount in watching.made(experiment, row, details).items():
                self.add(row.experiment_id, name, amount)

    def learned(
        self, experiment: Experiment, entry: Entry, sign: int = 1, ledgers: Ledgers | None = None
    ) -> dict[str, int]:
        """Count a settled reward, or with a `sign` of −1 take it back. The experiment is locked.

        Returns its terms of the present lift. A new sample comes with the `ledgers` that it was entered in.
        """
        decision, sample = entry
        assert sample is not None
        id, metric, own = experiment.id, experiment.metric, sign * _is_policys(entry)
        if own:
            amounts = arm_means.terms(sample.reward * decision.value, decision.unit, decision.value)
            for arm in {"", sample.arm or ""}:
                self._sums[sums.Key(id, arm, sample.arm_id, metric)].add(amounts, sign)
            self.count(experiment, "rewards", sign, sample.arm_id)
            self.count(experiment, "zero_rewards", sign * (not sample.reward))
        if sample.arm is not None:
            self.add_samples(experiment, sample.arm, sign, own)
        details = details_of(decision.details)
        if details.foreseen:
            watched = watching.settled(experiment, decision, details, sample.reward * decision.value)
            self._sums[sums.watched(id)].add(watched, sign)
        return self._compare(experiment, details, _lift_terms(experiment, entry, details, ledgers), sign)

    def corrected(self, experiment: Experiment, before: Entry, after: Entry) -> None:
        assert before.sample
        for sign, entry in ((-1, before), (1, after)):
            self._amend(experiment, before.sample, self.learned(experiment, entry, sign), sign)
        # So that a counter of rewards need never fall.
        withdrawn = _is_policys(before) and not _is_policys(after)
        self.count(experiment, "withdrawn_rewards", withdrawn, before.sample.arm_id)

    def paired(
        self, ratio: Experiment, of: Composite, before: Sequence[Entry], after: Sequence[Entry]
    ) -> None:
        """The entries of a ratio's or the goal's parts have changed. It counts once all are final."""
        details = details_of(after[0].decision.details)
        old, new = _ratio_terms(ratio, of, before, details), _ratio_terms(ratio, of, after, details)
        change = self._compare(ratio, details, Sums(new).add(old, -1), 1)
        if old:
            later = max((e.sample for e in before if e.sample), key=lambda sample: sample.learned_at or 0)
            self._amend(ratio, later, change, 1)

    def add_samples(self, view: Experiment, open_arm: str, count: int, rewards: int = 0) -> None:
        if view.metric == REWARD:
            self._open.add(view.id, open_arm, open_arms.Totals(0, count, rewards))
        else:
            self._sums[sums.Key(view.id, open_arm, view.shared_id, view.metric)].add(
                {OPEN_SAMPLES: ONE}, count
            )
            # An arm's sums are forgotten with its counts, so it needs some.
            self._open.add(view.id, open_arm, open_arms.Totals())

    def erased(self, entry: Entry) -> None:
        """The totals of rewards stand: they hold nothing of any one person."""
        decision, sample = entry
        id = decision.experiment_id
        self.unlogged(decision)
        if decision.is_own and not decision.deferred:
            self._tallies[id, decision.arm_id, "erased"] += 1
            self.add(id, "erased_unanswered", sample is None)
            if decision.arm is not None:
                self._open.add(id, decision.arm, open_arms.Totals(decisions=-1))

    def write(self, connection: Connection, now: float) -> None:
        journal.add(connection, self._changed)
        self._open.write(connection, now)
        tallies.add(connection, self._tallies)
        tallies.put(connection, self._times)
        warnings.add(connection, self._warnings, now)
        sums.add(connection, self._sums)
        for (id, metric, numbered_by), changes in self._amended.items():
            history_points.amend_lift(connection, id, changes, metric, numbered_by)
        for pending in (self._tallies, self._times, self._warnings, self._sums, self._amended, self._changed):
            pending.clear()

    def _compare(
        self, view: Experiment, details: Details, terms: dict[str, int], sign: int
    ) -> dict[str, int]:
        """Add them to their decision's comparison. Returns them if that is the present one."""
        if terms and (key := _ended(view, details, view.metric)):
            self._sums[key].add(terms, sign)
        if not (terms and _is_compared(view, details)):
            return {}
        self._sums[sums.Key(view.id, metric=view.metric)].add(terms, sign)
        return terms

    def _amend(self, view: Experiment, sample: SampleRow, terms: Mapping[str, int], sign: int) -> None:
        if terms and sample.number:
            self._amended[view.id, view.metric, sample.metric].setdefault(sample.number, Sums()).add(
                terms, sign
            )


def _is_policys(entry: Entry) -> bool:
    return entry.decision.is_own and not entry.is_overridden


def _is_compared(experiment: Experiment, details: Details) -> bool:
    return (details.comparison or 0) == experiment.comparison


def _ended(view: Experiment, details: Details, metric: int) -> sums.Key | None:
    """Where the totals of the decision's comparison are kept, if that has ended."""
    is_running = _is_compared(view, details) and not view.spec.concluded
    return None if is_running else sums.ended(view.id, details.comparison or 0, metric)


def _contrast(view: Experiment, decision: DecisionRow, details: Details) -> Contrast | None:
    """If the view's metric compares the decision."""
    if not (details.contrast and decision.created_at >= view.since):
        return None
    return details.contrast if view.metric == REWARD else scorecard.unpredicted(details.contrast)


def _ratio_terms(
    ratio: Experiment, of: Composite, entries: Sequence[Entry], details: Details
) -> dict[str, int]:
    decision = entries[0].decision
    final = [(own.value, sample) for own, sample in entries if sample and sample.number]
    if len(final) < len(entries) or not (contrast := _contrast(ratio, decision, details)):
        return {}
    parts = of.fraction([value * sample.reward for value, sample in final])
    surplus = any(sample.surplus for _, sample in final)
    # The slots of a request share their time.
    request = repr(decision.created_at) if contrast.slots > 1 else decision.id
    return scorecard.ratio_terms(contrast, decision.mode, *parts, decision.unit, request, surplus)


def _lift_terms(
    experiment: Experiment, entry: Entry, details: Details, ledgers: Ledgers | None
) -> dict[str, int]:
    """An override counts for the rule whose advice was not taken: the overriding is part of its effect."""
    decision, sample = entry
    if not (sample and (contrast := _contrast(experiment, decision, details))):
        return {}
    unit, surplus, arrival = decision.unit, bool(sample.surplus), None
    if unit and ledgers and sample.number and not surplus:
        ledger, is_opening = ledgers[experiment.id], ledgers.is_opening(decision)
        against = lift.against_of(experiment.spec) if _is_compared(experiment, details) else contrast.against
        arrival = lift.Arrival(ledger, sample.number, is_opening, against, details.comparison or 0)
    was_made = details.comparison is not None
    return lift.settled(
        contrast, decision.mode, sample.reward, decision.value, unit, surplus, arrival, was_made
    )
