"""What a caller is told of a decision, of feedback and of an upload. These also give the API its schemas."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from gmcp_bandit.explaining.choices import Explanation
from gmcp_bandit.policy.draw import Mode
from gmcp_bandit.report import Report


# The answers on the busy routes are plain dictionaries, which cost nothing to make.
class CovariateWarning(TypedDict):
    code: Annotated[str, Field(examples=["number_as_text"])]
    covariate: str
    message: str


class Slot(TypedDict):
    decision_id: str
    arm: str
    probability: Annotated[float, Field(gt=0, le=1, description="Given the slots before it.")]
    mode: Mode
    shadow_arm: NotRequired[str]
    payload: NotRequired[Any]
    links: NotRequired[dict[str, str]]


class Decision(TypedDict):
    decision_id: Annotated[str, Field(examples=["req-17"])]
    experiment: Annotated[str, Field(examples=["ads"])]
    arm: Annotated[str, Field(examples=["banner"])]
    probability: Annotated[float, Field(gt=0, le=1, examples=[0.97])]
    mode: Mode
    model_version: Annotated[int, Field(examples=[412])]
    shadow_arm: NotRequired[Annotated[str, Field(description="In the holdout, the bandit's own choice.")]]
    repeat: NotRequired[
        Annotated[bool, Field(description="It is the unit's standing decision, given again.")]
    ]
    payload: NotRequired[Annotated[Any, Field(description="The arm's, if it has one.")]]
    links: NotRequired[Annotated[dict[str, str], Field(description="By name, a path that records a reward.")]]
    slots: NotRequired[list[Slot]]
    warnings: NotRequired[list[CovariateWarning]]
    explanation: NotRequired[Explanation]


ReceiptStatus = Literal["recorded", "duplicate", "corrected", "unmatched", "waiting"]


class Receipt(TypedDict):
    status: ReceiptStatus
    decision_id: NotRequired[Annotated[str, Field(description="Where a reward by unit went.")]]
    warnings: NotRequired[list[CovariateWarning]]


class RefusedUpload(Report):
    decision_id: str | None
    code: str
    message: str


class UploadReceipt(Report):
    """Of an upload's decisions and feedback together."""

    recorded: int
    duplicate: int
    refused: list[RefusedUpload]
