"""Plays a stream against a running service, over HTTP."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import httpx
import numpy as np

from app.lab.simulation.scenarios import Stream
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.kernel import Floats


class Played(NamedTuple):
    """By user, as columns of the stream: the arm that was given, and the bandit's own choice."""

    arms: list[int]
    chosen: list[int]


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


def play(
    http: httpx.Client,
    experiment: str,
    stream: Stream,
    batch: int,
    metrics: Mapping[str, Floats] | None = None,
) -> Iterator[Played]:
    """Decide for `batch` users at a time, and report their rewards. `metrics` are shaped like those."""
    for start in range(0, len(stream), batch):
        times, requests = range(start, min(start + batch, len(stream))), []
        for t in times:
            user, arms = stream.covariates[t], stream.candidates(t)
            covariates = user.tolist() if isinstance(user, np.ndarray) else user
            requests.append(
                {"experiment": experiment, "covariates": covariates} | ({"arms": arms} if arms else {})
            )
        decisions = call(http, "POST", "/decide/batch", {"requests": requests})["results"]
        played = Played([], [])
        for request, decision in zip(requests, decisions, strict=True):
            names = [arm["name"] for arm in request["arms"]] if "arms" in request else stream.arms
            played.arms.append(names.index(decision["arm"]))
            played.chosen.append(names.index(decision.get("shadow_arm", decision["arm"])))
        rewards = [
            {"decision_id": decision["decision_id"], "reward": float(stream.rewards[t, arm])}
            | (
                {"metrics": {name: float(values[t, arm]) for name, values in metrics.items()}}
                if metrics
                else {}
            )
            for t, decision, arm in zip(times, decisions, played.arms, strict=True)
        ]
        call(http, "POST", "/feedback/batch", {"requests": rewards})
        yield played
