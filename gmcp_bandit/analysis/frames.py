"""`analyse`: a data frame as a study."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from gmcp_bandit.analysis.analysing import analysis_of
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.analysis.study import MOST_VALUES, Row, Study, gather
from gmcp_bandit.data.cells import YES_NO
from gmcp_bandit.data.features import Features
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import number_problem

_PLAIN = {int, float, bool, str, list, tuple, dict, type(None)}


def analyse(
    frame: Any,
    arm: str,
    reward: str,
    probability: str | None = None,
    unit: str | None = None,
    control: object = None,
    ignore: Collection[str] = (),
    lower_is_better: bool = False,
    seed: int = 0,
) -> Analysis:
    """What each arm earns, who does better on which, and whether choosing for each user pays.

    `frame` is a pandas, Polars or Arrow table, or a mapping of columns. Each column without another role
    is a covariate, and must have been known before the arm was drawn. Without `probability`, the arms
    are taken to have been drawn in fixed proportions.
    """
    columns, ignored = _columns(frame), [ignore] if isinstance(ignore, str) else list(ignore)
    roles = [("arm", arm), ("reward", reward), ("probability", probability), ("unit", unit)]
    for role, name in [*roles, *(("ignore", name) for name in ignored)]:
        if name is not None and name not in columns:
            raise _invalid(
                role,
                f"there is no column {quoted(name)}; choose from "
                f"{', '.join(map(quoted, list(columns)[:30]))}",
            )
    taken = [name for _, name in roles if name is not None]
    if len(set(taken)) < len(taken):
        raise _invalid("frame", "a column is given two roles; name it for one only")
    covariates = {str(name): _values(columns[name]) for name in columns if name not in (*taken, *ignored)}
    unread = [name for name, values in covariates.items() if not _PLAIN.issuperset(map(type, values))]
    covariates = {name: values for name, values in covariates.items() if name not in unread}
    given = [None if name is None else _values(columns[name]) for _, name in roles]
    if len({len(values) for values in (*given, *covariates.values()) if values is not None}) > 1:
        raise _invalid("frame", "its columns differ in length")
    rows, users, is_whole = gather(_rows(given, covariates))
    if not rows or not is_whole:
        raise _invalid("frame", f"must hold from 1 row to {MOST_VALUES:,} values")
    report = analysis_of(
        Study.of(rows, users), None if control is None else _label(control), lower_is_better, seed
    )
    notes = [f"the column {quoted(name)} holds neither numbers nor text, and is not used" for name in unread]
    return report.model_copy(update={"warnings": report.warnings + notes})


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
    read = next(
        filter(None, (getattr(column, name, None) for name in ("tolist", "to_pylist", "to_list"))), None
    )
    values = read() if read else list(column)
    if not _PLAIN.issuperset(map(type, values)):
        values = [
            None if type(v).__name__ in ("NAType", "NaTType") else v.tolist() if hasattr(v, "tolist") else v
            for v in values
        ]
    return [None if type(value) is float and math.isnan(value) else value for value in values]


def _rows(given: list[list[Any] | None], covariates: dict[str, list[Any]]) -> Iterator[tuple[Row, Features]]:
    arms, rewards, chances, units = given
    assert arms is not None and rewards is not None
    for i, (arm, reward, *values) in enumerate(zip(arms, rewards, *covariates.values(), strict=True)):
        if arm is None:
            raise _invalid("arm", f"row {i} names none; fill it in or drop the row")
        chance = chances and _number("probability", chances[i], i)
        if chances and not (chance and 0 < chance <= 1):
            raise _invalid(
                "probability", f"row {i} has {quoted(chances[i])}; each must be above 0 and at most 1"
            )
        unit = _label(units[i]) if units and units[i] is not None else None
        row = Row(_label(arm), _number("reward", reward, i), chance or None, None, unit)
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
