"""Concurrent callers that remember what was acknowledged, and the audit afterwards."""

import itertools
import threading
from collections import Counter
from typing import ClassVar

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

    def progresses(self, rewards=40):
        target = len(self.rewards) + rewards
        eventually(lambda: len(self.rewards) >= target)

    def audit(self, server, env):
        """Everything acknowledged is there exactly once, and the models catch up unaided."""
        assert self.statuses.keys() <= {200, 503, "no answer"}
        # A reader settles the rewards that are still in the queue.
        server.call("GET", "/experiments/default/stats")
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


class LiveLoad(Load):
    """Deferred pages of open arms with a holdout: shown, rewarded twice, and some corrected."""

    OPTIONS: ClassVar = {
        "arms": [],
        "open_arms": True,
        "holdout": {"share": 0.2},
        "reward_aggregation": "sum",
        "reward_window_seconds": 3_600,
        "default_reward": 0,
    }

    def audit(self, server, env):
        assert self.statuses.keys() <= {200, 503, "no answer"}
        for id, (reward, corrections) in self.rewards.items():
            found = server.call("GET", f"/decisions/{id}")
            assert (found["arm"], found["reward"]) == (self.arms[id], reward)
            assert len(found["corrections"]) == corrections
        query(env, "UPDATE windows SET closes_at = 0 RETURNING decision_id")
        server.call("POST", "/experiments/default/refit")
        samples = query(env, "SELECT number, reward FROM samples")
        assert sorted(number for number, _ in samples) == list(range(1, len(samples) + 1))
        arms = server.call("GET", "/experiments/default/arms")["arms"].values()
        assert sum(arm["total_reward"] for arm in arms) == sum(reward for _, reward in samples)
        assert server.call("GET", "/experiments/default/lift")["decisions"] == len(samples)

    def _call(self, caller):
        with httpx.Client(timeout=30, trust_env=False) as http:
            for n in range(_MOST_ROUNDS):
                arms = [{"name": f"story-{k}", "features": {"topic": f"t{k % 3}"}} for k in range(n, n + 4)]
                body = {"decision_id": f"{caller}-{n}", "covariates": {"x": n % 5}, "arms": arms}
                if not (page := self._post(http, n, "/decide", body | {"slots": 2, "deferred": True})):
                    return
                id, self.arms[id] = (slot := page["slots"][n % 2])["decision_id"], slot["arm"]
                rewards = [{"reward": 1, "reward_id": "click"}, {"reward": 5, "reward_id": "sale"}]
                rewards += [{"reward": 2, "correct": True}] * (corrected := n % 3 == 0)
                calls = [(f"/decisions/{id}/shown", {})]
                calls += [("/feedback", reward | {"decision_id": id}) for reward in rewards]
                if all(self._post(http, n + k, *call) for k, call in enumerate(calls)):
                    self.rewards[id] = (2 if corrected else 6, int(corrected))
