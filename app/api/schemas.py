"""The envelopes around the service's requests and reports, for OpenAPI."""

from pydantic import BaseModel, Field

from app.service.replies import Decision, Receipt
from app.service.requests import MAX_BATCH, DecideRequest, FeedbackRequest


class Problem(BaseModel):
    code: str = Field(examples=["unknown_arm"])
    message: str = Field(examples=["arm: 'huge' is not an arm; use one of 'small', 'banner'"])


class Error(BaseModel):
    error: Problem


class ItemError(Error):
    status: int = Field(description="The status that this item would have had alone.")


class DecideBatch(BaseModel):
    requests: list[DecideRequest] = Field(max_length=MAX_BATCH)


class FeedbackBatch(BaseModel):
    requests: list[FeedbackRequest] = Field(max_length=MAX_BATCH)


class Decisions(BaseModel):
    results: list[Decision | ItemError]


class Receipts(BaseModel):
    results: list[Receipt | ItemError]
