"""The clients' methods for decisions and their outcomes, each written once as a description of its call."""

import json
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, TypeAlias
from urllib.parse import quote
from uuid import uuid4

from gmcp_client.fallbacks import Json, Notice, fallback_id
from gmcp_client.native import native
from gmcp_client.retrying import Call, encode

Covariates: TypeAlias = Mapping[str, Any] | Sequence[float]
Metrics: TypeAlias = Mapping[str, float]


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
    # Kept for a fallback only, of which the service has yet to hear.
    covariates: Covariates | None = field(default=None, repr=False)
    features: Covariates | None = field(default=None, repr=False)
    # In the holdout, what the bandit would have chosen.
    shadow_arm: str | None = None
    # If slots were asked for, a decision for each, best place first.
    slots: tuple["Decision", ...] = ()
    # Where the covariates look mistaken: each has a code, a covariate and a message.
    warnings: tuple[Json, ...] = ()
    # It is the unit's standing decision, given again.
    repeat: bool = False
    payload: Any = None
    # By name, the paths of the experiment's reward links.
    links: Mapping[str, str] | None = field(default=None, repr=False)
    # Kept for a fallback only, like the covariates.
    unit: str | int | None = field(default=None, repr=False)
    # A fallback's time, unless it is deferred; and the arms of the slots before it.
    _shown_at: str | None = field(default=None, repr=False)
    _above: tuple[str, ...] = field(default=(), repr=False)
    # It was made in this process, by a `LocalClient`.
    local: bool = False

    @property
    def fallback(self) -> bool:
        return self.mode == "fallback"


def segment(name: str) -> str:
    # Dots are escaped too, or an id of ".." would climb the path.
    return quote(name, safe="").replace(".", "%2E")


def experiment_path(name: str) -> str:
    return f"/experiments/{segment(name)}"


def decide(
    covariates: Covariates,
    *,
    experiment: str = "default",
    eligible_arms: Sequence[str] | None = None,
    decision_id: str | None = None,
    explain: bool = False,
    fallback_arm: str | None = None,
    arms: Sequence[str | Mapping[str, Any]] | None = None,
    slots: int | None = None,
    baseline_arm: str | Sequence[str] | None = None,
    deferred: bool = False,
    unit: str | int | None = None,
) -> Call[Decision]:
    """Choose an arm. If the service cannot answer in time, return `fallback_arm`, marked as such.

    A fallback fills any further slots with the other candidates, in the order in which they were given.
    """
    body = {
        "experiment": experiment,
        "covariates": as_native(covariates),
        "eligible_arms": eligible_arms,
        "decision_id": uuid4().hex if decision_id is None else decision_id,
        "explain": explain or None,
        "arms": arms,
        "slots": slots,
        "baseline_arm": baseline_arm,
        "deferred": deferred or None,
        "unit": unit,
    }

    def read(answer: Json) -> Decision:
        # A standing decision keeps the id of the request that made it.
        is_repeat = unit is not None and "repeat" in answer and answer["experiment"] == experiment
        if answer["decision_id"] != body["decision_id"] and not is_repeat:
            raise ValueError("this is another request's decision")

        def decision(slot: Json) -> Decision:
            names = ("decision_id", "experiment", "arm", "probability", "mode", "model_version")
            return Decision(
                **{name: (answer | slot)[name] for name in names},
                shadow_arm=slot.get("shadow_arm"),
                repeat=answer.get("repeat", False),
                payload=slot.get("payload"),
                links=slot.get("links"),
            )

        return replace(
            decision(answer),
            explanation=answer.get("explanation"),
            slots=tuple(map(decision, answer.get("slots", ()))),
            warnings=tuple(answer.get("warnings", ())),
        )

    call = Call("POST", "/decide", read, body)
    if fallback_arm is None:
        return call
    sent = json.loads(encode(body))
    listed = sent.get("arms", sent.get("eligible_arms"))
    offered = {
        a["name"]: a.get("features")
        for a in (a if isinstance(a, dict) else {"name": a} for a in listed or ())
    }
    if listed is not None and fallback_arm not in offered:
        raise ValueError(
            f"fallback_arm: {fallback_arm!r} is not among {'eligible_arms' if arms is None else 'arms'}"
        )

    def fall_back(now: str) -> tuple[Decision, list[Notice]]:
        # The service may have logged another arm under the id that was sent, so that id is abandoned.
        names = tuple(dict.fromkeys([fallback_arm, *offered]))[: slots or 1]
        ranked = tuple(
            Decision(
                fallback_id(sent["decision_id"], slot),
                experiment,
                arm,
                None,
                "fallback",
                None,
                covariates=sent["covariates"],
                features=offered.get(arm),
                unit=sent.get("unit"),
                _shown_at=None if deferred else now,
                _above=names[:slot],
            )
            for slot, arm in enumerate(names)
        )
        notices = [] if deferred else [_notice(each, sent["decision_id"]) for each in ranked]
        return replace(ranked[0], slots=ranked if slots else ()), notices

    return replace(call, fallback=fall_back)


def _described(fallback: Decision) -> Json:
    given = {
        "arm": fallback.arm,
        "covariates": fallback.covariates,
        "features": fallback.features,
        "unit": fallback.unit,
        "time": fallback._shown_at,
        "above": fallback._above or None,
    }
    return {
        "experiment": fallback.experiment,
        "decision_id": fallback.decision_id,
        "fallback": {name: value for name, value in given.items() if value is not None},
    }


def _notice(fallback: Decision, *other_ids: str) -> Notice:
    units = () if fallback.unit is None else (_unit_subject(fallback.experiment, fallback.unit),)
    return Notice(_described(fallback), (fallback.decision_id, *other_ids, *units))


def shown(decision: Decision | str) -> Call[str]:
    """Say that a deferred decision's arm was shown; return "recorded" or "duplicate"."""
    if isinstance(decision, Decision) and decision.fallback:

        def queue(now: str) -> tuple[str, list[Notice]]:
            if decision._shown_at:
                return "duplicate", []
            return "recorded", [_notice(replace(decision, _shown_at=now))]

        return Call("POST", None, _status, fallback=queue)
    id = decision if isinstance(decision, str) else decision.decision_id
    return Call("POST", f"/decisions/{segment(id)}/shown", _status)


def feedback(
    decision: Decision | str,
    reward: float | None = None,
    *,
    metrics: Metrics | None = None,
    arm: str | None = None,
    override: bool = False,
    reward_id: str | None = None,
    correct: bool = False,
    reason: str | None = None,
    experiment: str | None = None,
) -> Call[str]:
    """Report a reward or other `metrics`, or `correct` them; return "recorded", "duplicate" or "corrected".

    `arm` is the arm that was played. It is required with a bare id, which cannot tell whether the
    decision fell back. If a person chose another arm than the decided one, add `override=True`.
    With an id of your own that a `LocalClient` may have yet to upload, name its `experiment`.
    """
    if arm is None and (override or (isinstance(decision, str) and not correct)):
        raise ValueError("arm: say which arm was played, when overriding or when giving only an id")
    described = {"experiment": experiment}
    if isinstance(decision, Decision):
        described = {"experiment": decision.experiment if decision.local else experiment}
        arm = decision.arm if arm is None and not correct else arm
        if decision.fallback and decision.covariates is not None and not correct:
            if arm != decision.arm and not override:
                raise ValueError(f"arm: the decision was {decision.arm!r}; pass override=True to differ")
            described = _described(decision)
        decision = decision.decision_id
    body = described | _values(reward, metrics)
    body |= {"decision_id": decision, "arm": arm, "override": override or None}
    if correct:
        # An attempt that arrives late must not undo a newer correction.
        body |= {"correct": True, "reward_id": reward_id or uuid4().hex, "reason": reason}
    elif reward_id is not None:
        body["reward_id"] = reward_id
    return Call(
        "POST",
        "/feedback",
        _status,
        body,
        subject=decision,
        is_undated="fallback" in described,
        is_idempotent=True,
    )


def unit_feedback(
    unit: str | int,
    reward: float | None = None,
    *,
    metrics: Metrics | None = None,
    experiment: str = "default",
    time: datetime | None = None,
    reward_id: str | None = None,
    arm: str | None = None,
) -> Call[Json]:
    """Report what a unit earned, now or at `time`; return its `status`, and its `decision_id` if it has one.

    Give your own `reward_id`, such as the order's number, if you may report it again.
    """
    body = {
        "experiment": experiment,
        "unit": unit,
        **_values(reward, metrics),
        "time": time and time.astimezone().isoformat(),
        # The client's own retries must not land on a newer decision either.
        "reward_id": reward_id if reward_id or time else uuid4().hex,
        "arm": arm,
    }
    return Call(
        "POST",
        "/feedback",
        dict,
        body,
        subject=_unit_subject(experiment, unit),
        is_undated=time is None,
        is_idempotent=bool(reward_id or time),
    )


def unit(unit: str | int, *, experiment: str = "default", offset: int = 0) -> Call[Json]:
    """A unit's logged decisions, oldest first."""
    return Call("GET", f"{_unit_path(experiment, unit)}?offset={offset:d}", dict)


def erase_unit(unit: str | int, *, experiment: str = "default", reason: str | None = None) -> Call[None]:
    """Erase all of a unit's decisions and rewards."""
    query = "" if reason is None else f"?reason={segment(reason)}"
    path = _unit_path(experiment, unit) + query
    return Call("DELETE", path, lambda _: None, subject=_unit_subject(experiment, unit))


def _unit_text(unit: str | float) -> str:
    return str(int(unit) if isinstance(unit, float) and unit.is_integer() else unit)


def _unit_path(experiment: str, unit: str | float) -> str:
    return f"{experiment_path(experiment)}/units/{segment(_unit_text(unit))}"


def _unit_subject(experiment: str, unit: str | float) -> str:
    return f"/{experiment}/{_unit_text(unit)}"


def observe(
    covariates: Covariates,
    arm: str,
    reward: float | None = None,
    *,
    metrics: Metrics | None = None,
    experiment: str = "default",
    observation_id: str | None = None,
    features: Covariates | None = None,
    time: datetime | None = None,
    unit: str | int | None = None,
) -> Call[str]:
    """Report the outcomes of an arm that was chosen elsewhere; return "recorded" or "duplicate".

    Only with its `time` can it show drift.
    """
    body = {
        "time": time and time.astimezone().isoformat(),
        "experiment": experiment,
        "covariates": as_native(covariates),
        "features": features,
        "unit": unit,
        "arm": arm,
        **_values(reward, metrics),
        "observation_id": uuid4().hex if observation_id is None else observation_id,
    }
    return Call("POST", "/feedback", _status, body)


def _values(reward: float | None, metrics: Metrics | None) -> Json:
    # A copy, so that a retry sends what the first attempt did.
    return {"reward": reward, "metrics": copy(as_native(metrics, "metrics"))}


def as_native(values: Any, field: str = "covariates") -> Any:
    try:
        return native(values)
    except ValueError as error:
        raise ValueError(f"{field}: {error}") from None


def _status(answer: Json) -> str:
    return str(answer["status"])
