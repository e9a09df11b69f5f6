"""The peer for serving: FastAPI routes that validate the same bodies and do nothing else."""

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Decide(BaseModel):
    covariates: list[float] | dict[str, float | bool | str | None]
    experiment: str = "default"
    eligible_arms: list[str] | None = None
    decision_id: str | None = None


@app.post("/decide")
async def decide(body: Decide) -> dict[str, str]:
    return {"arm": "a"}
