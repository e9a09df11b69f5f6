"""A unit's quota, through imports and through a worker's reading anew."""

import pytest

from app.service import erasing
from tests.service.test_amendments import Log


def seen_by_worker(held):
    return [held.worker._memory._arms[id][0].samples.seen for id in held.arms]


@pytest.mark.parametrize("most", [60, 200])
def test_a_reread_passes_over_a_robots_surplus_as_the_running_worker_did(context, most):
    held = Log(context, max_samples_per_arm=most)
    held.add(150)
    held.add(500, unit="robot")
    held.add(150)
    held.correct(600, by=0, arm=held.arms[1])
    erasing.erase_decision(context, held.ids[602])
    running, seen = held.refit(), seen_by_worker(held)
    assert 313 <= sum(seen) <= 315
    assert held.from_cold() == pytest.approx(running, abs=1e-4) and seen_by_worker(held) == seen
