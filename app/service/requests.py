"""What callers send to decide and to give feedback."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AwareDatetime,
    BeforeValidator,
    Field,
    WithJsonSchema,
    create_model,
    model_validator,
)

from gmcp_bandit.limits import MAX_ARMS, MAX_METRICS, MAX_SLOTS
from gmcp_bandit.options import ArmOptions, Conclusion, Constants, Holdout, Spec, tuning_of
from gmcp_bandit.parsing import Name, Number, Reason, Strict, iso_time
from gmcp_bandit.units import Unit

DEFAULT_EXPERIMENT = "default"
MAX_BATCH = 1_000

# `gmcp_bandit.data.features.encode` validates these, in the one walk that also encodes them.
Covariates = Annotated[
    Any,
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "object", "additionalProperties": True},
                {"type": "array", "items": {"type": "number"}},
            ]
        }
    ),
]
# The policy validates these, likewise.
_OFFERED = {
    "type": "object",
    "properties": {
        "name": {"type": "string"},
        "features": {"anyOf": [{"type": "object", "additionalProperties": True}, {"type": "array"}]},
        "value": {"type": "number"},
    },
    "required": ["name"],
    "additionalProperties": False,
}
Offered = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, _OFFERED]})]


class PreviewRequest(Strict):
    covariates: Covariates
    eligible_arms: list[Name] | None = Field(
        None, max_length=MAX_ARMS, description="Default: every running arm."
    )
    arms: list[Offered] | None = Field(
        None, description="This request's candidates, in place of eligible_arms."
    )
    baseline_arm: Name | Annotated[list[Name], Field(max_length=MAX_SLOTS)] | None = Field(
        None, description="What the rule in use before would choose; with slots, a list."
    )


class DecideRequest(PreviewRequest):
    experiment: Name = DEFAULT_EXPERIMENT
    decision_id: Name | None = Field(None, description="Your own id makes a retry safe. Default: a new one.")
    explain: bool = False
    slots: int | None = Field(
        None, ge=1, le=MAX_SLOTS, description="Fill so many places, each with another arm."
    )
    deferred: bool = Field(False, description="It counts only once it is shown, or has a reward.")
    unit: Unit | None = Field(
        None, description="Who is asking, if they may come back. It is stored as a digest."
    )


_Time = Annotated[AwareDatetime, BeforeValidator(iso_time)]
_Value = Annotated[Number, BeforeValidator(lambda value: float(value) if isinstance(value, bool) else value)]


class Fallback(Strict):
    """An arm that the caller gave while it could not reach the service."""

    arm: Name
    covariates: Covariates
    features: Covariates = Field(None, description="The arm's. Default: its registered ones.")
    time: _Time | None = Field(None, description="When it was shown.")
    unit: Unit | None = None
    above: list[Name] = Field([], max_length=MAX_SLOTS - 1, description="The arms of the earlier slots.")


class FeedbackRequest(Strict):
    """A decision's reward, by `decision_id` or by `unit`. With `covariates`, an observation."""

    reward: _Value | None = Field(None, description="The click, outcome or count, before the arm's value.")
    metrics: dict[Name, _Value] | None = Field(
        None, max_length=MAX_METRICS + 1, description="By name, the values of further metrics."
    )
    decision_id: Name | None = None
    experiment: Name | None = None
    arm: Name | None = None
    override: bool = Field(False, description="A person gave `arm` instead of the decided arm.")
    covariates: Covariates = None
    observation_id: Name | None = Field(None, description="Makes an observation safe to retry, and erasable.")
    features: Covariates = Field(None, description="Of an observation's arm. Default: its registered ones.")
    time: _Time | None = Field(
        None, description="When a unit or a fallback earned it, or an observation was made."
    )
    unit: Unit | None = Field(
        None, description="The reward goes to its latest decision whose window is open."
    )
    reward_id: Name | None = Field(None, description="Tells a second reward from a retry.")
    correct: bool = Field(False, description="Replace the decision's reward, even after its window.")
    reason: Reason | None = Field(None, description="Why it is corrected.")
    fallback: Fallback | None = Field(None, description="What was given under this `decision_id` of yours.")

    @property
    def has_values(self) -> bool:
        return self.reward is not None or bool(self.metrics)

    @property
    def seconds(self) -> float | None:
        return None if self.time is None else self.time.timestamp()

    @property
    def is_by_unit(self) -> bool:
        return self.unit is not None and self.covariates is None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.fallback is not None and self.decision_id is None:
            raise ValueError(
                "decision_id: is required with fallback; make one up, and use it for its rewards"
            )
        if not self.has_values and (self.fallback is None or self.correct or self.arm or self.reward_id):
            raise ValueError("reward: is required, or else metrics")
        if self.reason is not None and not self.correct:
            raise ValueError('reason: goes only with "correct": true; leave it out')
        if self.decision_id is not None or self.is_by_unit:
            others: tuple[str, ...] = ("unit",) if self.fallback else ("time", "unit")
            by, others = ("unit", ()) if self.decision_id is None else ("decision_id", others)
            for field in ("covariates", "observation_id", "features", *others):
                if getattr(self, field) is not None:
                    raise ValueError(f"{field}: cannot go with {by}, whose decision is logged; leave one out")
            if self.override and self.arm is None:
                raise ValueError("arm: is required with override, to say which arm was given")
            if self.correct and self.decision_id is None:
                raise ValueError("correct: needs a decision_id; send the one that the reward's answer gave")
        elif self.arm is None or self.covariates is None:
            raise ValueError(
                "decision_id: is required, or else unit; or, for an observation, send both arm and covariates"
            )
        elif self.override:
            raise ValueError("override: needs the decision_id that was overridden")
        elif self.correct or self.reward_id is not None:
            field = "correct" if self.correct else "reward_id"
            raise ValueError(f"{field}: needs a decision_id; an observation's is its observation_id")
        return self


class Batch(Strict):
    requests: list[Any] = Field(max_length=MAX_BATCH)


class Upload(Strict):
    """What a client logged under one snapshot. `docs/formats.md` has the form of its items."""

    basis: str = Field(max_length=500, description="The snapshot's.")
    decisions: list[Any] = Field([], max_length=MAX_BATCH)
    feedback: list[Any] = Field([], max_length=MAX_BATCH)


class ConcludeRequest(Conclusion):
    reason: Reason | None = Field(None, description="It is kept with the result, and among the changes.")


class ExportRequest(Strict):
    cursor: str | None = Field(None, max_length=1 << 22, description="An earlier run's. Without one, all.")


class PinRequest(Strict):
    version: int = Field(ge=1, lt=2**63)


class Changes(Strict):
    """Some fields of another model."""

    def given(self, old: Strict | None) -> dict[str, Any]:
        """Where a field is itself some fields of a model, the rest are those of `old`."""
        fields = {name: getattr(self, name) for name in self.model_fields_set}
        for name, value in fields.items():
            if isinstance(value, Changes):
                kept = getattr(old, name, None)
                fields[name] = (dict(kept) if isinstance(kept, Strict) else {}) | value.given(None)
        return fields


def _all_optional(name: str, model: type[Strict], **annotations: Any) -> Any:
    fields: dict[str, Any] = {
        key: (annotations.get(key, field.rebuild_annotation()), None)
        for key, field in model.model_fields.items()
    }
    return create_model(name, __base__=Changes, **fields)


if TYPE_CHECKING:
    OptionChanges = Changes
    ArmChanges = Changes
else:
    ConstantChanges = _all_optional("ConstantChanges", Constants)
    OptionChanges = _all_optional(
        "OptionChanges",
        Spec,
        holdout=_all_optional("HoldoutChanges", Holdout) | None,
        tuning=Annotated[Literal["auto"] | ConstantChanges, BeforeValidator(tuning_of(ConstantChanges))],
    )
    ArmChanges = _all_optional("ArmChanges", ArmOptions)
