"""The peer for serving: FastAPI routes that validate the same bodies and do nothing else."""

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Decide(BaseModel):
    covariates: list[float]


class Feedback(BaseModel):
    decision_id: str
    reward: float


@app.post("/decide")
async def decide(body: Decide) -> dict[str, str]:
    return {"arm": "a"}


@app.post("/feedback")
async def feedback(body: Feedback) -> dict[str, str]:
    return {"status": "recorded"}
