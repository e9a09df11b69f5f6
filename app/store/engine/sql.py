"""The SQL that the two databases spell differently, and the queries of every commit."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Boolean, Connection, Dialect, Select, TypeDecorator, bindparam, case, literal_column
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.dml import ReturningDelete
from sqlalchemy.sql.elements import ColumnElement
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.types import NullType

from app.store.engine.database import driver_of


class Frequent:
    """A query that goes straight to the driver: SQLAlchemy's part would take longer than the database's."""

    def __init__(self, query: Select[*tuple[Any, ...]] | ReturningDelete[*tuple[Any, ...]]) -> None:
        self._query = query
        self._truths = [i for i, each in enumerate(query.exported_columns) if isinstance(each.type, Boolean)]
        self._compiled: dict[str, tuple[str, Mapping[str, Any], list[str] | None]] = {}

    def rows(self, connection: Connection, **given: int | Collection[Any]) -> list[Any]:
        if (dialect := connection.dialect.name) not in self._compiled:
            made = self._query.compile(dialect=connection.dialect)
            self._compiled[dialect] = made.string, made.construct_params(given) or {}, made.positiontup
        text, constants, order = self._compiled[dialect]
        values = {**constants}
        for name, value in given.items():
            values[name] = value if isinstance(value, int) else _listed(value, dialect)
        bound = [values[name] for name in order] if order else values
        rows: list[Any] = driver_of(connection).execute(text, bound).fetchall()
        return list(map(self._with_truths, rows)) if dialect == "sqlite" and self._truths else rows

    def _with_truths(self, row: Sequence[Any]) -> list[Any]:
        """SQLite's come as 0 and 1."""
        values = list(row)
        for i in self._truths:
            values[i] = None if row[i] is None else bool(row[i])
        return values


def json_rows(dialect: str, parameter: str, **types: str) -> str:
    """A query for the rows that are passed as a JSON array of arrays; `k` is each one's place in it."""
    if dialect == "sqlite":
        columns = (f"json_extract(value, '$[{i}]') AS {name}" for i, name in enumerate(types))
        return f"SELECT key AS k, {', '.join(columns)} FROM json_each(:{parameter})"
    columns = (f"CAST(value->>{i} AS {kind}) AS {name}" for i, (name, kind) in enumerate(types.items()))
    rows = f"json_array_elements(CAST(:{parameter} AS json)) WITH ORDINALITY AS each(value, k)"
    return f"SELECT k - 1 AS k, {', '.join(columns)} FROM {rows}"


def lateral(dialect: str, table: str, name: str, condition: str) -> str:
    """A join that looks into the table's index for each row so far, whatever its statistics say."""
    if dialect == "sqlite":
        return f"CROSS JOIN {table} AS {name} ON {condition}"
    return f"CROSS JOIN LATERAL (SELECT * FROM {table} AS {name} WHERE {condition} OFFSET 0) AS {name}"


def unindexed(condition: ColumnElement[bool]) -> ColumnElement[bool]:
    """The same, in a form that Postgres seeks in no index and takes to hold for nearly every row.

    Without statistics it takes a metric's rows for very few, and caches a plan that scans them all.
    """
    return case((condition, literal_column("1"))).is_not(None)


def _listed(values: Collection[Any], dialect: str) -> str | list[Any]:
    return json.dumps(list(values)) if dialect == "sqlite" else list(values)


class _List(TypeDecorator[Any]):
    impl = NullType
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return _listed(value, dialect.name)


class _Among(FunctionElement[bool]):
    type = Boolean()
    inherit_cache = True
    _is_implicitly_boolean = True


def among(column: ColumnElement[Any], parameter: str) -> ColumnElement[bool]:
    """`column` is in the list passed as `parameter`: one statement, whatever the list's length."""
    return _Among(column, bindparam(parameter, type_=_List()))


@compiles(_Among, "postgresql")
def _on_postgres(element: _Among, compiler: SQLCompiler, **options: Any) -> str:
    return "{} = ANY({})".format(*(compiler.process(part, **options) for part in element.clauses))


@compiles(_Among, "sqlite")
def _on_sqlite(element: _Among, compiler: SQLCompiler, **options: Any) -> str:
    parts = (compiler.process(part, **options) for part in element.clauses)
    return "{} IN (SELECT value FROM json_each({}))".format(*parts)
