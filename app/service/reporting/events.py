"""What became of an experiment's events, and the mistakes that this shows."""

import math
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import get_args

from sqlalchemy import Connection

from app.service.events.merging import MERGED, MOVED, NOT_MERGED
from app.service.events.reports import EventStats, Miss, SourceStats, tally_name
from app.service.events.sources import sources_of
from app.service.reports import Mistake
from app.store.setup.experiments import Experiment
from app.store.tracking import keys, names
from gmcp_bandit.errors import quoted

# In standard errors, what chance does not explain; and the share of the units from which it matters.
_UNEVEN, _MANY_MOVED = 4.5, 0.01


def event_stats(
    connection: Connection, experiment: Experiment, sums: Mapping[str, float]
) -> EventStats | None:
    if not (sources := sources_of(experiment.spec)):
        return None
    waiting, metrics = keys.count_waiting(connection, experiment.id), {}
    for metric, source in sources.items():
        unmatched = {reason: int(sums[tally_name(metric, reason)]) for reason in get_args(Miss)}
        unmatched["not_followed"] -= waiting.get(metric, 0)
        metrics[metric] = SourceStats(
            event=source.event,
            matched=int(sums[tally_name(metric, "matched")]),
            duplicates=int(sums[tally_name(metric, "duplicate")]),
            unmatched={reason: count for reason, count in unmatched.items() if count},
            waiting=waiting.get(metric, 0),
        )
    seen = names.of(connection, experiment.id)
    return EventStats(metrics=metrics, names=seen, merged=int(sums[MERGED]), not_merged=int(sums[NOT_MERGED]))


def event_mistakes(events: EventStats, sums: Mapping[str, float], units: int) -> Iterator[Mistake]:
    named = {source.event for source in events.metrics.values()}
    others = {name.casefold(): name for name in events.names if name not in named}
    for metric, source in events.metrics.items():
        came = source.matched or source.unmatched or source.waiting or source.event in events.names
        unread = sum(
            source.unmatched.get(reason, 0) for reason in ("no_unit", "no_value", "bad_value", "no_key")
        )
        if not came and (similar := get_close_matches(source.event.casefold(), others, 1, 0.8)):
            yield Mistake(
                code="event_not_seen",
                message=f"No event {quoted(source.event)} has come, but {quoted(others[similar[0]])} has. "
                "If that is meant, spell the two alike.",
                metric=metric,
            )
        elif unread > source.matched + source.waiting + source.unmatched.get("no_decision", 0):
            yield Mistake(
                code="events_unreadable",
                message=f"Most events {quoted(source.event)} lack a user's id, a number in their property, "
                "or the property that they follow. Compare what is sent with the names in the options.",
                metric=metric,
            )
    into, out = sums[MOVED[True]], sums[MOVED[False]]
    if abs(into - out) > max(_UNEVEN * math.sqrt(into + out), _MANY_MOVED * units):
        yield Mistake(
            code="uneven_merges",
            message=f"Logging in took {into:,.0f} known users into the holdout and {out:,.0f} out of it, "
            "so it depends on the arm. If they also go on using their other devices, the lift is skewed. "
            "Check it with an experiment that decides only for users who are logged in.",
        )
