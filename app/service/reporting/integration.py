"""Signs that the caller's side has broken: rewards that stop or find no decision, and refused requests.

They go by counts more than by the clock, so a busy experiment hears at once, and a quiet night is no sign.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from sqlalchemy import Connection

from app.service.counts import ANSWERED, MODES, REFUSED, refused_name
from app.service.reporting.timeline import Count, Point, Timeline
from app.service.reporting.totals import Totals, as_time
from app.service.reports import Mistake
from app.store.log import recent
from app.store.setup.experiments import Experiment
from app.store.totals.usage import RESERVED

_HOUR, _DAY = 3_600, 86_400
# A share is that of about the last so many; and no fewer than the second tell anything.
_RECENT, _FEWEST = 100, 20
# So many rewards must have failed to come, going by the decisions, and going by the clock. A rate that
# suddenly fell to a fifth would leave such a gap after one reward in 3,000.
_MISSED, _MISSED_BY_CLOCK = 40, 5
# A reward is due after so many times the usual wait, or at the end of its window.
_WAITS, _LEAST_WAIT_SECONDS = 6, 5
_STRAGGLERS, _MOST_READ = 5, 5_000
_CHECKS = {
    "unauthorized": "check that the caller's key has not been revoked or replaced",
    "forbidden": "check the role and the experiments of the caller's key",
    "foreign_origin": "list the page's origin in GMCP_CORS_ORIGINS",
    "rate_limited": "raise the rate of the caller's key",
    "unknown_arm": "check the names of the arms that the caller sends",
    "unknown_decision": "check that the caller sends the decision_id that it was given",
    "invalid_covariates": "check the covariates that the caller sends against covariate_types",
    "invalid_reward": "check that the rewards fit the experiment's family",
}


def mistakes(connection: Connection, totals: Totals, now: float) -> Iterator[Mistake]:
    timeline = Timeline(connection, totals.experiment, totals.sums, now)
    found = (
        _stopped(connection, totals.experiment, timeline),
        _unmatched(timeline),
        _refused(timeline, "decide", lambda sums: sums[ANSWERED]),
        _refused(
            timeline,
            "feedback",
            lambda sums: _heard(sums) + _total(sums, "observations", "duplicate", "unmatched"),
        ),
    )
    return filter(None, found)


def silence(connection: Connection, view: Experiment, sums: Mapping[str, float], now: float) -> str | None:
    """If the values of the view's metric have stopped, the rest of a sentence about them."""
    return _gap(connection, view, Timeline(connection, view, sums, now))


def _total(sums: Mapping[str, float], *names: str) -> float:
    return sum(sums[name] for name in names)


def _made(sums: Mapping[str, float]) -> float:
    return _total(sums, *MODES, *RESERVED.values())


def _heard(sums: Mapping[str, float]) -> float:
    return sums["recorded"] - sums["observations"] + sums["corrected"]


def _stopped(connection: Connection, experiment: Experiment, timeline: Timeline) -> Mistake | None:
    if (found := _gap(connection, experiment, timeline)) is None:
        return None
    message = f"rewards {found}"
    if (default := experiment.spec.default_reward) is not None:
        message += (
            f'. Each is being learned as {default:g}: send the lost ones with "correct": true, and '
            "meanwhile pin a version from before"
        )
    return Mistake(code="rewards_stopped", message=message)


def _gap(connection: Connection, experiment: Experiment, timeline: Timeline) -> str | None:
    now = timeline.now
    if _heard(now.sums) < _FEWEST:
        return None
    for allowed in (_STRAGGLERS, 0):
        before = timeline.reach(partial(_has_heard_over, allowed, now))
        last = timeline[before - 1]
        silent, usual = (
            _silence(connection, experiment, timeline, last, timeline[before]) if before > 1 else (0, 0)
        )
        if usual >= _MISSED * (1 + now.since(last, _heard)):
            return (
                f"have stopped since {as_time(last.time):%Y-%m-%d %H:%M} UTC, though {silent:,.0f} "
                f"decisions should have brought about {usual:,.0f}; check that the caller still sends them, "
                "and what /feedback answers"
            )
    return None


def _has_heard_over(count: float, now: Point, earlier: Point) -> bool:
    return now.since(earlier, _heard) > count


def _silence(
    connection: Connection, experiment: Experiment, timeline: Timeline, last: Point, before: Point
) -> tuple[float, float]:
    """How many decisions are due a reward since the last one, and how many they would usually have brought.

    That one came between the points `before` and `last`.
    """
    now, start = timeline.now, timeline[timeline.reach(partial(_has_heard_over, _RECENT, last))]
    wait = _wait(experiment, last, start)
    if now.time - last.time < wait:
        return 0, 0
    # The rewards must be set against the decisions that earned them.
    start = min(start, timeline.before(last.time - wait), key=lambda point: point.time)
    heard = last.since(start, _heard)
    # A robot's burst of requests is no reason to expect rewards.
    if heard * (now.time - last.time) < _MISSED_BY_CLOCK * (last.time - start.time):
        return 0, 0
    silent = _made(timeline.before(now.time - wait).sums) - _made(last.sums)
    if silent < _MOST_READ and (heard_at := now.sums["heard_at"]):
        # The log also has those between the last reward and the history point after it.
        silent = max(
            silent, recent.count_between(connection, experiment.id, heard_at, now.time - wait, _MOST_READ)
        )
    answered = min(_made(last.sums), _made(now.sums) - silent)
    rates = [1, heard / max(answered - _made(start.sums), 1), _heard(last.sums) / max(answered, 1)]
    # It may be as quiet every night, or every Sunday: so the hours before and after this time on such days.
    for since in (now.time - days * _DAY - hours * _HOUR for days in (1, 7) for hours in (0, 1)):
        first, then = timeline.before(since), timeline.before(since + _HOUR)
        if then.time <= before.time and (count := then.since(first, _made)):
            rates.append((math.sqrt(then.since(first, _heard) + 0.5) + 1) ** 2 / count)
    return silent, silent * min(rates)


def _wait(experiment: Experiment, last: Point, start: Point) -> float:
    """Until a reward is due."""
    sums, window = last.sums, experiment.spec.reward_window_seconds or math.inf
    if sums["timed_rewards"] >= _FEWEST:
        lately = last.since(start, lambda s: s["reward_seconds"]) / max(
            last.since(start, lambda s: s["timed_rewards"]), 1
        )
        usual = max(sums["reward_seconds"] / sums["timed_rewards"], lately)
    else:
        # Earlier releases timed only those without a default.
        usual = sums["waited_seconds"] / max(sums["rewards"], 1) or min(window, _DAY)
    wait = max(_WAITS * usual, _LEAST_WAIT_SECONDS)
    return min(wait, window) if experiment.spec.reward.settling_seconds or 2 * usual < window else wait


def _mostly(timeline: Timeline, bad: Count, good: Count, decisions: int = 0) -> Point | None:
    """The point since which most were bad, beyond chance. So many `decisions` must have been made since."""
    now = timeline.now
    if bad(now.sums) < _FEWEST or not now.since(timeline.before(now.time - _DAY), bad):
        return None
    start = timeline[
        timeline.reach(
            lambda p: now.since(p, bad) + now.since(p, good) >= _RECENT and now.since(p, _made) >= decisions
        )
    ]
    return start if _are_most(now.since(start, bad), now.since(start, good)) else None


def _are_most(many: float, others: float) -> bool:
    return many >= _FEWEST and many - others > 2 * math.sqrt(many + others)


def _unmatched(timeline: Timeline) -> Mistake | None:
    """At night most are stragglers. So it takes a whole day of it, or too few matched for the decisions."""

    def unmatched(sums: Mapping[str, float]) -> float:
        return sums["unmatched"]

    def matched(sums: Mapping[str, float]) -> float:
        return _total(sums, "by_unit", "conflict")

    if not (start := _mostly(timeline, unmatched, matched, _RECENT)):
        return None
    now, yesterday = timeline.now, timeline.before(timeline.now.time - _DAY)
    lost, found = now.since(start, unmatched), now.since(start, matched)
    has_fallen = _are_most(
        now.since(start, _made) * matched(start.sums) / max(_made(start.sums), 1) - found, found
    )
    if not (has_fallen or _are_most(now.since(yesterday, unmatched), now.since(yesterday, matched))):
        return None
    message = (
        f"{lost:,.0f} of the last {lost + found:,.0f} rewards by unit found no open decision; check that "
        "their time is not local time sent as UTC, that their unit is spelt as in /decide, and that they "
        "come within the reward window"
    )
    return Mistake(code="mostly_unmatched", message=message)


def _refused(timeline: Timeline, route: str, answered: Count) -> Mistake | None:
    now, prefix = timeline.now, refused_name(route, "")
    names = [name for name in now.sums if name.startswith(prefix)] if now.sums[REFUSED] else []

    def refused(sums: Mapping[str, float]) -> float:
        return _total(sums, *names)

    if not (start := _mostly(timeline, refused, answered)):
        return None
    code = max(names, key=lambda name: now.sums[name] - start.sums[name]).removeprefix(prefix)
    count, check = now.since(start, refused), _CHECKS.get(code, "the caller's answers say what to change")
    message = (
        f"{count:,.0f} of the last {count + now.since(start, answered):,.0f} requests to /{route} were "
        f"refused, mostly as {code}; {check}"
    )
    return Mistake(code="mostly_refused", message=message)
