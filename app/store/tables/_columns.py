"""What the tables have in common."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Column,
    ForeignKey,
    Integer,
    MetaData,
    Text,
    text,
)

metadata = MetaData()

# Byte order is far cheaper to compare than a locale's.
ID = Text().with_variant(Text(collation="C"), "postgresql")


def only_with(column: str, *conditions: str) -> dict[str, Any]:
    """The arguments of an index that other rows do not pay for."""
    where = text(" AND ".join((f"{column} IS NOT NULL", *conditions)))
    return dict.fromkeys(("sqlite_where", "postgresql_where"), where)


def required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def counter(name: str) -> Column[int]:
    return Column(name, BigInteger, nullable=False, server_default="0")


def metric() -> Column[int]:
    """Its number in `metrics`, as part of a key. The default is the reward's."""
    return Column("metric", Integer, primary_key=True, server_default="0")


def part_of(owner: str, primary_key: bool = False) -> Column[int]:
    target = ForeignKey(f"{owner}s.id", ondelete="CASCADE")
    return Column(f"{owner}_id", Integer, target, nullable=False, primary_key=primary_key)
