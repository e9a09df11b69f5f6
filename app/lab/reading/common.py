"""What every format shares: the options, a column's description and the wording of errors."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from gmcp_bandit.errors import InvalidInputError, quoted

Kind: TypeAlias = Literal["number", "boolean", "text", "nested", "mixed", "empty"]

_DECIMAL, _MOST_DECIMALS = re.compile(r"(-?[0-9]+)(?:[.,]([0-9]+))?"), 20


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. Whatever is left out is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    text: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    sheet: str | None = None
    header_line: int | None = None
    no_header: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise misused(f"--decimal: {quoted(self.decimal)} is no decimal mark; give '.' or ','")
        if self.header_line is not None and self.header_line < 1:
            raise misused("--header-line: lines count from 1")
        if self.no_header and self.header_line:
            raise misused("--no-header: cannot go with --header-line; leave one out")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise misused(
                f"--delimiter: cannot split on {quoted(self.delimiter)}; give one character, tab or space"
            )
        try:
            io.TextIOWrapper(io.BytesIO(), "utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise misused(
                f"--encoding: {quoted(self.encoding)} is unknown; give a name such as utf-8 or cp1252"
            ) from None

    def missing_cells(self, semicolons: bool = False) -> frozenset[str]:
        """In lower case. A number counts with any zeros behind it, but 99,000 may be thousands."""
        found, mark = set[str](), self.decimal or ("," if semicolons else ".")
        for cell in (cell.strip().lower() for cell in self.missing or ()):
            found.add(cell)
            if number := _DECIMAL.fullmatch(cell):
                whole, digits = number[1], (number[2] or "").rstrip("0")
                found |= {whole} if not digits else set()
                found |= {
                    whole + each + digits.ljust(size, "0")
                    for each in ".,"
                    for size in range(max(len(digits), 1), _MOST_DECIMALS)
                    if size != 3 or each == mark
                }
        return frozenset(found)

    @property
    def separator(self) -> str | None:
        """The delimiter as a character; those that are hard to type have names."""
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)


@dataclass(frozen=True)
class Column:
    """How a column is read. One with a `problem` is refused as values, but can be skipped or be labels."""

    name: str
    kind: Kind
    missing: int
    decimal: str = "."
    note: str | None = None
    problem: str | None = None
    verbatim: bool = False


def unreadable(cause: str, line: int | None = None, column: str | None = None) -> InvalidInputError:
    return InvalidInputError("unreadable_file", located(cause, line, column))


def located(cause: str, line: int | None = None, column: str | None = None) -> str:
    place = [f"line {line}"] if line else []
    place += [f"column {quoted(column)}"] if column is not None else []
    return f"{', '.join(place)}: {cause}" if place else cause


def tidy(name: str) -> str:
    """A name without stray spaces, line breaks or byte-order marks."""
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())


def find_name(wanted: str, names: Sequence[str], what: str = "column") -> str:
    """The one of `names` that the user means, regardless of case and stray spaces."""
    if tidy(wanted) in names:
        return tidy(wanted)
    matches = [name for name in names if tidy(name).casefold() == tidy(wanted).casefold()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise unreadable(f"{what} {quoted(wanted)} could be {listed(matches)}; give its exact spelling")
    raise unreadable(f"there is no {what} {quoted(wanted)}; choose from {listed(names)}")


def listed(names: Sequence[str], limit: int = 20) -> str:
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest


def unique_names(header: Sequence[str]) -> tuple[list[str], list[str]]:
    """A name of its own for each header cell, and a note for each that was a repeat."""
    given = [tidy(cell) for cell in header]
    taken, seen = set(given), Counter[str]()
    names, notes = [], []
    for position, cell in enumerate(given, 1):
        seen[cell] += 1
        name = cell
        if not cell or seen[cell] > 1:
            name = f"{cell} ({seen[cell]})" if cell else f"column {position}"
            while name in taken:
                name += "_"
            taken.add(name)
            if cell:
                notes.append(f"column {position} repeats the name {quoted(cell)}; it is now {quoted(name)}")
        names.append(name)
    return names, notes


def misused(message: str) -> InvalidInputError:
    return InvalidInputError("invalid_option", message)
