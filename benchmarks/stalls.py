"""Whether the bandit recovers from refits that stall or come in bunches, on the search ads."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app.lab.simulation.players import Gmcp
from app.lab.simulation.scenarios import search_ads
from app.lab.simulation.trials import generators, play, processes
from benchmarks.common import print_table
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.training.schedule import Schedule

_STEPS, _BATCH, _STALL, _LAST = 20_000, 25, 6_000, 5_000


class Fault(NamedTuple):
    """Each says, after so many samples, whether those fits are held up."""

    shared: Callable[[int], bool]
    arm: Callable[[int, str], bool]


def _all(is_stalled: Callable[[int], bool]) -> Fault:
    return Fault(is_stalled, lambda clock, arm: is_stalled(clock))


def _early(clock: int) -> bool:
    return 2 * _BATCH < clock < _STALL


FAULTS = {
    "none": _all(lambda clock: False),
    "no fit in the first 6,000": _all(lambda clock: clock < _STALL),
    "no fit from 50 to 6,000": _all(_early),
    "no shared fit from 50 to 6,000": Fault(_early, lambda clock, arm: False),
    "no fit of one arm from 50 to 6,000": Fault(
        lambda clock: False, lambda clock, arm: arm == "ad-5" and _early(clock)
    ),
    "fits at 25, 2,025, 4,025 and so on": _all(lambda clock: clock % 2_000 != _BATCH),
}


class _Stalling(Schedule):
    fault: Fault

    def _refit_shared(self) -> bool:
        return not self.fault.shared(self.clock) and super()._refit_shared()

    def _refit(self, arms: Iterable[str], exactly: bool = False) -> None:
        arms = list(arms)
        held_up = [arm for arm in arms if self.fault.arm(self.clock, arm)]
        if len(held_up) < len(arms):
            super()._refit([arm for arm in arms if arm not in held_up], exactly)
        self._due = dict.fromkeys(held_up)


def regrets(fault: str, seed: int) -> tuple[float, float]:
    """In all, and over the last decisions."""

    class Stalled(Bandit):
        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            schedule = _Stalling(self._spec, self._spec.reward, options["refit_growth"])
            self._tracks.reward.schedule, schedule.fault = schedule, FAULTS[fault]

    for_stream, for_policy = generators(FIRST_SEED + seed)
    stream = replace(search_ads(for_stream, _STEPS), batch=_BATCH)
    regret = play(stream, Gmcp(stream, for_policy, make=Stalled)).regret
    return float(regret.sum()), float(regret[-_LAST:].sum())


def _of(run: tuple[str, int]) -> tuple[float, float]:
    return regrets(*run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = parser.parse_args().seeds
    with processes(None) as mapped:
        found = (np.array(list(mapped(_of, [(fault, seed) for seed in range(seeds)]))).T for fault in FAULTS)
        print_table(
            f"Mean and worst regret of {seeds} seeds, over {_STEPS:,} decisions and over the last {_LAST:,}",
            ["Stall", "In all", "Worst", "At the end", "Worst"],
            (
                [fault, *(f"{figure:,.0f}" for each in parts for figure in (each.mean(), each.max()))]
                for fault, parts in zip(FAULTS, found, strict=True)
            ),
        )


if __name__ == "__main__":
    main()
