"""Feedback may reach the service before a client has uploaded its decision. What is kept of it until then."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from msgspec import Struct

from app.service.access.callers import KEYLESS, Caller
from app.service.events.reports import Miss
from app.service.outcomes.attribution import UnitReward
from app.service.outcomes.judge import Value
from app.service.requests import FeedbackRequest
from app.store.engine.codec import pack
from app.store.local.overtaking import Held
from app.store.log.contents import digest_of
from app.store.setup.experiments import Experiment
from gmcp_bandit.metric import Metric

_LOCAL_ID = re.compile("local-([0-9a-f]{1,7})-")


class ById(NamedTuple):
    """A decision's reward; or without a request, the news that it was shown."""

    decision_id: str
    request: FeedbackRequest | None
    caller: Caller = KEYLESS
    # The experiment to which a client may have yet to upload it; and when it was heard, if not just now.
    awaited_by: int | None = None
    heard_at: float | None = None


class Kept(Struct, frozen=True, omit_defaults=True):
    """The body of a `Held`. Stored by field name."""

    # Those of its FeedbackRequest; none if it says that its decision was shown.
    fields: dict[str, Any] = {}
    # Of a tracked event: the digests of the keys by which others follow it; and why it is counted as missed.
    keys: Sequence[str] | None = None
    miss: Miss | None = None


def id_prefix(experiment_id: int) -> str:
    """Of the ids that clients make, so that a reward which has only the id finds its experiment."""
    return f"local-{experiment_id:x}-"


def experiment_of(decision_id: str) -> int | None:
    return int(found[1], 16) if (found := _LOCAL_ID.match(decision_id)) else None


def dated(decision_id: str, request: FeedbackRequest | None, time: float, experiment: Experiment) -> ById:
    request = request and request.model_copy(update={"time": datetime.fromtimestamp(time, UTC)})
    return ById(decision_id, request, KEYLESS, experiment.id, time)


def held_by_id(item: ById, experiment_id: int, now: float) -> Held:
    fields = item.request.model_dump(exclude_defaults=True, exclude={"time"}) if item.request else {}
    body = pack(Kept(fields))
    return Held(experiment_id, item.decision_id, digest_of(body), item.heard_at or now, None, body)


def held_by_unit(item: UnitReward, value: Value, is_taken: bool, earned_at: float) -> Held | None:
    """None if it could not be taken away from the decision that has it."""
    view, request = value.view, item.request
    if is_taken and withdrawn_value(view.spec.reward, value.reward_id) is None:
        return None
    fields: dict[str, Any] = {"metrics": {view.metric_name: value.amount}, "reward_id": value.reward_id}
    fields |= {"arm": request.arm, "override": request.override} if request.arm else {}
    keys = item.keys and [view.digests(key)[0] for key in item.keys]
    miss: Miss | None = (
        None if item.keys is None or is_taken else "second" if value.decision_id else "no_decision"
    )
    body, unit = pack(Kept(fields, keys, miss)), view.digests(request.unit or "")[0]
    digest = digest_of(body + pack(earned_at))
    return Held(view.id, unit, digest, earned_at, value.decision_id if is_taken else None, body)


def withdrawn_value(metric: Metric, reward_id: str | None) -> float | None:
    """The correction that leaves a decision as if this reward had never come, if there is one."""
    if (
        metric.default is None
        or metric.aggregation == "last"
        or not (reward_id or metric.aggregation == "once")
    ):
        return None
    return 0.0 if metric.aggregation == "sum" else metric.default
