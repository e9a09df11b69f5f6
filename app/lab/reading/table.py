"""A table that has been surveyed once, and can be streamed any number of times."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from app.lab.reading.common import Column, find_name, unreadable
from app.lab.reading.sources import Source
from gmcp_bandit.data.cells import label_of
from gmcp_bandit.errors import InvalidInputError

Row: TypeAlias = dict[str, Any]


class Table(ABC):
    """Rows of named values. Nothing is held but the description: each pass reads the file again."""

    columns: list[Column]
    row_count: int
    # What was done about the file as a whole, as opposed to one column.
    file_notes: list[str]
    # By column and value label, the number that the file holds for it.
    codes: Mapping[str, Mapping[str, Any]] = {}
    # What is added to the complaint that a column is not there.
    hint = ""
    source: Source
    # The cells that stand for a missing value, in lower case.
    _missing: frozenset[str]

    @property
    def notes(self) -> list[str]:
        """Everything that was skipped, renamed, guessed or retyped, for showing to the user."""
        return self.file_notes + [column.note for column in self.columns if column.note]

    def find(self, name: str) -> str:
        """The real name of the column that the user means."""
        try:
            return find_name(name, [column.name for column in self.columns])
        except InvalidInputError as error:
            raise unreadable(error.message + self.hint) from None

    def is_missing_code(self, number: float) -> bool:
        """However its cell spelt it: with an exponent, say, or a currency."""
        return label_of(number) in self._missing

    def keep_as_written(self, names: Iterable[str]) -> None:
        """Read these columns as if `--text` had named them."""
        wanted = set(names)
        self.columns = [
            Column(c.name, "text", c.missing, verbatim=True) if c.name in wanted and c.kind != "nested" else c
            for c in self.columns
        ]

    def rows(self, text: Collection[str] = (), skip: Collection[str] = ()) -> Iterator[Row]:
        """Rows typed as covariates, with the `text` columns as labels and the `skip` columns left out."""
        return (row for _, row in self.numbered_rows(text, skip))

    def numbered_rows(
        self, text: Collection[str] = (), skip: Collection[str] = ()
    ) -> Iterator[tuple[int, Row]]:
        """As `rows`, each with the line on which it starts."""
        labels, skipped = set(map(self.find, text)), set(map(self.find, skip))
        wanted = [column for column in self.columns if column.name not in skipped]
        for column in wanted:
            if column.problem and column.name not in labels:
                raise unreadable(column.problem)
        return self._typed_rows(wanted, labels)

    @abstractmethod
    def raw_rows(self) -> Iterator[tuple[int, Row]]:
        """Numbered rows with nothing trimmed or inferred, for a reader that knows the types."""

    @abstractmethod
    def _typed_rows(self, wanted: list[Column], labels: set[str]) -> Iterator[tuple[int, Row]]: ...
