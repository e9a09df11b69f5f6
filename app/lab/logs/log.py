"""Opens a log, checking every row once so that later passes hold no surprise."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from app.lab.export_format import MARKER
from app.lab.logs import diagnostics
from app.lab.logs.layouts import ColumnReport, ExportLayout, ForeignLayout
from app.lab.reading import ReadOptions, open_table
from app.lab.reading.common import located
from app.service.records import Record
from gmcp_bandit.data.features import check_length, encode
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import MAX_ARMS
from gmcp_bandit.options import FamilyName

# The evenly spaced sample that columns are judged on is bounded in rows and in features.
_SAMPLE_ROWS = 10_000
_SAMPLE_FEATURES = 500_000
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Log:
    """`records()` streams (line, record) pairs from the file anew at each call.

    `arms` maps each arm to its rows, by name; an export's arms that were only eligible have 0.
    `notes` say what was done to the file, `warnings` what the user should look into.
    """

    arms: Mapping[str, int]
    row_count: int
    unrewarded: int
    family: FamilyName
    is_export: bool
    columns: Sequence[ColumnReport]
    notes: Sequence[str]
    warnings: Sequence[str]
    records: Callable[[], Iterator[tuple[int, Record]]]


def open_log(
    path: Path | str,
    arm: str | None = None,
    reward: str | None = None,
    *,
    probability: str | None = None,
    ignore: Sequence[str] = (),
    randomised: bool = False,
    options: ReadOptions | None = None,
) -> Log:
    """Read `path` as a log. An export needs no columns named, and keeps its own modes."""
    table = open_table(path, options)
    is_export = any(column.name == MARKER for column in table.columns)
    layout = (
        ExportLayout(table, arm, reward, probability, ignore)
        if is_export
        else ForeignLayout(table, arm, reward, probability, ignore, randomised)
    )
    summary = _Summary()
    for line, record in layout.records():
        try:
            summary.add(line, record)
        except InvalidInputError as error:
            raise InvalidInputError(error.code, located(error.message, line)) from None
    if not is_export and summary.counts[record.arm] == 1 and record.arm.lower().strip(":") in _TOTALS:
        raise InvalidInputError("invalid_log", located("is a row of totals, not a decision; remove it", line))
    arms = {name: summary.counts[name] for name in sorted(summary.arms)}
    warnings = diagnostics.about_arm_names(list(arms)) + diagnostics.about_columns(summary.sample)
    if randomised and not is_export:
        warnings += diagnostics.about_counts(arms)
    if summary.unrewarded and not is_export:
        warnings.append(
            f"rows without a reward: {summary.unrewarded:,}, the first on line {summary.first_unrewarded}; "
            "nothing is learned from them, so if an empty cell means 0, fill it in"
        )
    return Log(
        arms=arms,
        row_count=table.row_count,
        unrewarded=summary.unrewarded,
        family="logistic" if summary.binary and summary.unrewarded < table.row_count else "linear",
        is_export=is_export,
        columns=layout.columns,
        notes=layout.notes,
        warnings=warnings,
        records=layout.records,
    )


class _Summary:
    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.arms: set[str] = set()
        self.binary = True
        self.unrewarded = 0
        self.first_unrewarded = 0
        self.sample: list[Record] = []
        self._length: int | None = None
        self._rewarded = 0
        self._stride = 1
        self._features = 0

    def add(self, line: int, record: Record) -> None:
        features = encode(record.covariates)
        self._length = check_length(features, self._length)
        self.counts[record.arm] += 1
        self.arms.update((record.arm, record.override_arm or record.arm), record.eligible_arms or ())
        if len(self.arms) > MAX_ARMS:
            raise InvalidInputError(
                "too_many_arms", f"over {MAX_ARMS:,} different arms; check that --arm names the right column"
            )
        if record.reward is None:
            self.unrewarded += 1
            self.first_unrewarded = self.first_unrewarded or line
            return
        self.binary = self.binary and record.reward in (0, 1)
        if self._rewarded % self._stride == 0:
            self.sample.append(record)
            self._features += len(features)
            if len(self.sample) > _SAMPLE_ROWS or self._features > _SAMPLE_FEATURES:
                self.sample, self._features = self.sample[::2], self._features // 2
                self._stride *= 2
        self._rewarded += 1
