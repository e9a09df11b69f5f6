"""The totals that an experiment is steered by: what adds to them, and when they begin anew.

Those of values are exact sums. Decisions hold no lock, so theirs are tallies until `tidy` adds them to those.
"""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.steering.periods import merged
from app.store.log.rows import DecisionRow, Details
from app.store.setup import experiments, watched
from app.store.setup.experiments import Experiment
from app.store.totals import sums, tallies
from gmcp_bandit.evaluation import watch
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.guardrails import Guardrail
from gmcp_bandit.options import Spec

_Amount = TypeVar("_Amount", int, float)

# Before a tally's name. And before any total's, for the part that comes of the decisions since the last stop.
TALLIED, RESUMED = "watch:", "resumed:"
# After a guardrail's key: the bandit's decisions that were not for its users.
PASSED_OVER = ":passed_over"
_VERSIONS_PER_PERIOD = 8


def period_of(experiment: Experiment) -> int:
    """Versions come whenever anything is learned, and never without a worker, which merges old periods."""
    return experiment.version // _VERSIONS_PER_PERIOD


def made(experiment: Experiment, row: DecisionRow, details: Details) -> dict[str, float]:
    """By tally, what a decision adds when it is shown."""
    assert details.foreseen
    counted = _counted(experiment, row)
    amounts = watch.made(counted, details.foreseen, row.mode, _origin(row, details))
    if row.mode != "holdout":
        amounts |= {own.key + PASSED_OVER: 1 for own in counted if own.key not in details.foreseen.guardrails}
    return {TALLIED + name: amount for name, amount in _with_resumed(experiment, row, amounts).items()}


def settled(view: Experiment, row: DecisionRow, details: Details, value: float) -> dict[str, int]:
    """What a decision adds once the `value` of the view's metric is final."""
    assert details.foreseen
    known = _counted(view, row), details.foreseen, row.mode, view.metric_name, value, _origin(row, details)
    return _with_resumed(view, row, watch.settled(*known))


def totals(connection: Connection, experiment_id: int, part: str = "") -> Sums:
    """As the library takes them. `part` may be RESUMED."""
    found = _with_sums(connection, experiment_id, tallies.beginning(connection, experiment_id, TALLIED))
    return merged({name.removeprefix(part): n for name, n in found.items() if name.startswith(part)})


def follow(connection: Connection, experiment: Experiment, spec: Spec, now: float) -> None:
    """Make the locked `experiment`'s guardrails those of its new options."""
    old, new = ({own.key for own in each.guardrails} for each in (experiment.spec, spec))
    if old != new:
        state = watched.of(experiment)
        since = {key: state.since.get(key, 0.0) if key in old else now for key in new}
        _begin_anew(connection, experiment.id, [part + key for key in old - new for part in ("", RESUMED)])
        watched.write(connection, experiment.id, replace(state, since=since))


def stopped(connection: Connection, experiment: Experiment, now: float) -> None:
    """The experiment is locked."""
    _begin_anew(connection, experiment.id, [RESUMED])
    watched.write(connection, experiment.id, replace(watched.of(experiment), stopped_at=now))


def tidy(connection: Connection, experiment_id: int, dropped: Iterable[str] = ()) -> None:
    """Leave no tallies, few periods, and no totals whose names begin as those `dropped`. It is locked."""
    found = _with_sums(connection, experiment_id, tallies.take(connection, experiment_id, TALLIED))
    gone = tuple(dropped)
    kept = merged({name: n for name, n in found.items() if not name.startswith(gone)})
    sums.put(connection, sums.watched(experiment_id), kept)


def _begin_anew(connection: Connection, experiment_id: int, names: list[str]) -> None:
    # None that would add to them may come in afterwards.
    experiments.hold_off_decisions(connection, experiment_id)
    tidy(connection, experiment_id, names)


def _with_sums(connection: Connection, experiment_id: int, tallied: Mapping[str, float]) -> Sums:
    key = sums.watched(experiment_id)
    own = {name.removeprefix(TALLIED): fixed(n) for name, n in tallied.items()}
    return sums.read(connection, [key])[key].add(own)


def _counted(view: Experiment, row: DecisionRow) -> list[Guardrail]:
    since = watched.of(view).since
    return [own for own in view.guardrails if row.created_at >= since.get(own.key, 0)]


def _origin(row: DecisionRow, details: Details) -> watch.Origin:
    """The slots of a request share their time."""
    return watch.Origin(row.unit, repr(row.created_at) if details.slots > 1 else row.id, details.period)


def _with_resumed(view: Experiment, row: DecisionRow, amounts: dict[str, _Amount]) -> dict[str, _Amount]:
    if (stopped_at := watched.of(view).stopped_at) is None or row.created_at <= stopped_at:
        return amounts
    return amounts | {RESUMED + name: amount for name, amount in amounts.items()}
