"""Opens a log, checking every row once so that later passes hold no surprise."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from app.lab.logs import diagnostics
from app.lab.logs.exports import ExportLayout
from app.lab.logs.fingerprints import Fingerprints
from app.lab.logs.layouts import Layout, Roles, invalid
from app.lab.logs.tables import TableLayout
from app.lab.logs.vowpal import open_vowpal
from app.lab.reading import ReadOptions, Source, open_table
from app.lab.reading.common import listed, located, misused
from app.service.exporting.layout import MARKER
from app.service.records import Record
from gmcp_bandit.data.features import are_plain, check_length, encode
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.limits import MAX_ARMS, MAX_METRICS

MAX_OPEN_ARMS = 2_000_000
# The evenly spaced sample that columns are judged on is bounded in rows and in features.
_SAMPLE_ROWS = 10_000
_SAMPLE_FEATURES = 500_000
_TOTALS = ("total", "totals", "grand total", "sum")
_BATCH = 500


@dataclass(frozen=True)
class Log:
    """`arms` maps each arm to its rows, by name; one that was only a candidate has 0.

    `notes` say what was done to the file, `warnings` what the user should look into.
    """

    source: Source
    layout: Layout
    arms: Mapping[str, int]
    row_count: int
    unrewarded: int
    family: FamilyName
    # Those of an experiment that is made from it.
    options: Mapping[str, Any]
    warnings: Sequence[str]
    fingerprints: Fingerprints
    notes: Sequence[str]
    # Evenly spaced rewarded records.
    sample: Sequence[Record]
    roles: Roles

    def records(self) -> Iterator[tuple[int, Record]]:
        """Each with its line, from the file anew at each call."""
        return self.layout.records()


def open_log(
    path: Path | str,
    roles: Roles,
    options: ReadOptions | None = None,
    *,
    open_arms: bool = False,
    fingerprinted: bool = False,
    take: Callable[[Sequence[tuple[int, Record]]], None] = lambda batch: None,
) -> Log:
    """`take` gets the records as they are checked."""
    if len(roles.all_metrics) > MAX_METRICS:
        raise misused(f"--metric: is given over {MAX_METRICS} times; name fewer, and --ignore the rest")
    source, options = Source(path), options or ReadOptions()
    if (layout := open_vowpal(source, roles, options)) is None:
        table = open_table(source, options)
        is_export = any(column.name == MARKER for column in table.columns)
        layout = (ExportLayout if is_export else TableLayout)(table, roles)
    fingerprints = Fingerprints()
    summary = _Summary(layout, open_arms)
    records = layout.records(fingerprints if fingerprinted else None)
    last = None
    while batch := list(islice(records, _BATCH)):
        summary.add(batch)
        take(batch)
        last = batch[-1]
    if last is None:
        raise InvalidInputError("invalid_log", "the file holds no decision; check the column of --trials")
    is_table = layout.kind == "table"
    if is_table and last[1].arm.lower().strip(":") in _TOTALS and summary.lines[last[1].arm] == last[0]:
        raise invalid("is a row of totals, not a decision; remove it", last[0])
    arms = {name: summary.counts[name] for name in sorted(summary.lines)}
    family: FamilyName = (
        "logistic" if summary.binary and summary.unrewarded < summary.counts.total() else "linear"
    )
    own = summary.options or {"arms": list(arms), "family": family, **layout.options}
    own = own | ({"metrics": metrics} if (metrics := summary.metric_options(roles)) else {})
    if roles.lower_is_better and layout.kind == "vw":
        raise misused("--lower-is-better: a Vowpal Wabbit log's costs already become rewards; leave it out")
    return Log(
        source,
        layout,
        arms,
        summary.counts.total(),
        summary.unrewarded,
        family,
        own | {"lower_is_better": True} if roles.lower_is_better else own,
        summary.warnings(roles),
        fingerprints,
        [*layout.notes, *summary.notes(roles)],
        summary.sample,
        roles,
    )


class _Summary:
    def __init__(self, layout: Layout, open_arms: bool) -> None:
        self._layout, self._open_arms = layout, open_arms or bool(layout.options.get("open_arms"))
        self.counts = Counter[str]()
        # By arm, the first line that names it.
        self.lines: dict[str, int] = {}
        self.options: dict[str, Any] | None = None
        self.binary = True
        # By further metric, whether all its values are 0 or 1; and those that an export's source removed.
        self._are_binary, self._removed = dict[str, bool](), set[str]()
        self.unrewarded = self._first_unrewarded = 0
        self.sample: list[Record] = []
        self._unreadable = 0
        self._has_units = self._has_keys = False
        self._length: int | None = None
        self._rewarded, self._stride = 0, 1

    def add(self, batch: Sequence[tuple[int, Record]]) -> None:
        types, first = self._layout.types, batch[0][1]
        if first.options and not self.counts:
            self.options = first.options
            self._open_arms = self._open_arms or bool(first.options.get("open_arms"))
        width = len(first.covariates) if isinstance(first.covariates, dict | list) else 1
        if not are_plain([record.covariates for _, record in batch], types):
            for line, record in batch:
                try:
                    if self._layout.kind == "export":
                        features, unreadable = read_logged(record.covariates, types)
                        self._unreadable += unreadable
                    else:
                        features = encode(record.covariates, types)
                    width = max(width, len(features))
                    self._length = check_length(features, self._length)
                except InvalidInputError as error:
                    raise InvalidInputError(error.code, located(error.message, line)) from None
        if self._layout.kind == "export":
            self._has_units |= any(record.unit for _, record in batch)
            self._has_keys |= any(record.unit_keys for _, record in batch)
        self.counts.update([record.arm for _, record in batch])
        for line, record in batch:
            if record.arm not in self.lines or self._layout.kind != "table":
                self._add_arms(line, record)
            for name, own in record.metrics.items() if record.metrics else ():
                if own.removed:
                    self._removed.add(name)
                elif own.value is not None:
                    self._are_binary[name] = self._are_binary.get(name, True) and own.value in (0, 1)
        rewarded = [record for _, record in batch if record.reward is not None]
        if len(rewarded) < len(batch):
            self.unrewarded += len(batch) - len(rewarded)
            self._first_unrewarded = self._first_unrewarded or next(
                line for line, r in batch if r.reward is None
            )
        self.binary = self.binary and {record.reward for record in rewarded} <= {0, 1}
        self.sample += rewarded[-self._rewarded % self._stride :: self._stride]
        self._rewarded += len(rewarded)
        while len(self.sample) > max(1, min(_SAMPLE_ROWS, _SAMPLE_FEATURES // max(width, 1))):
            self.sample, self._stride = self.sample[::2], 2 * self._stride

    def metric_options(self, roles: Roles) -> dict[str, Any]:
        """An export has its own. Otherwise a family is chosen as the reward's is."""
        found: dict[str, Any] = {
            name: {"family": "logistic" if self._are_binary.get(name) else "linear"}
            for name in (*self._layout.metric_columns, *self._are_binary)
        }
        found = dict(self.options.get("metrics") or {}) if self.options else found
        for name in roles.all_metrics:
            if name not in found or found[name].get("ratio"):
                names = listed([name for name, own in found.items() if not own.get("ratio")]) or "none"
                raise misused(f"--metric: the log has no values of {quoted(name)}; its metrics are {names}")
        return found | {name: found[name] | {"lower_is_better": True} for name in roles.lower_metrics}

    def notes(self, roles: Roles) -> Iterator[str]:
        if self._removed:
            yield (
                f"the values of removed metrics ({listed(sorted(self._removed))}) are used only by an "
                "experiment that has these"
            )
        if self._unreadable:
            yield f"values that its types cannot read, and that count as missing: {self._unreadable:,}"
        if roles.trials and not self._layout.averaged:
            yield "each total is taken for a number of successes, which earn 1 each"

    def warnings(self, roles: Roles) -> list[str]:
        kind = self._layout.kind
        found = diagnostics.about_arm_names(sorted(self.lines)) + diagnostics.about_columns(self.sample)
        if kind == "table" and not roles.trials:
            found += diagnostics.about_totals(self.sample)
        if kind == "table" and roles.randomised and not roles.strata:
            found += diagnostics.about_counts(dict(sorted(self.counts.items())))
        if self._has_units and not self._has_keys:
            found.append(
                "no row has unit_keys, so its units cannot be found or erased by their ids; "
                "keep the export's first row that has a unit"
            )
        if empty := [name for name in self._layout.metric_columns if name not in self._are_binary]:
            found.append(f"no row has a value of {listed(empty)}; if an empty cell means 0, fill it in")
        if self.unrewarded and kind != "export":
            found.append(
                f"rows without a reward: {self.unrewarded:,}, the first on line {self._first_unrewarded}; "
                f"nothing is learned from them{' about it' * bool(self._are_binary)}, "
                "so if an empty cell means 0, fill it in"
            )
        return found

    def _add_arms(self, line: int, record: Record) -> None:
        for arm in (record.arm, record.override_arm or record.arm, *(record.offered or ())):
            self.lines.setdefault(arm, line)
        most = (
            MAX_OPEN_ARMS if self._open_arms else MAX_ARMS if self._layout.kind == "table" else 10 * MAX_ARMS
        )
        if len(self.lines) > most:
            cause = (
                f"over {most:,} different arms; "
                "check that --arm names the right column, or use an experiment with open_arms"
            )
            raise InvalidInputError("too_many_arms", located(cause, line))
