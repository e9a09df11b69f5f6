"""Adds samples to the log, and keeps every count that depends on them in step."""

from collections import defaultdict

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.outcomes.ledgers import Ledgers
from app.store.learning import amendments, fits
from app.store.learning.fits import Growth
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, Entry, SampleCounts, SampleRow, Shown, WindowRow
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.metric import REWARD


class SampleWriter:
    """What one transaction changes of one metric. It holds the locks of the experiments with these views."""

    def __init__(
        self, connection: Connection, locked: dict[int, Experiment], now: float, counts: Counts | None = None
    ) -> None:
        self._connection, self._locked, self._now = connection, locked, now
        self._metric = next((view.metric for view in locked.values()), REWARD)
        self._clocks = {id: experiment.clock for id, experiment in locked.items()}
        self._samples: dict[str, SampleRow] = {}
        self._replaced: list[str] = []
        # By experiment and arm, the new samples; and by arm, what corrections change.
        self._numbered = defaultdict[tuple[int, int], SampleCounts](SampleCounts)
        self._amended = defaultdict[int, SampleCounts](SampleCounts)
        # By arm, the new rewards; and the arms in which more changed than those.
        self._new_rewards: defaultdict[int, amendments.Amended] = defaultdict(dict)
        self._rearranged: set[int] = set()
        self.decisions: list[DecisionRow] = []
        self.windows: list[WindowRow] = []
        self.counts, self.ledgers = counts or Counts(), Ledgers(connection, locked)

    def hold(self, entry: Entry, given: Shown, reward: float) -> Entry:
        """Store a reward that may not be learned from until its window closes."""
        return self._put(entry, given, reward, None, False, None)

    def learn(self, entry: Entry, given: Shown, reward: float, defaulted: bool = False) -> Entry:
        """Give a sample its number, which puts it in W and perhaps in R."""
        id = entry.decision.experiment_id
        number = self._clocks[id] = self._clocks[id] + 1
        surplus = self.ledgers.is_surplus(entry.decision, number) or None
        entry = self._put(entry, given, reward, number, defaulted, self._now, surplus)
        for arm_id in {given.arm_id, self._locked[id].shared_id}:
            self._numbered[id, arm_id].add(self._samples[entry.decision.id])
        self.counts.learned(self._locked[id], entry, ledgers=self.ledgers)
        return entry

    def correct(self, entry: Entry, given: Shown, reward: float, defaulted: bool = False) -> Entry:
        """Change a sample that was learned. It keeps its place among the others."""
        assert entry.sample and entry.sample.number
        old = entry.sample
        corrected = self._put(entry, given, reward, old.number, defaulted, old.learned_at, old.surplus)
        self.counts.corrected(self._locked[entry.decision.experiment_id], entry, corrected)
        assert corrected.sample
        is_moved = (old.shown, old.random) != (corrected.sample.shown, corrected.sample.random)
        for sign, each in ((-1, entry), (1, corrected)):
            assert each.sample
            for arm_id in {each.sample.arm_id, self._locked[entry.decision.experiment_id].shared_id}:
                self._new_rewards[arm_id][entry.sample.number] = reward
                self._rearranged.update([arm_id] * is_moved)
                self._amended[arm_id].add(each.sample, sign)
        return corrected

    def write(self) -> list[int]:
        """Write what was added since the last call; return the arms that need a refit."""
        connection, metric = self._connection, self._metric
        decision_log.remove_samples(connection, self._replaced, metric)
        decision_log.add(connection, self.decisions, list(self._samples.values()), self.windows)
        growth = [
            Growth.of(self._locked[id], arm_id, added, self._now)
            for (id, arm_id), added in self._numbered.items()
        ]
        fits.grow(connection, growth, metric)
        for id in {id for id, _ in self._numbered}:
            experiments.count(
                connection, self._locked[id], clock=self._clocks[id], **self.ledgers.counters(id)
            )
        self.ledgers.write()
        for arm_id, change in self._amended.items():
            fits.resize(connection, arm_id, change, metric)
        fits.want(connection, list(self._amended), self._now, from_scratch=True, metric=metric)
        amendments.add(
            connection,
            {id: own for id, own in self._new_rewards.items() if id not in self._rearranged},
            metric,
        )
        self.counts.write(connection, self._now)
        stale = [*(entry.arm for entry in growth if entry.to_fit), *self._amended]
        for pending in (
            self._samples,
            self._replaced,
            self._numbered,
            self._amended,
            self._new_rewards,
            self._rearranged,
        ):
            pending.clear()
        self.decisions, self.windows = [], []
        return stale

    def _put(
        self,
        entry: Entry,
        given: Shown,
        reward: float,
        number: int | None,
        defaulted: bool,
        at: float | None,
        surplus: bool | None = None,
    ) -> Entry:
        decision = entry.decision
        if entry.sample and decision.id not in self._samples:
            self._replaced.append(decision.id)
        random = number is not None and decision.mode == "random" and given[:2] == decision.shown[:2]
        sample = self._samples[decision.id] = SampleRow(
            decision.id,
            given.arm_id,
            number,
            reward,
            random,
            defaulted,
            given.arm,
            given.features,
            at,
            surplus,
            self._metric,
            None if self._metric == REWARD else decision.closes_at,
        )
        return Entry(decision, sample)
