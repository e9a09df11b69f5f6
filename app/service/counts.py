"""The running totals that decisions and rewards add to, in the transaction that writes them."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from app.service.experiments.catalog import Served
from app.service.outcomes.ledgers import Ledgers
from app.store.log.rows import DecisionRow, Details, Entry, details_of
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, open_arms, sums, tallies, usage, warnings
from gmcp_bandit.evaluation import arm_means, lift
from gmcp_bandit.evaluation.sums import Sums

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
        # By experiment and sample's number, what corrections change in the lift.
        self._amended = defaultdict[int, dict[int, Sums]](dict)
        self._warnings = defaultdict[warnings.Key, list[str]](list)

    def add(self, experiment_id: int, name: str, amount: float = 1) -> None:
        self._tallies[experiment_id, 0, name] += amount

    def heard(self, row: DecisionRow, now: float) -> None:
        """A reward has come for one of the policy's decisions."""
        self.add(row.experiment_id, "timed_rewards")
        self.add(row.experiment_id, "reward_seconds", now - row.opened_at)
        self._times[row.experiment_id, 0, "heard_at"] = now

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

    def made(self, row: DecisionRow, details: Details) -> None:
        if row.deferred:
            self.reserved(row)
        for name, amount in lift.made(details.contrast, row.unit).items() if details.contrast else ():
            self.add(row.experiment_id, name, amount)

    def shown(self, experiment: Experiment, row: DecisionRow, details: Details, arm: str) -> None:
        self._tallies[row.experiment_id, row.arm_id, row.mode] += 1
        if row.arm is not None:
            self._open.add(row.experiment_id, row.arm, open_arms.Totals(decisions=1, given=1))
        if details.shadow_arm is not None and _is_compared(experiment, details):
            self.add(row.experiment_id, lift.SHADOWED)
            self.add(row.experiment_id, lift.AGREED, details.shadow_arm == arm)

    def learned(
        self, experiment: Experiment, entry: Entry, sign: int = 1, ledgers: Ledgers | None = None
    ) -> dict[str, int]:
        """Count a settled reward, or with a `sign` of −1 take it back. The experiment is locked.

        Returns its terms of the lift. A new sample comes with the `ledgers` that it was entered in.
        """
        decision, sample = entry
        assert sample is not None
        id, own = experiment.id, sign * _is_policys(entry)
        if own:
            amounts = arm_means.terms(sample.reward * decision.value, decision.unit, decision.value)
            for arm in {"", sample.arm or ""}:
                self._sums[sums.Key(id, arm, sample.arm_id)].add(amounts, sign)
            self._tallies[id, sample.arm_id, "rewards"] += sign
            self.add(id, "zero_rewards", sign * (not sample.reward))
        if sample.arm is not None:
            self._open.add(id, sample.arm, open_arms.Totals(0, sign, own))
        if terms := _lift_terms(experiment, entry, ledgers):
            self._sums[sums.Key(id)].add(terms, sign)
        return terms

    def corrected(self, experiment: Experiment, before: Entry, after: Entry) -> None:
        assert before.sample and before.sample.number
        for sign, entry in ((-1, before), (1, after)):
            if terms := self.learned(experiment, entry, sign):
                self._amended[experiment.id].setdefault(before.sample.number, Sums()).add(terms, sign)
        # So that a counter of rewards need never fall.
        withdrawn = _is_policys(before) and not _is_policys(after)
        self._tallies[experiment.id, before.sample.arm_id, "withdrawn_rewards"] += withdrawn

    def add_samples(self, experiment_id: int, open_arm: str, count: int) -> None:
        self._open.add(experiment_id, open_arm, open_arms.Totals(samples=count))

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
        if sample and sample.number is not None and sample.arm is not None:
            self._open.add(id, sample.arm, open_arms.Totals(samples=-1))

    def write(self, connection: Connection, now: float) -> None:
        self._open.write(connection, now)
        tallies.add(connection, self._tallies)
        tallies.put(connection, self._times)
        warnings.add(connection, self._warnings, now)
        sums.add(connection, self._sums)
        for id, changes in self._amended.items():
            history_points.amend_lift(connection, id, changes)
        for pending in (self._tallies, self._times, self._warnings, self._sums, self._amended):
            pending.clear()


def _is_policys(entry: Entry) -> bool:
    return entry.decision.is_own and not entry.is_overridden


def _is_compared(experiment: Experiment, details: Details) -> bool:
    return (details.comparison or 0) == experiment.comparison


def _lift_terms(experiment: Experiment, entry: Entry, ledgers: Ledgers | None) -> dict[str, int]:
    """An override counts for the rule whose advice was not taken: the overriding is part of its effect."""
    (decision, sample), details = entry, details_of(entry.decision.details)
    if not (sample and details.contrast and _is_compared(experiment, details)):
        return {}
    unit, surplus, arrival = decision.unit, bool(sample.surplus), None
    if unit and ledgers and sample.number and not surplus:
        ledger, is_opening = ledgers[experiment.id], ledgers.is_opening(decision)
        arrival = lift.Arrival(ledger, sample.number, is_opening, experiment.spec, experiment.comparison)
    was_made = details.comparison is not None
    return lift.settled(
        details.contrast, decision.mode, sample.reward, decision.value, unit, surplus, arrival, was_made
    )
