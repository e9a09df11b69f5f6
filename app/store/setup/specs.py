"""Experiments' options. An experiment's row holds their digest, so that each process reads them only once."""

import hashlib
from collections.abc import Container
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakValueDictionary

from sqlalchemy import Connection, select, update

from app.store.engine.bulk import upsert_rows
from app.store.tables import experiments, specs
from gmcp_bandit.limits import MAX_METRICS
from gmcp_bandit.metric import Metric
from gmcp_bandit.options import Spec


class Stored(NamedTuple):
    digest: str
    text: str
    # The further metric that stands in the reward's place.
    metric: Metric | None = None

    @property
    def parsed(self) -> Spec:
        return _parse(self.text) if self.metric is None else _rewarding(self.text, self.metric)


# By the experiment's uid.
_last_read: dict[str, Stored] = {}
# By its text, for as long as a policy or a job holds it. Every change of a price makes another.
_parsed = WeakValueDictionary[str, Spec]()


def read(connection: Connection, experiment_id: int, uid: str, digest: str) -> Stored | None:
    """None if the options no longer have that digest."""
    if (known := _last_read.get(uid)) and known.digest == digest:
        return known
    query = select(specs.c.body).join(experiments)
    text = connection.scalar(
        query.where(experiments.c.id == experiment_id, experiments.c.spec_digest == digest)
    )
    if text is None:
        return None
    stored = _last_read[uid] = Stored(digest, text)
    return stored


def write(connection: Connection, experiment_id: int, spec: Spec) -> None:
    text = spec.model_dump_json()
    upsert_rows(connection, specs, [(experiment_id, text)], "body = excluded.body")
    digest = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
    connection.execute(
        update(experiments).where(experiments.c.id == experiment_id).values(spec_digest=digest)
    )


def forget_all_but(uids: Container[str]) -> None:
    for uid in list(_last_read):
        if uid not in uids:
            _last_read.pop(uid, None)


@lru_cache(maxsize=4)
def _parse(text: str) -> Spec:
    if (spec := _parsed.get(text)) is None:
        spec = _parsed[text] = Spec.model_validate_json(text)
    return spec


@lru_cache(maxsize=4 * MAX_METRICS)
def _rewarding(text: str, metric: Metric) -> Spec:
    return _parse(text).rewarding(metric)
