"""Each method of the clients, written once as a function that describes its call."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias
from urllib.parse import quote
from uuid import uuid4

from gmcp_bandit.client.retrying import Call, Json, encode

Covariates: TypeAlias = Mapping[str, Any] | Sequence[float]


@dataclass(frozen=True)
class Decision:
    """The arm to play. A fallback has the mode "fallback", no probability, and an id of its own."""

    decision_id: str
    experiment: str
    arm: str
    probability: float | None
    mode: str
    model_version: int | None
    explanation: Any = None
    # Kept for a fallback only, whose reward is sent as an observation.
    covariates: Covariates | None = field(default=None, repr=False)

    @property
    def fallback(self) -> bool:
        return self.mode == "fallback"


def _segment(name: str) -> str:
    # Dots are escaped too, or an id of ".." would climb the path.
    return quote(name, safe="").replace(".", "%2E")


def decide(
    covariates: Covariates,
    *,
    experiment: str = "default",
    eligible_arms: Sequence[str] | None = None,
    decision_id: str | None = None,
    explain: bool = False,
    fallback_arm: str | None = None,
) -> Call[Decision]:
    """Choose an arm. If the service cannot answer in time, return `fallback_arm`, marked as such."""
    if fallback_arm is not None and eligible_arms is not None and fallback_arm not in eligible_arms:
        raise ValueError(f"fallback_arm: {fallback_arm!r} is not among eligible_arms")
    body = {
        "experiment": experiment,
        "covariates": covariates,
        "eligible_arms": eligible_arms,
        "decision_id": uuid4().hex if decision_id is None else decision_id,
        "explain": explain or None,
    }

    def read(answer: Json) -> Decision:
        names = ("decision_id", "experiment", "arm", "probability", "mode", "model_version")
        return Decision(**{name: answer[name] for name in names}, explanation=answer.get("explanation"))

    call = Call("POST", "/decide", read, body)
    if fallback_arm is None:
        return call

    def fall_back() -> Decision:
        # The service may have logged another arm under the id that was sent, so that id is abandoned.
        sent = json.loads(encode(body))["covariates"]
        return Decision(
            f"fallback-{uuid4().hex}", experiment, fallback_arm, None, "fallback", None, None, sent
        )

    return replace(call, fallback=fall_back)


def feedback(
    decision: Decision | str, reward: float, *, arm: str | None = None, override: bool = False
) -> Call[str]:
    """Report a reward; return "recorded" or "duplicate".

    `arm` is the arm that was played. It is required with a bare id, which cannot tell whether the
    decision fell back. If a person chose another arm than the decided one, add `override=True`.
    """
    if arm is None and (override or isinstance(decision, str)):
        raise ValueError("arm: say which arm was played, when overriding or when giving only an id")
    if isinstance(decision, Decision):
        arm = decision.arm if arm is None else arm
        if decision.fallback and decision.covariates is not None:
            if arm != decision.arm and not override:
                raise ValueError(f"arm: the decision was {decision.arm!r}; pass override=True to differ")
            return observe(
                decision.covariates,
                arm,
                reward,
                experiment=decision.experiment,
                observation_id=decision.decision_id,
            )
        decision = decision.decision_id
    body = {"decision_id": decision, "reward": reward, "arm": arm, "override": override or None}
    return Call("POST", "/feedback", _status, body)


def observe(
    covariates: Covariates,
    arm: str,
    reward: float,
    *,
    experiment: str = "default",
    observation_id: str | None = None,
) -> Call[str]:
    """Report the reward of an arm that was chosen elsewhere; return "recorded" or "duplicate"."""
    body = {
        "experiment": experiment,
        "covariates": covariates,
        "arm": arm,
        "reward": reward,
        "observation_id": uuid4().hex if observation_id is None else observation_id,
    }
    return Call("POST", "/feedback", _status, body)


def _status(answer: Json) -> str:
    return str(answer["status"])


def put_experiment(name: str, arms: Sequence[str | Mapping[str, Any]], **options: Any) -> Call[Json]:
    """Create or update an experiment. `options` are the API's: family, tuning and the rest."""
    return Call("PUT", f"/experiments/{_segment(name)}", dict, {"arms": arms, **options})


def refit(experiment: str = "default", *, timeout: float = 300.0) -> Call[Json]:
    """Wait up to `timeout` seconds for models fitted on every sample acknowledged so far."""
    return Call("POST", f"/experiments/{_segment(experiment)}/refit", dict, patience=timeout)


def model(experiment: str = "default") -> Call[Json]:
    """Each arm's coefficients, by name."""
    return Call("GET", f"/experiments/{_segment(experiment)}/model", dict)


def stats(experiment: str = "default") -> Call[Json]:
    """Counts of decisions and samples, in all and by arm."""
    return Call("GET", f"/experiments/{_segment(experiment)}/stats", dict)


def decision(decision_id: str) -> Call[Json]:
    """A logged decision, with its reward once that is known."""
    return Call("GET", f"/decisions/{_segment(decision_id)}", dict)
