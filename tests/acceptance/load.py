"""Concurrent callers that remember what was acknowledged, and the audit afterwards."""

import itertools
import threading
from collections import Counter

import httpx

from tests.harness.backends import eventually
from tests.support import query

_MOST_ROUNDS = 20_000


class Load:
    """Each caller decides and gives feedback, and after a failure retries with the same id."""

    def __init__(self, *urls, callers=4):
        self.urls, self.arms, self.rewards, self.statuses = list(urls), {}, {}, Counter()
        self._stop = threading.Event()
        self._threads = [threading.Thread(target=self._call, args=(n,)) for n in range(callers)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def progresses(self, rewards=60):
        target = len(self.rewards) + rewards
        eventually(lambda: len(self.rewards) >= target)

    def audit(self, server, env):
        """Everything acknowledged is there exactly once, and the models catch up unaided."""
        assert self.statuses.keys() <= {200, 503, "no answer"}
        decisions = dict(query(env, "SELECT d.id, a.name FROM decisions d JOIN arms a ON a.id = d.arm_id"))
        samples = query(env, "SELECT decision_id, reward, number FROM samples")
        assert self.arms.items() <= decisions.items()
        assert self.rewards.items() <= {id: reward for id, reward, _ in samples}.items()
        assert sorted(number for *_, number in samples) == list(range(1, len(samples) + 1))
        stats = server.call("GET", "/experiments/default/stats")
        assert (stats["decisions"], stats["samples"]) == (len(decisions), len(samples))

        def fitted():
            return sum(
                arm["whole"]["samples"]
                for arm in server.call("GET", "/experiments/default/model")["arms"].values()
            )

        eventually(lambda: fitted() == len(samples))

    def _call(self, caller):
        with httpx.Client(timeout=30, trust_env=False) as http:
            for n in range(_MOST_ROUNDS):
                id, x = f"{caller}-{n}", n % 5
                if not (
                    decision := self._post(http, n, "/decide", {"decision_id": id, "covariates": {"x": x}})
                ):
                    return
                self.arms[id], reward = decision["arm"], x * (1 if decision["arm"] == "a" else -1) + n % 3
                if self._post(http, n + 1, "/feedback", {"decision_id": id, "reward": reward}):
                    self.rewards[id] = reward

    def _post(self, http, turn, path, body):
        for attempt in itertools.count(turn):
            if self._stop.wait(0.015 if attempt == turn else 0.05):
                return None
            try:
                response = http.post(self.urls[attempt % len(self.urls)] + path, json=body)
            except httpx.TransportError:
                self.statuses["no answer"] += 1
                continue
            self.statuses[response.status_code] += 1
            if response.is_success:
                return response.json()
        return None
