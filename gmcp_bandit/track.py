"""One metric in a `Bandit`: its samples and models, its units' accounts, and its lift's totals."""

from gmcp_bandit.data.people import person_of
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.sums import ONE, Sums, fixed
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.saving import SavedTrack
from gmcp_bandit.training.ledger import Ledger
from gmcp_bandit.training.schedule import Schedule


class Track:
    """Of the `spec`'s reward, which is how `Spec.rewarding` presents a further metric."""

    def __init__(self, spec: Spec, growth: float | None, recipe: Recipe) -> None:
        self.metric, self.schedule = spec.reward, Schedule(spec, spec.reward, growth, recipe)
        self.totals, self._ledger = Sums(), Ledger({}, 0, recipe.quota)
        # The time of each unit's first decision, until the lift has met the unit.
        self._openings: dict[str, float] = {}

    def add(self, sample: Sample, unit: str | None) -> int:
        """Its number; or 0, if it is over its unit's quota."""
        if unit and not self._ledger.admit(unit, self.schedule.clock):
            return 0
        return self.schedule.add(_of_unit(sample, unit))

    def learn(self, outcome: Outcome, sample: Sample, unit: str | None) -> None:
        """The `sample` takes the place of the outcome's, if that has one."""
        if outcome.reward is None:
            outcome.number = self.add(sample, unit)
        elif sample.arm == outcome.arm:
            self.schedule.amend(outcome.number, sample.arm, sample.reward)
        else:
            self.schedule.move(outcome.arm, _of_unit(sample._replace(number=outcome.number), unit))

    def made(self, spec: Spec, choice: Choice, unit: str | None, time: float) -> None:
        if choice.shadow_arm is not None:
            self.totals.add({lift.SHADOWED: ONE, lift.AGREED: ONE * (choice.shadow_arm == choice.arm)})
        if unit and spec.holdout and not self._ledger.was_compared(unit):
            self._openings.setdefault(unit, time)
        if choice.contrast:
            self.totals.add({name: fixed(n) for name, n in lift.made(choice.contrast, unit).items()})

    def compare(
        self, spec: Spec, choice: Choice, unit: str | None, time: float, before: Outcome, reward: float
    ) -> None:
        """The `reward` takes the place of the one `before`, if there was one."""
        if not (contrast := choice.contrast):
            return
        arrival, surplus = None, not before.number
        if before.reward is not None:
            old = lift.settled(contrast, choice.mode, before.reward, choice.value, unit, surplus)
            self.totals.add(old, -1)
        elif unit and before.number:
            is_opening = self._openings.pop(unit, None) == time
            arrival = lift.Arrival(self._ledger, before.number, is_opening, lift.against_of(spec))
        self.totals.add(lift.settled(contrast, choice.mode, reward, choice.value, unit, surplus, arrival))

    def saved(self) -> SavedTrack:
        sums, ledger = self.totals.as_bytes(), self._ledger
        return SavedTrack(self.schedule.saved(), sums, ledger.repeats, ledger.accounts, self._openings)

    def restore(self, saved: SavedTrack) -> None:
        self.schedule.restore(saved.schedule)
        self.totals, self._openings = Sums.of_bytes(saved.sums), saved.openings
        self._ledger.accounts, self._ledger.repeats = saved.accounts, saved.repeats


def _of_unit(sample: Sample, unit: str | None) -> Sample:
    return sample._replace(person=person_of(unit)) if unit else sample
