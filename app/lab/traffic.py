"""Plays a stream against a running service, over HTTP."""

from collections.abc import Iterator
from typing import Any

import httpx
import numpy as np

from app.lab.simulation.scenarios import Stream
from gmcp_bandit.errors import GmcpError, UnavailableError


def call(http: httpx.Client, method: str, path: str, body: object = None) -> Any:
    try:
        response = http.request(method, path, json=body)
        answer = response.json() if response.content else {}
    except (httpx.HTTPError, ValueError) as error:
        raise UnavailableError(
            "server_unavailable", f"no gmcp server answered at {http.base_url} ({type(error).__name__})"
        ) from None
    for result in answer.get("results", [answer]):
        if "error" in result:
            raise GmcpError(result["error"]["code"], result["error"]["message"])
    return answer


def play(http: httpx.Client, experiment: str, stream: Stream, batch: int) -> Iterator[list[int]]:
    """Decide for `batch` users, report their rewards, and yield the arms that they got."""
    position = {arm: k for k, arm in enumerate(stream.arms)}
    for start in range(0, len(stream), batch):
        users = [
            x.tolist() if isinstance(x, np.ndarray) else x for x in stream.covariates[start : start + batch]
        ]
        requests = [{"experiment": experiment, "covariates": covariates} for covariates in users]
        decisions = call(http, "POST", "/decide/batch", {"requests": requests})["results"]
        arms = [position[decision["arm"]] for decision in decisions]
        rewards = [
            {"decision_id": decision["decision_id"], "reward": float(stream.rewards[start + i, arm])}
            for i, (decision, arm) in enumerate(zip(decisions, arms, strict=True))
        ]
        call(http, "POST", "/feedback/batch", {"requests": rewards})
        yield arms
