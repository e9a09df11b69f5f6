"""A log file as a study."""

from collections import Counter
from collections.abc import Callable, Iterator

from app.lab.logs import Log, diagnostics
from app.lab.reading.common import find_name
from app.lab.studies import about_ids, logged_values, row_of, setup_of, values_of
from gmcp_bandit.analysis.analysing import analysis_of
from gmcp_bandit.analysis.evidence.study import MOST_VALUES, Row, Study, gather
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError

_ROWS_BETWEEN_REPORTS = 2_000


def analyse_log(
    log: Log,
    control: str | None,
    seed: int,
    rows_read: Callable[[int], object],
    step_done: Callable[[], object],
) -> Analysis:
    setup = setup_of(log)
    if control is not None and control not in log.arms:
        control = find_name(control, list(log.arms), "arm")
    counts = Counter[str]()
    rows, users, is_whole = gather(_rows(log, counts, rows_read))
    if not rows:
        raise InvalidInputError(
            "no_samples", "the reward windows of all decisions are still open; export again later"
        )
    if not is_whole:
        raise InvalidInputError(
            "invalid_log",
            f"the log has over {MOST_VALUES:,} values; --ignore some columns, or give fewer rows",
        )
    study = Study.of(rows, users, setup=setup)
    report = analysis_of(study, control, bool(log.options.get("lower_is_better")), seed, step_done)
    warnings = [
        *report.warnings,
        *(f"{what}: {count:,}" for what, count in counts.items()),
        *diagnostics.about_arm_names(list(log.arms)),
        *about_ids(log, report.warnings),
    ]
    return report.model_copy(update={"warnings": warnings})


def _rows(
    log: Log, counts: Counter[str], rows_read: Callable[[int], object]
) -> Iterator[tuple[Row, Features]]:
    seen, values = set[int](), values_of(log)
    for count, (line, record) in enumerate(log.records()):
        if count % _ROWS_BETWEEN_REPORTS == 0:
            rows_read(count)
        if record.decision_id is not None and hash(record.decision_id) in seen:
            counts["rows left out because their id came before"] += 1
        elif record.window_closes:
            counts["rows left out because their reward window was still open"] += 1
        else:
            seen.update(() if record.decision_id is None else [hash(record.decision_id)])
            if record.override_arm:
                counts["rows that count for the arm that was drawn, though a person gave another"] += 1
            value = values[record.arm] if record.arm in values else logged_values(record).get(record.arm, 1)
            yield row_of(log, line, record, value)
