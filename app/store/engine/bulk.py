"""Writes many rows at once, by each database's fastest way.

On Postgres a round trip costs as much as dozens of rows, and under load each one waits for the
interpreter. So the last writes of a transaction can leave as one statement.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, count
from typing import Any, NamedTuple, TypeAlias

from psycopg import errors, pq
from sqlalchemy import Boolean, Column, Connection, Table

from app.store.engine.database import driver_of, raced

Rows: TypeAlias = Sequence[tuple[Any, ...]]

_SQLITE_ROWS = 256
# Beyond so many cells, COPY is worth its own round trips.
_MOST_UNCOPIED = 4_200
_HELD_BACK, _PREPARED, _MOST_PREPARED = "held back", "prepared", 100
_serials = count()
_NULL = struct.pack(">i", -1)
# By the column's type: Postgres's name and number for it, and its format if it has one size.
_TYPES = {
    "Text": ("text", 25, ""),
    "Integer": ("int4", 23, "i"),
    "BigInteger": ("int8", 20, "q"),
    "Double": ("float8", 701, "d"),
    "Boolean": ("bool", 16, "?"),
    "LargeBinary": ("bytea", 17, ""),
}


class _Statement(NamedTuple):
    # Its {} stands for a query that gives the rows.
    text: str
    columns: Mapping[Column[Any], Sequence[Any]]


@contextmanager
def last_writes(
    connection: Connection, required: str = "", given: Mapping[Column[Any], Sequence[Any]] | None = None
) -> Iterator[None]:
    """Hold the block's bulk writes back until it ends. If nothing came before, they commit themselves.

    Each row may be written once. On Postgres alone, a `required` query runs first, with the `given`
    rows as its {}; unless it finds as many, nothing is written and a RacedError is raised.
    """
    info = connection.info
    held = info[_HELD_BACK] = list[_Statement]()
    try:
        yield
    finally:
        del info[_HELD_BACK]
    if held or given:
        _run_on_postgres(connection, held, _Statement(required, given) if given else None)


def insert_rows(connection: Connection, table: Table, rows: Rows) -> None:
    """Whole rows, in the table's column order."""
    if len(rows) * len(table.columns) > _MOST_UNCOPIED and connection.dialect.name == "postgresql":
        _copy(connection, table, rows)
    elif rows:
        _run(connection, _insertion(table, rows, ""))


def upsert_rows(connection: Connection, table: Table, rows: Rows, changes: str) -> None:
    """Insert whole rows in their order; on those that exist, SET `changes` instead."""
    if rows:
        key = ", ".join(table.primary_key.columns.keys())
        _run(connection, _insertion(table, rows, f"ON CONFLICT ({key}) DO UPDATE SET {changes}"))


def update_rows(
    connection: Connection, columns: Sequence[Column[Any]], rows: Rows, changes: str, only: str = "true"
) -> None:
    """The first column is the key, each at most once. In `changes`, a row's values are `given`'s."""
    if rows:
        table, key, names = columns[0].table.name, columns[0].name, ", ".join(c.name for c in columns)
        given = f"(WITH listed({names}) AS ({{}}) SELECT * FROM listed) AS given"
        text = f"UPDATE {table} SET {changes} FROM {given} WHERE {table}.{key} = given.{key} AND {only}"
        _run(connection, _Statement(text, dict(zip(columns, zip(*rows, strict=True), strict=True))))


def update_row(
    connection: Connection, key: Column[Any], id: int, values: Mapping[str, Any], only: str = "true"
) -> None:
    columns, changes = [key.table.c[name] for name in values], (f"{name} = given.{name}" for name in values)
    update_rows(connection, [key, *columns], [(id, *values.values())], ", ".join(changes), only)


def query_with_rows(
    connection: Connection, text: str, columns: Sequence[Column[Any]], rows: Rows
) -> list[tuple[Any, ...]]:
    """The statement's {} stands for the rows, which have the types of the `columns`.

    On Postgres the columns are also the arrays $1, $2 and so on, and the result is text. If nothing came
    before, it commits itself.
    """
    statement = _Statement(text, dict(zip(columns, zip(*rows, strict=True), strict=True)))
    if connection.dialect.name == "sqlite":
        return _run_on_sqlite(connection, statement)
    arrays = list[bytes]()
    result = _checked(_execute(connection, _with_arrays(statement, "true", arrays).encode(), arrays))
    return [
        tuple((result.get_value(i, k) or b"").decode() for k in range(result.nfields))
        for i in range(result.ntuples)
    ]


def _insertion(table: Table, rows: Rows, ending: str) -> _Statement:
    """Without the empty columns."""
    columns = {
        column: values
        for column, values in zip(table.columns, zip(*rows, strict=True), strict=True)
        if values[0] is not None or values.count(None) < len(values) or column.server_default is not None
    }
    return _Statement(
        f"INSERT INTO {table.name} ({', '.join(c.name for c in columns)}) {{}} {ending}", columns
    )


def _run(connection: Connection, statement: _Statement) -> None:
    if connection.dialect.name == "sqlite":
        _run_on_sqlite(connection, statement)
    elif _HELD_BACK in connection.info:
        connection.info[_HELD_BACK].append(statement)
    else:
        if (driver := driver_of(connection)).pgconn.transaction_status == pq.TransactionStatus.IDLE:
            _checked(driver.pgconn.exec_(b"BEGIN"))
        _run_on_postgres(connection, [statement], None)


def _run_on_sqlite(connection: Connection, statement: _Statement) -> list[tuple[Any, ...]]:
    """executemany would wait for the interpreter after each row; and sqlite3 is slow at True and False."""
    columns = (
        map(int, values) if isinstance(column.type, Boolean) and None not in values else values
        for column, values in statement.columns.items()
    )
    rows, found = list(zip(*columns, strict=True)), list[tuple[Any, ...]]()
    for start in range(0, len(rows), _SQLITE_ROWS):
        chunk = rows[start : start + _SQLITE_ROWS]
        marks = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * len(chunk))
        found += driver_of(connection).execute(statement.text.format(f"VALUES {marks}"), tuple(chain(*chunk)))
    return found


def _run_on_postgres(
    connection: Connection, writes: Sequence[_Statement], required: _Statement | None
) -> None:
    """As one statement, which outside a transaction commits itself.

    Postgres promises no order among its parts, and they take locks. So each needs the count of the last.
    """
    parts, arrays = list[str](), list[bytes]()
    condition = "true"
    if required:
        parts.append(f"found AS MATERIALIZED ({_with_arrays(required, condition, arrays)})")
        condition = f"(SELECT count(*) FROM found) = {len(next(iter(required.columns.values())))}"
    after = "true"
    for k, write in enumerate(writes):
        parts.append(f"write_{k} AS ({_with_arrays(write, f'{condition} AND {after}', arrays)} RETURNING 1)")
        after = f"(SELECT count(*) FROM write_{k}) >= 0"
    text = f"WITH {', '.join(parts)} SELECT {condition}, {after}"
    if _checked(_execute(connection, text.encode(), arrays)).get_value(0, 0) != b"t":
        raise raced()


def _with_arrays(statement: _Statement, condition: str, arrays: list[bytes]) -> str:
    """Its text, with its columns added to the `arrays`."""
    marks = []
    for column, values in statement.columns.items():
        name, oid, code = _TYPES[type(column.type).__name__]
        arrays.append(_array(oid, code, values))
        marks.append(f"${len(arrays)}::{name}[]")
    return statement.text.format(f"SELECT * FROM unnest({', '.join(marks)}) WHERE {condition}")


def _execute(connection: Connection, text: bytes, arrays: Sequence[bytes]) -> pq.abc.PGresult:
    """Planning it takes Postgres longer than writing a few rows, so it is prepared where that is safe."""
    session: pq.abc.PGconn = driver_of(connection).pgconn
    names, binary = connection.info.setdefault(_PREPARED, {}), [1] * len(arrays)
    if not connection.info["pooled"] and session.transaction_status == pq.TransactionStatus.IDLE:
        if text not in names and len(names) < _MOST_PREPARED:
            _checked(session.prepare(name := b"gmcp_%d" % next(_serials), text))
            names[text] = name
        if text in names:
            result = session.exec_prepared(names[text], arrays, binary)
            if result.error_field(pq.DiagnosticField.SQLSTATE) != b"26000":
                return result
            # After a rollback, psycopg drops all that were prepared.
            names.clear()
            return _execute(connection, text, arrays)
    return session.exec_params(text, arrays, None, binary)


def _array(oid: int, code: str, values: Sequence[Any]) -> bytes:
    """In Postgres's binary format, at a tenth of the cost of psycopg's own."""
    if code:
        size, cell = struct.calcsize(code), struct.Struct(">i" + code).pack
        cells = [_NULL if value is None else cell(size, value) for value in values]
    else:
        bodies = (value.encode() if isinstance(value, str) else value for value in values)
        cells = [_NULL if body is None else len(body).to_bytes(4) + body for body in bodies]
    return b"".join([struct.pack(">5i", 1, None in values, oid, len(values), 1), *cells])


def _checked(result: pq.abc.PGresult) -> pq.abc.PGresult:
    if result.status == pq.ExecStatus.FATAL_ERROR:
        raise errors.error_from_result(result)
    return result


def _copy(connection: Connection, table: Table, rows: Rows) -> None:
    statement = f"COPY {table.name} ({', '.join(table.columns.keys())}) FROM STDIN (FORMAT BINARY)"
    with driver_of(connection).cursor() as cursor, cursor.copy(statement) as copy:
        copy.set_types([_TYPES[type(column.type).__name__][0] for column in table.columns])
        for row in rows:
            copy.write_row(row)
