"""How the rows of a table become records."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

from app.lab import export_format
from app.lab.reading import Table
from app.lab.reading.cells import BOOLEANS, MISSING, parse_number
from app.lab.reading.common import Column, find_name, listed, located
from app.lab.reading.grid import GridTable
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.parsing import parse

_YES_NO = BOOLEANS | {"y": True, "n": False, "t": True, "f": False}
_WORD = re.compile(r"\w+")
_PROBED_ROWS = 2_000
_LONGEST_WORD = 100


@dataclass(frozen=True)
class ColumnReport:
    name: str
    role: Literal["arm", "reward", "probability", "covariate", "ignored", "log field"]
    read_as: str
    missing: int


class ForeignLayout:
    """One column is the arm, one the reward, perhaps one the probability; the rest are covariates."""

    def __init__(
        self,
        table: Table,
        arm: str | None,
        reward: str | None,
        probability: str | None,
        ignore: Sequence[str],
        randomised: bool,
    ) -> None:
        if arm is None or reward is None:
            names = listed([column.name for column in table.columns])
            raise _misused(f"say which columns to use with --arm and --reward; choose from {names}")
        self._table = table
        self._mode = "random" if randomised else "observed"
        self._arm, self._reward = table.find(arm), table.find(reward)
        self._probability = None if probability is None else table.find(probability)
        self._ignored = set(map(table.find, ignore))
        roles = [self._arm, self._reward, *filter(None, [self._probability])]
        for name in roles:
            if roles.count(name) > 1 or name in self._ignored:
                raise _misused(f"column {quoted(name)} is given two roles; name it in one option only")
        self._marks = {column.name: column.decimal for column in table.columns}
        self._free_text = self._find_free_text()
        self.columns = [self._report(column) for column in table.columns]
        unused = self._ignored | {self._arm}
        self.notes = table.file_notes + [c.note for c in table.columns if c.note and c.name not in unused]
        self.notes += [located("is free text, read as a list of words", column=n) for n in self._free_text]

    def records(self) -> Iterator[tuple[int, Record]]:
        for line, row in self._table.numbered_rows([self._arm], self._ignored):
            if (arm := row.pop(self._arm)) is None:
                cause = "names no arm; fill it in or remove the row (for an arm called NA, give --text)"
                raise _invalid(cause, line, self._arm)
            fields = {"arm": arm, "mode": self._mode, "reward": self._number(row, self._reward, line)}
            if self._probability:
                fields["probability"] = self._chance(row, self._probability, line)
            for name in self._free_text:
                if isinstance(row.get(name), str):
                    row[name] = words(row[name])
            fields["covariates"] = row
            try:
                yield line, parse(Record, fields)
            except InvalidInputError as error:
                raise _invalid(error.message, line) from None

    def _number(self, row: dict[str, Any], name: str, line: int) -> float | None:
        value = row.pop(name, None)
        number = value
        if isinstance(value, str):
            cell = value.strip().lower()
            if cell in MISSING:
                return None
            number = _YES_NO[cell] if cell in _YES_NO else parse_number(cell, self._marks[name])
        if value is None:
            return None
        if not isinstance(number, int | float) or abs(number) > 1e300:
            cause = f"{quoted(value)} is not a number, yes or no; correct it, or name it with --missing"
            raise _invalid(cause, line, name)
        return float(number)

    def _chance(self, row: dict[str, Any], name: str, line: int) -> float:
        chance = self._number(row, name, line)
        if chance is None or not 0 < chance <= 1:
            shown = "is empty" if chance is None else f"is {chance:g}"
            raise _invalid(f"{shown}; the logged arm's probability must be above 0 and at most 1", line, name)
        return chance

    def _find_free_text(self) -> list[str]:
        """Columns of sentences: taken whole, hardly any would occur twice."""
        taken = {self._arm, self._reward, self._probability, *self._ignored}
        texts: dict[str, list[str]] = {
            column.name: []
            for column in self._table.columns
            if column.kind == "text" and column.name not in taken and not column.verbatim
        }
        if not texts:
            return []
        others = [column.name for column in self._table.columns if column.name not in texts]
        for row in islice(self._table.rows(skip=others), _PROBED_ROWS):
            for name, text in row.items():
                if text:
                    texts[name].append(text)
        return [name for name, seen in texts.items() if is_prose(seen)]

    def _report(self, column: Column) -> ColumnReport:
        name, missing = column.name, column.missing
        if name in self._ignored:
            return ColumnReport(name, "ignored", "", missing)
        if name == self._arm:
            return ColumnReport(name, "arm", "label", missing)
        if name in (self._reward, self._probability):
            return ColumnReport(name, "reward" if name == self._reward else "probability", "number", missing)
        kind = "words" if name in self._free_text else "category" if column.kind == "text" else column.kind
        return ColumnReport(name, "covariate", kind, missing)


class ExportLayout:
    """Our own export, which says everything itself. `ignore` names covariates to leave out."""

    def __init__(
        self,
        table: Table,
        arm: str | None,
        reward: str | None,
        probability: str | None,
        ignore: Sequence[str],
    ) -> None:
        for role, given in (("arm", arm), ("reward", reward), ("probability", probability)):
            if given is not None and table.find(given) != role:
                raise _misused(f"--{role}: in a gmcp export the column is {role!r}; leave the option out")
        self._table = table
        self._ignored: set[str] = set()
        if ignore:
            names = sorted(
                {k for _, r in self.records() if isinstance(r.covariates, dict) for k in r.covariates}
            )
            self._ignored = {find_name(name, names, "covariate") for name in ignore}
        self.notes = ["the file is a gmcp export: ids, modes and probabilities are taken from it"]
        self.columns = [
            ColumnReport(column.name, "log field", "as exported", column.missing)
            if column.name in export_format.COLUMNS
            else ColumnReport(column.name, "ignored", "", column.missing)
            for column in table.columns
        ]
        if extra := [column.name for column in self.columns if column.role == "ignored"]:
            self.notes.append(f"skipped columns that an export does not have: {listed(extra)}")

    def records(self) -> Iterator[tuple[int, Record]]:
        all_text = isinstance(self._table, GridTable)
        for line, row in self._table.raw_rows():
            try:
                record = export_format.from_row(row, all_text)
            except InvalidInputError as error:
                raise _invalid(error.message, line) from None
            if self._ignored and isinstance(record.covariates, dict):
                for name in self._ignored:
                    record.covariates.pop(name, None)
            yield line, record


def words(text: str) -> list[str]:
    """The distinct lower-case words of a text, in order."""
    return list(dict.fromkeys(word[:_LONGEST_WORD] for word in _WORD.findall(text.lower())))


def is_prose(texts: list[str]) -> bool:
    # Tokens without a letter do not count, or a timestamp would pass for a sentence.
    count = sum(any(map(str.isalpha, token)) for text in texts for token in text.split(maxsplit=50))
    return count >= 3 * len(texts) and len(set(texts)) > max(10, len(texts) / 4)


def _misused(message: str) -> InvalidInputError:
    return InvalidInputError("invalid_option", message)


def _invalid(cause: str, line: int, column: str | None = None) -> InvalidInputError:
    return InvalidInputError("invalid_log", located(cause, line, column))
