"""What `gmcp analyse` and `gmcp evaluate` both make of a log: its design, its rows, and remarks on it."""

from collections.abc import Iterable

from app.lab.logs import Log, diagnostics
from app.lab.logs.tables import TableLayout
from app.service.records import Record
from gmcp_bandit.analysis.arms import refuse_measurements
from gmcp_bandit.analysis.evidence.study import Row, Setup
from gmcp_bandit.data.features import Features, by_name
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import quoted

_TIME = "time"


def setup_of(log: Log) -> Setup:
    """A decision's log holds only what was known when it was made. A table may hold anything."""
    if not isinstance(log.layout, TableLayout):
        return Setup(strata=log.roles.strata, min_exploration=log.options.get("min_exploration") or 0)
    roles = log.layout.roles
    if not roles.probability and not roles.trials:
        refuse_measurements(log.arms, roles.factors[0])
    return Setup.of_table(
        roles.before,
        roles.strata,
        outcome=roles.reward,
        probability=roles.probability,
        unit=roles.unit,
        ignored=roles.ignore,
        has_totals=bool(roles.trials),
        has_amounts=roles.reward in log.layout.averaged,
    )


def values_of(log: Log) -> dict[str, float]:
    """What a reward of each registered arm was worth when the log was exported."""
    arms = (arm if isinstance(arm, dict) else {"name": arm} for arm in log.options.get("arms") or ())
    return {arm["name"]: arm.get("value", 1.0) for arm in arms}


def logged_values(record: Record) -> dict[str, float]:
    return {arm.name: arm.value for arm in record.arms or ()}


def row_of(log: Log, line: int, record: Record, value: float) -> tuple[Row, Features]:
    row = Row(
        record.arm,
        record.reward and record.reward * value,
        record.probability,
        None if record.above else record.offered,
        record.unit,
        record.weight or 1.0,
        record.probability is not None or record.mode == "random",
        len(record.above or ()),
        record.probability is None,
        record.time.timestamp() if record.time else line,
    )
    features = read_logged(record.covariates, log.layout.types).features
    if record.time and _TIME in log.roles.strata:
        features = {_TIME: row.time} | by_name(features)
    return row, features


def about_ids(log: Log, warnings: Iterable[str]) -> list[str]:
    """The review has looked at times and at what gives the outcome away, and has better advice on them."""
    said = "".join([*warnings, *map(quoted, setup_of(log).strata)])
    return diagnostics.about_columns(log.sample, lambda name: quoted(name) not in said)
