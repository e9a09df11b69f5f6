"""How the service is told of fallbacks. Without a notice of each, it would hear only of their successes."""

import hashlib
from typing import Any, NamedTuple, TypeAlias

Json: TypeAlias = dict[str, Any]
PREFIX = "fallback-"


class Notice(NamedTuple):
    body: Json
    # What a call that needs it would name: its ids, and its unit.
    subjects: tuple[str, ...]


def fallback_id(asked_id: str, slot: int) -> str:
    """The service derives the first slot's too, for a reward that names the id that was asked with."""
    digest = hashlib.sha256(f"fallback{slot or ''}:{asked_id}".encode(errors="replace"))
    return PREFIX + digest.hexdigest()[:32]


def predates_notices(refusal: str) -> bool:
    return refusal.startswith("fallback: is not a known field")


def as_observation(body: Json) -> Json:
    """A fallback's reward, for a service that predates notices."""
    given = body["fallback"]
    return {
        "experiment": body["experiment"],
        "observation_id": body["decision_id"],
        "covariates": given["covariates"],
        "unit": given.get("unit"),
        "arm": body["arm"],
        "features": given.get("features") if body["arm"] == given["arm"] else None,
        "reward": body.get("reward"),
        "metrics": body.get("metrics"),
    }
