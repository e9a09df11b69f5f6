"""What changed in a fit's samples from one epoch to the next, so that a worker need not read them all again.

An epoch without a row, such as that of an import, stands for any change at all.
"""

from collections.abc import Mapping
from typing import TypeAlias

from sqlalchemy import ColumnElement, Connection, LargeBinary, delete, insert, literal, select

from app.store.engine.codec import pack, unpack
from app.store.learning.fits import FitState
from app.store.tables import amendments, fits
from gmcp_bandit.metric import REWARD

# By a sample's number: its new reward, or None if it was erased.
Amended: TypeAlias = dict[int, float | None]


def add(connection: Connection, by_arm: Mapping[int, Amended], metric: int = REWARD) -> None:
    """For the epochs that these arms' fits have just entered."""
    for arm_id, amended in by_arm.items():
        row = select(*fits.primary_key, fits.c.epoch, literal(pack(amended), LargeBinary))
        row = row.where(fits.c.arm_id == arm_id, fits.c.metric == metric)
        connection.execute(insert(amendments).from_select(amendments.c.keys(), row))


def since(connection: Connection, fit: FitState, epoch: int) -> Amended | None:
    """All that leads from that epoch to the fit's; None unless all of it is known."""
    query = select(amendments.c.body).where(_leads_to(fit), amendments.c.epoch > epoch)
    bodies = connection.scalars(query.order_by(amendments.c.epoch)).all()
    if len(bodies) != fit.epoch - epoch:
        return None
    return {number: reward for body in bodies for number, reward in unpack(body).items()}


def drop(connection: Connection, fit: FitState) -> None:
    connection.execute(delete(amendments).where(_leads_to(fit)))


def _leads_to(fit: FitState) -> ColumnElement[bool]:
    own = amendments.c
    return (own.arm_id == fit.arm_id) & (own.metric == fit.metric) & (own.epoch <= fit.epoch)
