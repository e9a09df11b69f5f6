"""A log file as a study."""

from collections import Counter
from collections.abc import Callable, Iterator

from app.lab.logs import Log, diagnostics
from app.lab.reading.common import find_name
from app.lab.studies import about_ids, logged_values, row_of, setup_of, values_of
from app.service.records import Measured
from gmcp_bandit.analysis.analysing import analysis_of, without_rows
from gmcp_bandit.analysis.evidence.study import MOST_VALUES, Row, Setup, Study, gather
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError

_ROWS_BETWEEN_REPORTS = 2_000
_ALL_OPEN = "the reward windows of all decisions are still open; export again later"


def analyse_log(
    log: Log,
    control: str | None,
    seed: int,
    rows_read: Callable[[int], object],
    step_done: Callable[[], object],
) -> Analysis:
    if control is not None and control not in log.arms:
        control = find_name(control, list(log.arms), "arm")
    reports: dict[str | None, Analysis] = {}
    for metric in (None, *log.roles.all_metrics):
        options = log.options if metric is None else log.options["metrics"][metric]
        counts, is_lower = Counter[str](), bool(options.get("lower_is_better"))
        rows, users, is_whole = gather(_rows(log, metric, counts, rows_read))
        if not is_whole:
            raise InvalidInputError(
                "invalid_log",
                f"the log has over {MOST_VALUES:,} values; --ignore some columns, or give fewer rows",
            )
        if rows:
            # A slow metric may have no row of the control yet.
            study = Study.of(rows, users, [control] if metric and control else (), _setup(log, metric))
            report = analysis_of(study, control, is_lower, seed, step_done)
        elif log.roles.all_metrics:
            report = without_rows(list(log.arms), control, is_lower, _ALL_OPEN)
        else:
            raise InvalidInputError("no_samples", _ALL_OPEN)
        warnings = [*report.warnings, *(f"{what}: {count:,}" for what, count in counts.items())]
        if metric is None:
            warnings += [*diagnostics.about_arm_names(list(log.arms)), *about_ids(log, report.warnings)]
        reports[metric], control = report.model_copy(update={"warnings": warnings}), report.control
    return reports.pop(None).model_copy(update={"metrics": reports})


def _setup(log: Log, metric: str | None) -> Setup:
    if metric is None:
        return setup_of(log)
    column = log.layout.metric_columns.get(metric, metric)
    return setup_of(log)._replace(outcome=column, has_amounts=column in log.layout.averaged)


def _rows(
    log: Log, metric: str | None, counts: Counter[str], rows_read: Callable[[int], object]
) -> Iterator[tuple[Row, Features]]:
    seen, values = set[int](), values_of(log)
    for count, (line, record) in enumerate(log.records()):
        if count % _ROWS_BETWEEN_REPORTS == 0:
            rows_read(count)
        own = record.measured if metric is None else (record.metrics or {}).get(metric, Measured())
        if record.decision_id is not None and hash(record.decision_id) in seen:
            counts["rows left out because their id came before"] += 1
        elif own.window_closes:
            counts[f"rows left out because their {'reward ' * (metric is None)}window was still open"] += 1
        else:
            seen.update(() if record.decision_id is None else [hash(record.decision_id)])
            if record.override_arm:
                counts["rows that count for the arm that was drawn, though a person gave another"] += 1
            value = values[record.arm] if record.arm in values else logged_values(record).get(record.arm, 1)
            row, features = row_of(log, line, record, value)
            # Where its like got no default, only those who did something have a value.
            yield row._replace(reward=None if own.unlearned else own.value) if metric else row, features
