"""Someone else's table as a log: one column is the arm, one the reward, and most others are covariates."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

from app.lab.logs.fingerprints import Fingerprints
from app.lab.logs.layouts import ColumnReport, Layout, Roles, invalid
from app.lab.reading import Table
from app.lab.reading.common import Column, listed, located, misused
from app.service.records import Measured, Record
from gmcp_bandit.analysis.arms import WIDE_LAYOUT, combined
from gmcp_bandit.data.cells import MISSING, YES_NO, parse_list, parse_number
from gmcp_bandit.data.types import CovariateType
from gmcp_bandit.data.words import words
from gmcp_bandit.errors import quoted
from gmcp_bandit.limits import (
    MAX_FEATURE_NAME_LENGTH,
    MAX_MAGNITUDE,
    MAX_NAME_LENGTH,
    MAX_UNIT_LENGTH,
    text_problem,
)

MAX_TRIALS = 50_000_000
_PROBED_ROWS, _BATCH_CELLS = 2_000, 40_000
_NO_ANSWER = re.compile(
    r"(do ?n.?t|do not) know.*|dk|refus(ed|al).*|no (answer|response|data)|missing|unknown|n/?a"
    r"|not (applicable|answered|asked|stated)|prefer not to.*|lost to follow.*",
    re.IGNORECASE,
)
_TYPES: dict[str, CovariateType] = {"number": "number", "boolean": "boolean", "text": "category"}


class TableLayout(Layout):
    kind = "table"

    def __init__(self, table: Table, roles: Roles) -> None:
        if not roles.factors or roles.reward is None:
            names = listed([column.name for column in table.columns])
            raise misused(
                f"say which columns to use with --arm and --reward; choose from {names}{table.hint}"
            )
        self._table, self.row_count = table, table.row_count
        self._mode: Any = "random" if roles.randomised else "observed"
        self._factors, self._reward = list(map(table.find, roles.factors)), table.find(roles.reward)
        self._probability, self._trials, self._unit = (
            name and table.find(name) for name in (roles.probability, roles.trials, roles.unit)
        )
        self.metric_columns = {name: table.find(name) for name in roles.all_metrics}
        self._outcomes = [self._reward, *self.metric_columns.values()]
        self._ignored = set(map(table.find, roles.ignore))
        before = [name if name == "*" else table.find(name) for name in roles.before]
        strata = list(map(table.find, roles.strata))
        # With the columns' real names.
        self.roles = replace(
            roles,
            arm=self._factors,
            reward=self._reward,
            probability=self._probability,
            unit=self._unit,
            ignore=sorted(self._ignored),
            before=before,
            strata=strata,
        )
        earlier = {*before, *strata} - {self._unit}
        taken = [
            *self._factors,
            *self._outcomes,
            *filter(None, [self._probability, self._trials, self._unit]),
        ]
        for name in (*taken, *self._ignored):
            if taken.count(name) + (name in self._ignored) + (name in earlier) > 1:
                raise misused(f"column {quoted(name)} is given two roles; name it in one option only")
        self._scales = {name: _scale(codes) for name, codes in table.codes.items() if name in taken}
        self._marks = {column.name: column.decimal for column in table.columns}
        covariates = [c for c in table.columns if c.name not in taken and c.name not in self._ignored]
        types = {c.name: "text" if c.verbatim else _TYPES[c.kind] for c in covariates if c.kind in _TYPES}
        self._readers: dict[str, Callable[[str], Any]] = {}
        self._probe([c.name for c in covariates if c.kind == "text" and not c.verbatim], types, roles)
        declared = {c.name: roles.types[c.name] for c in covariates if c.name in roles.types}
        self._labels = [
            *self._factors,
            *(c.name for c in table.columns if c.problem and c.name in self._ignored),
        ]
        self._labels += [self._unit] if self._unit else []
        self._labels += [
            c.name
            for c in covariates
            if declared.get(c.name) in ("category", "text", "ignore")
            and c.kind != "nested"
            and (c.problem or c.kind != "mixed")
        ]
        self._table.keep_as_written(name for name, kind in declared.items() if kind == "text")
        types |= declared | dict.fromkeys(self._ignored, "ignore")
        self.types = {
            n: kind for n, kind in types.items() if len(n) <= MAX_FEATURE_NAME_LENGTH and not text_problem(n)
        }
        self.columns = [self._report(column) for column in table.columns]
        unused = self._ignored | set(self._labels)
        self.notes = table.file_notes + [c.note for c in table.columns if c.note and c.name not in unused]
        for name in self._outcomes:
            if lost := [label for label, code in self._scales.get(name, {}).items() if code is None]:
                self.notes.append(located(f"{listed(lost)} is read as missing", column=name))
        for name in self._readers:
            how = (
                "is free text, read as a list of words"
                if types[name] == "words"
                else "holds lists, read item by item"
            )
            self.notes.append(located(how, column=name))
        self.notes += [
            located(f"has the type {declared[c.name]!r} already, which --text does not change", column=c.name)
            for c in covariates
            if c.verbatim and declared.get(c.name, "text") != "text"
        ]
        self.flags = [
            *(f"--arm {name}" for name in self._factors),
            f"--reward {self._reward}",
            *(f"--metric {name}" for name in sorted(self.metric_columns)),
            *["--randomised"] * roles.randomised,
            *[f"--trials {self._trials}"] * bool(self._trials),
            *[f"--unit {self._unit}"] * bool(self._unit),
            *(f"--ignore {n}" for n in sorted(self._ignored)),
        ]

    def records(self, fingerprints: Fingerprints | None = None) -> Iterator[tuple[int, Record]]:
        rows, names, decisions = self._table.numbered_rows(self._labels), dict[tuple[str, ...], str](), 0
        while batch := list(islice(rows, max(1, _BATCH_CELLS // len(self.columns)))):
            if fingerprints:
                fingerprints.add([line for line, _ in batch], [row for _, row in batch], set(self._outcomes))
            for line, row in batch:
                if (levels := tuple(map(row.pop, self._factors))) not in names:
                    names[levels] = self._checked_arm(levels, line)
                arm = names[levels]
                values = [self._number(row, name, line) for name in self._outcomes]
                chance = self._chance(row, self._probability, line) if self._probability else None
                unit = self._checked_unit(row.pop(self._unit, None), line) if self._unit else None
                for name in self._ignored:
                    row.pop(name, None)
                for name, read in self._readers.items():
                    if isinstance(row.get(name), str) and (value := read(row[name])) is not None:
                        row[name] = value
                shares: Iterable[Sequence[float | None]] = (values,)
                if self._trials:
                    count = self._count(row, self._trials, any(values), line)
                    if (decisions := decisions + count) > MAX_TRIALS:
                        cause = f"takes the log past {MAX_TRIALS:,} decisions; divide the counts"
                        raise invalid(cause, line, self._trials)
                    self.averaged |= {
                        name
                        for name, total in zip(self._outcomes, values, strict=True)
                        if count > 1 and total is not None and not _counts_successes(total, count)
                    }
                    shares = zip(*(_shares(total, count) for total in values), strict=True)
                for reward, *further in shares:
                    record = Record(
                        arm=arm, mode=self._mode, reward=reward, probability=chance, covariates=row, unit=unit
                    )
                    if further:
                        named = zip(self.metric_columns, further, strict=True)
                        record.metrics = {name: Measured(value) for name, value in named if value is not None}
                    yield line, record

    def _checked_arm(self, levels: tuple[Any, ...], line: int) -> str:
        if None in levels:
            name = self._factors[levels.index(None)]
            cause = "names no arm; fill it in or remove the row (for an arm called NA, give --text)"
            if any(column.name == name and column.kind == "number" for column in self._table.columns):
                cause += f"; or if this is {WIDE_LAYOUT}"
            raise invalid(cause, line, name)
        arm = combined(levels)
        if problem := text_problem(arm) or (
            len(arm) > MAX_NAME_LENGTH and f"is over {MAX_NAME_LENGTH} characters"
        ):
            raise invalid(f"arm: {problem}", line, self._factors[0])
        return arm

    def _checked_unit(self, unit: str | None, line: int) -> str | None:
        if unit and (
            problem := text_problem(unit)
            or (len(unit) > MAX_UNIT_LENGTH and f"is over {MAX_UNIT_LENGTH:,} characters")
        ):
            raise invalid(f"unit: {problem}", line, self._unit)
        return unit or None

    def _number(self, row: dict[str, Any], name: str, line: int) -> float | None:
        number = value = row.pop(name, None)
        if isinstance(value, str):
            if (cell := value.strip().lower()) in MISSING:
                return None
            if value in self._scales.get(name, ()):
                return self._scales[name][value]
            number = YES_NO[cell] if cell in YES_NO else parse_number(cell, self._marks[name])
        if value is None:
            return None
        if not isinstance(number, int | float) or not abs(number) <= MAX_MAGNITUDE:
            cause = f"{quoted(value)} is not a number, yes or no; correct it, or name it with --missing"
            raise invalid(cause, line, name)
        return None if self._table.is_missing_code(number) else float(number)

    def _chance(self, row: dict[str, Any], name: str, line: int) -> float:
        chance = self._number(row, name, line)
        if chance is None or not 0 < chance <= 1:
            shown = "is empty" if chance is None else f"is {chance:g}"
            raise invalid(f"{shown}; the logged arm's probability must be above 0 and at most 1", line, name)
        return chance

    def _count(self, row: dict[str, Any], name: str, has_earned: bool, line: int) -> int:
        count = self._number(row, name, line)
        if count is None or count < 0 or not count.is_integer() or (has_earned and not count):
            raise invalid(
                "must be the row's number of decisions: a whole number, and not 0 if it has a reward",
                line,
                name,
            )
        return int(count)

    def _probe(self, names: list[str], types: dict[str, CovariateType], roles: Roles) -> None:
        """Find the columns of lists; and those of sentences, of which hardly any would occur twice."""
        texts: dict[str, list[str]] = {name: [] for name in names}
        others = [column.name for column in self._table.columns if column.name not in texts]
        for row in islice(self._table.rows(skip=others), _PROBED_ROWS) if names else ():
            for name, text in row.items():
                if text:
                    texts[name].append(text)
        for name, seen in texts.items():
            lists = list(map(parse_list, seen))
            if seen and None not in lists and roles.types.get(name) != "words":
                self._readers[name] = parse_list
                items = [item for found in lists for item in found or ()]
                measured = any(isinstance(i, float) for i in items) and not any(
                    isinstance(i, str) for i in items
                )
                types[name] = "number" if measured else "category"
            elif roles.types.get(name, "words" if is_prose(seen) else None) == "words":
                self._readers[name], types[name] = lru_cache(1_000)(words), "words"

    def _report(self, column: Column) -> ColumnReport:
        name, missing = column.name, column.missing
        if name in self._ignored:
            return ColumnReport(name, "ignored", "", missing)
        if name in (*self._factors, self._unit):
            return ColumnReport(name, "unit" if name == self._unit else "arm", "label", missing)
        if name in self.metric_columns.values():
            return ColumnReport(name, "metric", "number", missing)
        if name in (self._reward, self._probability, self._trials):
            role: Any = (
                "reward" if name == self._reward else "trials" if name == self._trials else "probability"
            )
            return ColumnReport(name, role, "number", missing)
        return ColumnReport(name, "covariate", self.types.get(name, column.kind), missing)


def _scale(codes: Mapping[str, Any]) -> dict[str, float | None]:
    """What value labels count for. They are read themselves only if all the answers among them can be."""
    answers = {label: label.strip().lower() for label in codes if not _NO_ANSWER.fullmatch(label.strip())}
    as_words = {label: YES_NO.get(cell) for label, cell in answers.items()}
    as_numbers = {label: parse_number(cell, ".") for label, cell in answers.items()}
    as_codes = {label: codes[label] for label in answers}
    read: Mapping[str, Any] = next(
        (own for own in (as_words, as_numbers) if None not in own.values()), as_codes
    )
    numbers = {label: float(value) for label, value in read.items() if isinstance(value, int | float)}
    return numbers | dict.fromkeys(label for label in codes if label not in answers)


def _counts_successes(total: float, count: int) -> bool:
    return total.is_integer() and 0 <= total <= count


def _shares(total: float | None, count: int) -> Iterator[float | None]:
    """A whole total as whole rewards, so that clicks stay 0 or 1; any other as equal parts."""
    if total is None or not total.is_integer():
        return (total and total / count for _ in range(count))
    whole = int(total)
    return (float((k + 1) * whole // count - k * whole // count) for k in range(count))


def is_prose(texts: list[str]) -> bool:
    # Tokens without a letter do not count, or a timestamp would pass for a sentence.
    tokens = (token for text in texts for token in text.split(maxsplit=50) if any(map(str.isalpha, token)))
    # In a script without spaces, a word is about two letters, and a name has up to four.
    count = sum(1 if token.isascii() else max(1, len(words(token)) // 2) for token in tokens)
    return count >= 3 * len(texts) and len(set(texts)) > max(10, len(texts) / 4)
