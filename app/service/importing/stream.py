"""What an import reads: a header, then a line of JSON for each record."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Annotated, Any

import msgspec
from msgspec import Meta, Struct

from app.service.records import Name, Record, refusal
from gmcp_bandit.data.types import CovariateType
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import MAX_ARMS

# A request of 16 MiB can take several times that as a record, with its registered arms' features.
MAX_LINE_BYTES = 128 << 20
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 8_000, 4 << 20


class Header(Struct, forbid_unknown_fields=True):
    # A file with one of these is loaded once.
    digests: Annotated[list[Name], Meta(min_length=1, max_length=4)]
    # A stream with fewer was cut short.
    rows: Annotated[int, Meta(ge=0)]
    # For the experiment, if it must be created; with every arm that the records name, unless they are open.
    options: dict[str, Any]
    arms: Annotated[list[Name], Meta(max_length=10 * MAX_ARMS)]
    # What the columns were taken for. A type that the experiment has already stands.
    covariate_types: dict[str, CovariateType] = {}
    replace: bool = False
    # Load it even if one of its digests is known.
    append: bool = False
    # An export's rows were accepted once, perhaps under other options, and are not refused now.
    restores: bool = False
    # For the record: see `app.store.loads.Source`.
    file_rows: Annotated[int, Meta(ge=0)] = 0
    fingerprint: Annotated[int, Meta(ge=0)] | None = None
    flags: list[str] | None = None
    continues: list[int] = []
    row_hashes: bytes | None = None
    # The first and the last line of each stretch that earlier loads brought; and the loads that the
    # sender went by. With any other, the import is refused.
    known_lines: list[tuple[int, int]] = []
    known_loads: list[int] | None = None


class Line(Struct, forbid_unknown_fields=True, gc=False):
    # Its place in the user's file.
    line: int
    record: Record


@dataclass(frozen=True)
class Imported:
    added: int
    already_there: int
    created: bool
    # Rows that were left out, as they or their units were erased here.
    erased: int = 0


_decoder = msgspec.json.Decoder(Line)


def read_header(file: IO[bytes]) -> Header:
    try:
        return msgspec.json.decode(_next_line(file), type=Header)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise refusal(error) from None


def read_chunks(file: IO[bytes]) -> Iterator[list[Line]]:
    count = 1
    while True:
        lines, size = list[bytes](), 0
        while len(lines) < _ROWS_AT_ONCE and size < _BYTES_AT_ONCE and (line := _next_line(file)):
            lines.append(line)
            size += len(line)
        if not lines:
            return
        chunk = []
        for line in lines:
            count += 1
            try:
                chunk.append(_decoder.decode(line))
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                place = re.match(rb'{"line": ?(\d+)', line)
                raise at_line(refusal(error), int(place[1]) if place else count) from None
        yield chunk


def at_line(error: InvalidInputError, line: int) -> InvalidInputError:
    return InvalidInputError(error.code, f"line {line}: {error}")


def _next_line(file: IO[bytes]) -> bytes:
    if len(line := file.readline(MAX_LINE_BYTES + 1)) > MAX_LINE_BYTES:
        raise InvalidInputError(
            "invalid_import", f"a record is over {MAX_LINE_BYTES >> 20} MiB; leave out its bulk"
        )
    return line
