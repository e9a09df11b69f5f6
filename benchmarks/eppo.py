"""The peer for local decisions: Eppo's SDK, with a model of the same covariates and no network."""

import json
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import eppo_client
import numpy as np

_DATE = "2026-01-01T00:00:00Z"


class _Log(eppo_client.AssignmentLogger):  # type: ignore[misc]
    """It keeps the events. To write and send them is left to Eppo's user, and is not counted."""

    events: ClassVar = deque[object](maxlen=1_000)

    def log_assignment(self, event: dict[Any, Any]) -> None:
        self.events.append(event)

    def log_bandit_action(self, event: dict[Any, Any]) -> None:
        self.events.append(event)


def decider(arms: Sequence[str], users: Sequence[Mapping[str, Any]]) -> Callable[[Any], object]:
    variation = {"key": "ads", "value": "ads"}
    everyone = {"key": "all", "rules": [], "splits": [{"variationKey": "ads", "shards": []}], "doLog": True}
    flag = {"key": "ads", "enabled": True, "variationType": "STRING", "totalShards": 10_000}
    flags = {
        "createdAt": _DATE,
        "format": "SERVER",
        "environment": {"name": "benchmark"},
        "flags": {"ads": flag | {"variations": {"ads": variation}, "allocations": [everyone]}},
        "bandits": {"ads": [dict.fromkeys(("key", "flagKey", "variationKey", "variationValue"), "ads")]},
    }
    rng = np.random.default_rng(0)
    model = {"gamma": 1.0, "defaultActionScore": 0.0, "actionProbabilityFloor": 0.01}
    bandit = {"banditKey": "ads", "modelName": "falcon", "updatedAt": _DATE, "modelVersion": "1"}
    own = model | {"coefficients": {arm: _coefficients(arm, users, rng) for arm in arms}}
    bandits = {"updatedAt": _DATE, "bandits": {"ads": bandit | {"modelData": own}}}
    given = eppo_client.Configuration(
        flags_configuration=json.dumps(flags).encode(), bandits_configuration=json.dumps(bandits).encode()
    )
    settings = eppo_client.ClientConfig(
        api_key="unused", assignment_logger=_Log(), poll_interval_seconds=None, initial_configuration=given
    )
    client, actions = eppo_client.init(settings), {arm: eppo_client.ContextAttributes.empty() for arm in arms}
    assert client.get_bandit_action("ads", "ann", dict(users[0]), actions, "none").action in arms
    return lambda user: client.get_bandit_action("ads", "ann", user, actions, "none")


def _coefficients(
    arm: str, users: Sequence[Mapping[str, Any]], rng: np.random.Generator
) -> dict[str, object]:
    numbers, categories = [], []
    for name, first in users[0].items():
        own = {"attributeKey": name, "missingValueCoefficient": 0.0}
        if isinstance(first, str):
            categories.append(own | {"valueCoefficients": {user[name]: rng.normal() for user in users}})
        else:
            numbers.append(own | {"coefficient": rng.normal()})
    of_users = {"subjectNumericCoefficients": numbers, "subjectCategoricalCoefficients": categories}
    of_arms = {"actionNumericCoefficients": list[object](), "actionCategoricalCoefficients": []}
    return {"actionKey": arm, "intercept": 0.0, **of_users, **of_arms}
