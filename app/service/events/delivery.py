"""Hands values to their decisions: the unit's latest, or that of the event which they follow."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.covariate_checks import Reviewer
from app.service.events.messages import Tracked
from app.service.events.reports import Miss, Outcome, tally_name
from app.service.outcomes.attribution import UnitReward
from app.service.outcomes.intake import Intake, Item
from app.service.outcomes.overtaking import ById
from app.service.requests import FeedbackRequest
from app.store.log import journal
from app.store.setup.experiments import Experiment
from app.store.tracking import keys
from app.store.tracking.keys import Early, Key
from gmcp_bandit.errors import GmcpError

_BLANK = FeedbackRequest.model_construct()
_REASONS: dict[str, Miss] = {
    "window_closed": "late",
    "reward_conflict": "second",
    "too_many_rewards": "second",
    "invalid_reward": "bad_value",
    "unknown_decision": "no_decision",
}


class _Chains:
    """One experiment's keys, as far as the transaction's values name them."""

    def __init__(self, connection: Connection, experiment: Experiment, values: Sequence[Tracked]) -> None:
        self.experiment = experiment
        named = {key for value in values for key in (value.follows, *value.keys) if key}
        self._digests = {key: experiment.digests(key) for key in named}
        digests = [digest for own in self._digests.values() for digest in own]
        self._decisions = keys.find(connection, experiment.id, digests) if digests else {}
        # By digest, and then by metric and id.
        self._waiting = defaultdict[str, dict[tuple[str, str], Early]](dict)
        for early in keys.waiting_for(connection, experiment.id, digests) if digests else ():
            self._waiting[early.digest][early[2:4]] = early
        self._new: list[Key] = []
        self._early: list[Early] = []
        self._released = set[str]()

    def decision(self, key: str) -> str | None:
        return next(filter(None, map(self._decisions.get, self._digests[key])), None)

    def wait(self, value: Tracked, key: str, now: float) -> bool:
        """False if it was waiting already."""
        digests, unit = self._digests[key], value.unit and self.experiment.digests(value.unit)[0]
        if any((value.metric, value.id) in self._waiting[digest] for digest in digests):
            return False
        early = Early(
            value.experiment_id, digests[0], value.metric, value.id, value.value, value.time, now, unit
        )
        self._waiting[early.digest][early[2:4]] = early
        self._early.append(early)
        return True

    def claim(self, key: str, decision_id: str) -> list[Early]:
        """Returns those that waited for it."""
        if self.decision(key):
            return []
        self._decisions[self._digests[key][0]] = decision_id
        self._new.append(Key(self._digests[key][0], self.experiment.id, decision_id))
        released = [early for digest in self._digests[key] for early in self._waiting[digest].values()]
        self._released.update(early.digest for early in released)
        return released

    def write(self, connection: Connection) -> None:
        keys.add(connection, self._new)
        journal.add(connection, journal.noted(self.experiment, (key.decision_id for key in self._new)))
        keys.drop_waiting(connection, self.experiment.id, "digest", self._released)
        left = [early for early in self._early if early.digest not in self._released]
        keys.add_waiting(connection, self.experiment.id, left)


class Delivery:
    """The transaction holds the locks of the `locked` experiments."""

    def __init__(
        self,
        connection: Connection,
        locked: Mapping[int, Experiment],
        values: Sequence[Tracked],
        counts: Counts,
        now: float,
    ) -> None:
        self._connection, self._counts, self._now = connection, counts, now
        by_experiment = defaultdict[int, list[Tracked]](list)
        for value in values:
            by_experiment[value.experiment_id].append(value)
        self._chains = {id: _Chains(connection, locked[id], own) for id, own in by_experiment.items()}
        self._by_unit = {
            value: UnitReward(
                _request(value.metric, value.value, value.id, value.time, value.unit),
                value[0],
                tuple(value.keys),
            )
            for value in values
            if not value.follows
        }
        followed = {self._chains[v.experiment_id].decision(v.follows) for v in values if v.follows}
        items: list[Item] = [*self._by_unit.values(), *(ById(id, None) for id in followed if id)]
        self.intake = Intake(connection, items, now, Reviewer())

    def take(self, value: Tracked) -> Outcome:
        chains = self._chains[value.experiment_id]
        if value.follows is None:
            outcome, id = self._hand_over(self._by_unit[value])
            for key in value.keys if id else ():
                for early in chains.claim(key, id):
                    self._count(early.experiment_id, early.metric, "not_followed", -1)
                    request = _request(early.metric, early.reward, early.reward_id, early.earned_at)
                    self._count(early.experiment_id, early.metric, self._hand_over(ById(id, request))[0])
        elif followed := chains.decision(value.follows):
            outcome, _ = self._hand_over(ById(followed, _request(value.metric, *value[3:6])))
        else:
            outcome = "waiting" if chains.wait(value, value.follows, self._now) else "duplicate"
        # So one that gives up waiting needs no count of its own.
        self._count(value.experiment_id, value.metric, "not_followed" if outcome == "waiting" else outcome)
        return outcome

    def write(self) -> None:
        """All but what the `intake` writes."""
        for chains in self._chains.values():
            chains.write(self._connection)

    def _hand_over(self, item: UnitReward | ById) -> tuple[Outcome, str]:
        """With the id of the decision that a unit's value went to."""
        try:
            receipt = self.intake.take(item)
        except GmcpError as error:
            return _REASONS.get(error.code, "invalid"), ""
        if receipt["status"] == "unmatched":
            return "duplicate" if self.intake.was_retry else "no_decision", ""
        return "duplicate" if receipt["status"] == "duplicate" else "matched", receipt.get("decision_id", "")

    def _count(self, experiment_id: int, metric: str, outcome: Outcome, amount: int = 1) -> None:
        self._counts.add(experiment_id, tally_name(metric, outcome), amount)


def _request(metric: str, value: float, id: str, time: float, unit: str | None = None) -> FeedbackRequest:
    fields = {"metrics": {metric: value}, "reward_id": id, "unit": unit}
    return _BLANK.model_copy(update=fields | {"time": datetime.fromtimestamp(time, UTC)})
