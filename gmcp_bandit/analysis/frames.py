"""`analyse`: a data frame as a study."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np

from gmcp_bandit.analysis.analysing import analysis_of
from gmcp_bandit.analysis.arms import combined, refuse_measurements
from gmcp_bandit.analysis.evidence.study import MOST_VALUES, Row, Setup, Study, gather
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.data.cells import YES_NO
from gmcp_bandit.data.features import Features
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import MAX_METRICS, number_problem

_PLAIN = {int, float, bool, str, list, tuple, dict, type(None)}


def analyse(
    frame: Any,
    arm: str | Sequence[str],
    reward: str,
    probability: str | None = None,
    unit: str | None = None,
    control: object = None,
    ignore: Collection[str] = (),
    lower_is_better: bool = False,
    seed: int = 0,
    before: Collection[str] = (),
    strata: Collection[str] = (),
    missing: Collection[float] = (),
    metrics: Collection[str] = (),
    lower_metrics: Collection[str] = (),
) -> Analysis:
    """What each arm earns, who does better on which, and whether choosing for each user pays.

    `frame` is a pandas, Polars or Arrow table, or a mapping of columns. Each column without another role
    is a covariate. The arms' own estimates use only those that were known `before` the draw ("*" is all),
    and the `strata` by which the arms' chances differed. Without `probability`, the arms are taken to have
    been drawn in fixed proportions. With several columns as the `arm`, each combination is one. `missing`
    are the outcomes that stand for a lost one. `metrics` are further outcomes, each with a report of its
    own; `lower_metrics` too, and of those lower is better.
    """
    columns, factors, ignored, layers = _columns(frame), _listed(arm), _listed(ignore), _listed(strata)
    earlier = [name for name in _listed(before) if name != "*"]
    lower = _listed(lower_metrics)
    further = list(dict.fromkeys([*_listed(metrics), *lower]))
    roles = [
        *(("metrics", name) for name in further),
        *(("arm", name) for name in factors),
        ("reward", reward),
        ("probability", probability),
        ("unit", unit),
    ]
    others = {"ignore": ignored, "before": earlier, "strata": layers}
    for role, name in [*roles, *((role, name) for role, names in others.items() for name in names)]:
        if name is not None and name not in columns:
            raise _invalid(
                role,
                f"there is no column {quoted(name)}; choose from "
                f"{', '.join(map(quoted, list(columns)[:30]))}",
            )
    taken = [name for _, name in roles if name is not None]
    if not factors:
        raise _invalid("arm", "name a column")
    if len(further) > MAX_METRICS:
        raise _invalid("metrics", f"name at most {MAX_METRICS}, and ignore the rest")
    if len(set(taken)) < len(taken) or ({*earlier, *layers} - {unit}) & {*taken, *ignored}:
        raise _invalid("frame", "a column is given two roles; name it for one only")
    covariates = {str(name): _values(columns[name]) for name in columns if name not in (*taken, *ignored)}
    unread = [name for name, values in covariates.items() if not _PLAIN.issuperset(map(type, values))]
    covariates = {name: values for name, values in covariates.items() if name not in unread}
    given = [None if name is None else _values(columns[name]) for _, name in roles]
    if len({len(values) for values in (*given, *covariates.values()) if values is not None}) > 1:
        raise _invalid("frame", "its columns differ in length")
    lost = {_number("missing", code, 0) for code in _listed(missing)}
    measured, given = given[: len(further)], given[len(further) :]
    rows, users, is_whole = gather(_rows(given, covariates, lost))
    if not rows or not is_whole:
        raise _invalid("frame", f"must hold from 1 row to {MOST_VALUES:,} values")
    # Whole numbers may well be the names of many arms.
    if any(isinstance(value, float) and not value.is_integer() for value in given[0] or ()):
        refuse_measurements(Counter(row.arm for row in rows), str(factors[0]))
    setup = Setup.of_table(
        map(str, _listed(before)),
        map(str, layers),
        outcome=str(reward),
        probability=None if probability is None else str(probability),
        unit=None if unit is None else str(unit),
        ignored=list(map(str, ignored)),
    )
    name = None if control is None else combined(map(_label, _listed(control)))
    report = analysis_of(Study.of(rows, users, setup=setup), name, lower_is_better, seed)
    reports = {}
    for column, values in zip(further, measured, strict=True):
        numbers = (_number(f"metrics: {quoted(column)}", value, i) for i, value in enumerate(values or ()))
        own = [row._replace(reward=None if y in lost else y) for row, y in zip(rows, numbers, strict=True)]
        study = Study.of(own, users, setup=setup._replace(outcome=str(column)))
        reports[str(column)] = analysis_of(study, report.control, column in lower, seed)
    notes = [f"the column {quoted(name)} holds neither numbers nor text, and is not used" for name in unread]
    return report.model_copy(update={"warnings": report.warnings + notes, "metrics": reports})


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _columns(frame: Any) -> Mapping[Any, Any]:
    if isinstance(frame, Mapping):
        return frame
    if (names := getattr(frame, "column_names", getattr(frame, "columns", None))) is None:
        raise _invalid("frame", "must be a data frame, or a mapping of columns")
    if len(set(names)) < len(names):
        raise _invalid("frame", "has a column's name twice; give each its own")
    return {name: frame[name] for name in names}


def _values(column: Any) -> list[Any]:
    """With None for whatever stands for a missing value."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        column = column.astype("datetime64[us]")
    read = next(
        filter(None, (getattr(column, name, None) for name in ("tolist", "to_pylist", "to_list"))), None
    )
    values = read() if read else list(column)
    if not _PLAIN.issuperset(map(type, values)):
        values = [
            None if type(v).__name__ in ("NAType", "NaTType") else v.tolist() if hasattr(v, "tolist") else v
            for v in values
        ]
        values = [str(v) if isinstance(v, date | time) or type(v).__name__ == "Period" else v for v in values]
    return [None if type(value) is float and math.isnan(value) else value for value in values]


def _rows(
    given: list[list[Any] | None], covariates: dict[str, list[Any]], lost: set[float | None]
) -> Iterator[tuple[Row, Features]]:
    *factors, rewards, chances, units = given
    assert rewards is not None
    arms = zip(*filter(None, factors), strict=True)
    for i, (arm, reward, *values) in enumerate(zip(arms, rewards, *covariates.values(), strict=True)):
        if None in arm:
            raise _invalid("arm", f"row {i} names none; fill it in or drop the row")
        chance = chances and _number("probability", chances[i], i)
        if chances and not (chance and 0 < chance <= 1):
            raise _invalid(
                "probability", f"row {i} has {quoted(chances[i])}; each must be above 0 and at most 1"
            )
        unit = _label(units[i]) if units and units[i] is not None else None
        outcome = _number("reward", reward, i)
        row = Row(
            combined(map(_label, arm)),
            None if outcome in lost else outcome,
            chance or None,
            None,
            unit,
            time=i,
        )
        yield row, read_logged(dict(zip(covariates, values, strict=True))).features


def _label(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _number(role: str, value: Any, row: int) -> float | None:
    if value is None:
        return None
    try:
        number = float(YES_NO.get(value.strip().lower(), value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise _invalid(role, f"row {row} has {quoted(value)}, which is not a number") from None
    if problem := number_problem(number):
        raise _invalid(role, f"in row {row}, {problem}")
    return number


def _invalid(field: str, problem: str) -> InvalidInputError:
    return InvalidInputError("invalid_request", f"{field}: {problem}")
