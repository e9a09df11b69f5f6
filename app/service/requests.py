"""What callers send to decide and to give feedback."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, WithJsonSchema, create_model, field_validator, model_validator

from gmcp_bandit.limits import MAX_ARMS
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import Name, Number, Strict

DEFAULT_EXPERIMENT = "default"
MAX_BATCH = 1_000

# `gmcp_bandit.data.features.encode` validates these, in the one walk that also encodes them.
Covariates = Annotated[
    Any, WithJsonSchema({"anyOf": [{"type": "object"}, {"type": "array", "items": {"type": "number"}}]})
]


class PreviewRequest(Strict):
    covariates: Covariates
    eligible_arms: list[Name] | None = Field(
        None, max_length=MAX_ARMS, description="Default: every running arm."
    )


class DecideRequest(PreviewRequest):
    experiment: Name = DEFAULT_EXPERIMENT
    decision_id: Name | None = Field(None, description="Your own id makes a retry safe. Default: a new one.")
    explain: bool = False


class FeedbackRequest(Strict):
    """With `decision_id`, a decision's reward. With `arm` and `covariates`, an observation made elsewhere."""

    reward: Number = Field(description="The click, outcome or count, before the arm's value.")
    decision_id: Name | None = None
    experiment: Name | None = None
    arm: Name | None = None
    override: bool = Field(False, description="A person gave `arm` instead of the decided arm.")
    covariates: Covariates = None
    observation_id: Name | None = Field(None, description="Makes an observation safe to retry, and erasable.")

    @field_validator("reward", mode="before")
    @classmethod
    def _count_booleans(cls, reward: Any) -> Any:
        return float(reward) if isinstance(reward, bool) else reward

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.decision_id is not None:
            if self.covariates is not None or self.observation_id is not None:
                field = "observation_id" if self.covariates is None else "covariates"
                raise ValueError(
                    f"{field}: cannot go with decision_id, whose decision is logged; leave one out"
                )
            if self.override and self.arm is None:
                raise ValueError("arm: is required with override, to say which arm was given")
        elif self.arm is None or self.covariates is None:
            raise ValueError("decision_id: is required; or, for an observation, send both arm and covariates")
        elif self.override:
            raise ValueError("override: needs the decision_id that was overridden")
        return self


class Batch(Strict):
    requests: list[Any] = Field(max_length=MAX_BATCH)


class PinRequest(Strict):
    version: int = Field(ge=1, lt=2**63)


class Changes(Strict):
    """Some fields of another model."""

    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.model_fields_set}


def _all_optional(name: str, model: type[Strict]) -> Any:
    fields: dict[str, Any] = {
        key: (field.rebuild_annotation(), None) for key, field in model.model_fields.items()
    }
    return create_model(name, __base__=Changes, **fields)


if TYPE_CHECKING:
    OptionChanges = Changes
else:
    OptionChanges = _all_optional("OptionChanges", Spec)
