"""Adds samples to the log, and keeps every count that depends on them in step."""

from collections import defaultdict

from sqlalchemy import Connection

from app.store import experiments, log, tallies
from app.store.experiments import Experiment, Growth
from app.store.log import DecisionRow, DecisionState, SampleRow


class SampleWriter:
    """The new samples of one transaction, which holds the locks of the `locked` experiments."""

    def __init__(self, connection: Connection, locked: dict[int, Experiment], now: float) -> None:
        self._connection, self._now = connection, now
        self._clocks = {id: experiment.clock for id, experiment in locked.items()}
        self._decisions: list[DecisionRow] = []
        self._samples: list[SampleRow] = []
        self._numbered: defaultdict[tuple[int, int], list[SampleRow]] = defaultdict(list)
        self._earned: defaultdict[tuple[int, int], list[tuple[float, float]]] = defaultdict(list)
        self.counts = tallies.changes()

    def add_decision(self, row: DecisionRow) -> DecisionState:
        """Log covariates that come with their sample, having met no policy here."""
        self._decisions.append(row)
        return DecisionState(
            row.id,
            row.experiment_id,
            row.arm_id,
            row.mode,
            row.weight,
            row.value,
            row.imported,
            row.created_at,
            None,
        )

    def hold(self, decision: DecisionState, arm_id: int, reward: float) -> None:
        """Store a reward that may not be learned from until its window closes."""
        self._samples.append(SampleRow(decision.id, arm_id, None, reward, False, False))

    def learn(self, decision: DecisionState, arm_id: int, reward: float, defaulted: bool = False) -> None:
        """Give a sample its number, which puts it in W and perhaps in R."""
        number = self._clocks[decision.experiment_id] = self._clocks[decision.experiment_id] + 1
        as_decided = arm_id == decision.arm_id
        sample = SampleRow(
            decision.id, arm_id, number, reward, as_decided and decision.mode == "random", defaulted
        )
        self._samples.append(sample)
        self._numbered[decision.experiment_id, arm_id].append(sample)
        if as_decided and not decision.imported and decision.mode != "observed":
            self._earned[decision.experiment_id, arm_id].append((reward * decision.value, decision.weight))

    def write(self) -> list[int]:
        """Write what was added since the last call; return the arms that grew."""
        log.add(self._connection, self._decisions, self._samples)
        growth = [
            Growth(
                arm_id, len(added), sum(sample.random for sample in added), added[-1].number or 0, self._now
            )
            for (_, arm_id), added in self._numbered.items()
        ]
        experiments.grow_arms(self._connection, growth)
        for id in {id for id, _ in self._numbered}:
            experiments.change(self._connection, id, clock=self._clocks[id])
        for (id, arm_id), earned in self._earned.items():
            self._count_earnings(id, arm_id, earned)
        tallies.add(self._connection, self.counts)
        for pending in (self._decisions, self._samples, self._numbered, self._earned, self.counts):
            pending.clear()
        return [entry.arm for entry in growth]

    def _count_earnings(self, id: int, arm_id: int, earned: list[tuple[float, float]]) -> None:
        """The sums from which `app.service.lift` estimates the lift over random play."""
        self.counts[id, arm_id, "rewards"] += len(earned)
        self.counts[id, arm_id, "reward"] += sum(reward for reward, _ in earned)
        self.counts[id, 0, "reward_squares"] += sum(reward * reward for reward, _ in earned)
        for reward, weight in earned:
            if weight:
                self.counts[id, 0, "draws"] += 1
                self.counts[id, 0, "draw_w"] += weight
                self.counts[id, 0, "draw_wr"] += weight * reward
                self.counts[id, 0, "draw_ww"] += weight**2
                self.counts[id, 0, "draw_wwr"] += weight**2 * reward
                self.counts[id, 0, "draw_wwrr"] += (weight * reward) ** 2
