"""Days of simulated traffic, as its history: a broken integration warns soon, and a healthy one never."""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from app.service.access.refusals import Refusals
from app.service.experiments import erasure
from app.service.experiments.catalog import Catalog
from app.service.reporting import integration
from app.service.reporting.totals import Totals
from app.store.setup import experiments
from app.store.totals import history_points, tallies
from gmcp_bandit.evaluation.sums import Sums
from tests.service.staging import create

HOUR, DAY = 3_600, 86_400
WINDOW = {"reward_window_seconds": DAY, "default_reward": 0}


def is_day(time):
    return time % DAY < 16 * HOUR


def steady(rate):
    return lambda time: rate + 0 * time


def quick(rng, time):
    return rng.exponential(20, len(time))


def warned(context, options, busy=1, rate=0.05, delay=quick, lost=0.1, stop=np.inf, seed=0, days=3):
    """By hour, the codes. Each of the three figures may be a function of the time."""
    busy, rate, lost = (each if callable(each) else steady(each) for each in (busy, rate, lost))
    (id, *_), rng, found = create(context, **options), np.random.default_rng(seed), {}
    made = np.sort(rng.uniform(0, days * DAY, days * 50_000))
    made = made[rng.random(len(made)) < busy(made)]
    earning = made[rng.random(len(made)) < rate(made)]
    waits = delay(rng, earning)
    came = earning + waits
    is_late = waits > options.get("reward_window_seconds", np.inf)
    is_unmatched = is_late | (rng.random(len(came)) < lost(came))
    with context.database.write() as connection:
        totals = Totals.read(connection, experiments.get(connection, id))
        start = int(totals.experiment.created_at) + 1
        for now in range(HOUR // 2, days * DAY, HOUR // 2):
            sent = came < min(now, stop)
            heard = sent & ~is_unmatched
            sums = dict.fromkeys(("recorded", "by_unit", "timed_rewards"), float(heard.sum()))
            sums |= {"whole": float(np.searchsorted(made, now)), "reward_seconds": float(waits[heard].sum())}
            sums["unmatched"] = float((sent & is_unmatched).sum())
            history_points.add(
                connection, id, history_points.HistoryPoint(start + now, {"sums": sums}, Sums())
            )
            mistakes = integration.mistakes(
                connection, totals._replace(sums=defaultdict(float, sums)), start + now + 1
            )
            found[now / HOUR] = [mistake.code for mistake in mistakes]
    return {hour: codes for hour, codes in found.items() if codes}


HEALTHY = {
    "nights, while yesterday's windows close": (WINDOW, {"busy": is_day}),
    "nights with a few who seldom click": (
        WINDOW,
        {"busy": lambda t: 0.1 + 0.9 * is_day(t), "rate": lambda t: 0.01 + 0.04 * is_day(t)},
    ),
    "rare clicks": (WINDOW, {"rate": 0.0003}),
    "a rate that falls to a fiftieth": (WINDOW, {"rate": lambda t: 0.2 * 0.02 ** (t / 3 / DAY)}),
    "a rate that drops to a quarter": (WINDOW, {"rate": lambda t: np.where(t < 2 * DAY, 0.04, 0.01)}),
    "a nightly upload": ({}, {"delay": lambda rng, t: DAY - t % DAY}),
    "outcomes that take a day and a half": ({}, {"busy": is_day, "delay": lambda rng, t: 1.5 * DAY + 0 * t}),
    "orders after the window, into the night": (
        {"reward_window_seconds": HOUR, "default_reward": 0},
        {"busy": is_day, "rate": 0.2, "delay": lambda rng, t: rng.lognormal(6.5, 2, len(t))},
    ),
}


@pytest.mark.parametrize("context", ["sqlite"], indirect=True)
@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_traffic_gets_no_warning(context, name):
    options, traffic = HEALTHY[name]
    assert warned(context, options, **traffic) == {}


@pytest.mark.parametrize("context", ["sqlite"], indirect=True)
def test_a_silence_of_every_night_is_known_from_the_second_on(context):
    assert max(warned(context, WINDOW, rate=lambda t: 0.05 * is_day(t))) <= 24.5


@pytest.mark.parametrize("options", [{}, WINDOW])
def test_rewards_that_stop_are_noticed_long_before_their_window_ends(context, options):
    found = warned(context, options, stop=30 * HOUR)
    assert min(found) <= 31.5 and list(found.values()) == [["rewards_stopped"]] * round(2 * (72 - min(found)))


def test_a_time_zone_that_is_wrong_for_a_day_is_noticed_for_that_day(context):
    found = warned(context, WINDOW, lost=lambda t: np.where(t // DAY == 1, 0.85, 0.1))
    assert 24 < min(found) <= 25.5 and 48 <= max(found) <= 49
    assert list(found.values()) == [["mostly_unmatched"]] * round(2 * (max(found) - min(found)) + 1)


def test_a_strangers_flood_counts_only_while_nobody_gets_through(context):
    (id, *_), clock = create(context), itertools.count()
    catalog = Catalog(context)
    catalog.load("e")
    now = 0
    refusals = Refusals(replace(context, now=lambda: now), catalog)
    for is_served in (True, False):
        for now in itertools.islice(clock, 10):
            for name in ("e", "e", f"unknown {now}"):
                refusals.count("decide", name, "unauthorized")
            refusals.save()
            if is_served:
                refusals.count("decide", "e", None)
        with context.database.read() as connection:
            assert tallies.totals(connection, id)[0, "refused"] == (0 if is_served else 20)


def test_refusals_add_up_across_processes_and_leave_nothing_of_a_deleted_experiment(context):
    id, *_ = create(context)
    (catalog := Catalog(context)).load("e")
    processes = [Refusals(context, catalog) for _ in range(3)]
    for refusals in processes:
        for code in ("unknown_arm",) * 15 + (None,):
            refusals.count("decide", "e", code)
    for refusals in processes[:2]:
        refusals.save()
    with context.database.read() as connection:
        totals = Totals.read(connection, experiments.get(connection, id))
        [found] = integration.mistakes(connection, totals, context.now())
    assert found.message.startswith(
        "30 of the last 32 requests to /decide were refused, mostly as unknown_arm"
    )
    erasure.delete_experiment(context, "e")
    processes[2].save()
    with context.database.read() as connection:
        assert not tallies.totals(connection, id)
