"""Arms' names: which is the control, those of a factorial design, and numbers that are none."""

import re
from collections.abc import Iterable, Mapping, Sequence

from gmcp_bandit.data.cells import is_number
from gmcp_bandit.errors import InvalidInputError, quoted

WIDE_LAYOUT = (
    "a wide layout, with a column for each arm, stack the table so that one column names the arm "
    "and another holds the outcome"
)
_JOINT = " + "
_MOST_DOSES, _ROWS_OF_A_DOSE = 7, 4
# The surest first. The first two may be part of a name.
_CONTROLS = [
    re.compile(pattern)
    for pattern in (
        r"(.* )?(controls?|ctrl|ctl|placebo|sham|baseline|holdout)( .*)?|none",
        r"(.* )?(wait(ing)? ?list(ed)?|usual|standard (of )?care|untreated|status quo|tau)( .*)?",
        r"(no|not|without) .*|nothing|vehicle|saline|comparator|comparison( group)?",
        r"standard|reference|default|original|current|existing|legacy",
        r"old( .*)?|off|no|false|0",
    )
]


def combined(levels: Iterable[str]) -> str:
    return _JOINT.join(levels)


def refuse_measurements(rows: Mapping[str, int], column: str) -> None:
    """From each arm's rows. Numbers that hardly recur were measured, and not drawn."""
    if _MOST_DOSES < len(rows) > sum(rows.values()) / _ROWS_OF_A_DOSE and all(map(is_number, rows)):
        raise InvalidInputError(
            "invalid_log",
            f"arm: the column {quoted(column)} holds measurements; if this is {WIDE_LAYOUT}",
        )


def default_control(arms: Sequence[str]) -> str:
    """The one that is most named like a control, in all its factors; or else the first."""

    def rank(level: str) -> int:
        words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", level).casefold()))
        return next((k for k, pattern in enumerate(_CONTROLS) if pattern.fullmatch(words)), len(_CONTROLS))

    return min(arms, key=lambda arm: sum(map(rank, levels := arm.split(_JOINT))) / len(levels))
