"""What changed in an arm's samples from one epoch to the next, so that a worker need not read them all again.

An epoch without a row, such as that of an import, stands for any change at all.
"""

from collections.abc import Mapping
from typing import TypeAlias

from sqlalchemy import Connection, LargeBinary, delete, insert, literal, select

from app.store.engine.codec import pack, unpack
from app.store.tables import amendments, arms

# By a sample's number: its new reward, or None if it was erased.
Amended: TypeAlias = dict[int, float | None]


def add(connection: Connection, by_arm: Mapping[int, Amended]) -> None:
    """For the epochs that these arms have just entered."""
    for arm_id, amended in by_arm.items():
        row = select(arms.c.id, arms.c.epoch, literal(pack(amended), LargeBinary)).where(arms.c.id == arm_id)
        connection.execute(insert(amendments).from_select(amendments.c.keys(), row))


def between(connection: Connection, arm_id: int, first: int, last: int) -> Amended | None:
    """All that leads from the epoch `first` to `last`; None unless all of it is known."""
    query = select(amendments.c.body).where(
        amendments.c.arm_id == arm_id, amendments.c.epoch > first, amendments.c.epoch <= last
    )
    bodies = connection.scalars(query.order_by(amendments.c.epoch)).all()
    if len(bodies) != last - first:
        return None
    return {number: reward for body in bodies for number, reward in unpack(body).items()}


def drop(connection: Connection, arm_id: int, last: int) -> None:
    connection.execute(delete(amendments).where(amendments.c.arm_id == arm_id, amendments.c.epoch <= last))
