"""The client that decides without a request."""

import json
import logging
import os
import random
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from hashlib import blake2b
from itertools import count
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

from gmcp_client import calls
from gmcp_client.calls import Covariates, Decision
from gmcp_client.clients import Client
from gmcp_client.local.outbox import Item
from gmcp_client.local.runner import Runner, Settings
from gmcp_client.policy import NotLocalError
from gmcp_client.policy.candidates import check_name
from gmcp_client.policy.features import unusual
from gmcp_client.policy.policy import Json, Policy
from gmcp_client.processes import PerProcess
from gmcp_client.queues import Lane
from gmcp_client.retrying import RefusedError, encode

_log = logging.getLogger("gmcp_bandit.client")

_LARGEST_REQUEST = 500_000
_FIELDS = {"covariates", "eligible_arms", "decision_id", "arms", "slots", "baseline_arm", "deferred", "unit"}
_dumps = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


class LocalClient(Client):
    """A `Client` that decides in this process for the `experiments`, and uploads its log in the background.

    It is safe to share between threads, and a fork gets threads of its own.
    """

    def __init__(
        self,
        url: str,
        experiments: Sequence[str],
        *,
        spool: str | os.PathLike[str] | None = None,
        spool_bytes: int = 256 << 20,
        memory_bytes: int = 32 << 20,
        max_staleness: float = 3_600.0,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        """`options` are `Client`'s. The sizes are for each experiment.

        Without the service, it decides for `max_staleness` seconds from the last snapshot.
        """
        if isinstance(experiments, str) or not all(isinstance(name, str) and name for name in experiments):
            raise ValueError('experiments: must be a list of names, like ["ads"]')
        if min(spool_bytes, memory_bytes) <= 0 or not max_staleness >= 2:
            raise ValueError("spool_bytes and memory_bytes must be above 0, and max_staleness 2 or more")
        super().__init__(url, **options)
        folder = None if spool is None else Path(spool).absolute()
        self._settings = Settings(
            tuple(experiments), folder, spool_bytes, memory_bytes, max_staleness, self.timeout
        )
        self._said, self._is_closed = set[tuple[str, str]](), False
        self._newest: Runner | None = None
        self._seed, self._runner = seed, PerProcess(self._start)
        try:
            self._runner()
        except (RefusedError, OSError):
            super().close()
            raise

    @property
    def uploads(self) -> Lane:
        """Of this process's decisions and rewards, how many were `sent`, `refused` and `dropped`."""
        return self._runner().counts

    def decide(
        self,
        covariates: Covariates,
        *,
        experiment: str = "default",
        explain: bool = False,
        fallback_arm: str | None = None,
        **fields: Any,
    ) -> Decision:
        """As `Client.decide`. What cannot be decided here goes to the service, and has `local` false."""
        try:
            if explain:
                raise NotLocalError("only the service explains")
            return self._decide(experiment, covariates, fields)
        except (NotLocalError, ArithmeticError) as error:
            if (experiment, why := str(error)) not in self._said and len(self._said) < 1_000:
                self._said.add((experiment, why))
                _log.warning("a decision of %r goes to the service, as %s", experiment, why)
            fields |= {"experiment": experiment, "explain": explain, "fallback_arm": fallback_arm}
            return self._run(calls.decide(covariates, **fields))

    def feedback(self, decision: Decision | str, reward: float | None = None, **fields: Any) -> str:
        """As `Client.feedback`; but that of a local decision is "queued" behind it, and does not wait."""
        call = calls.feedback(decision, reward, **fields)
        if reward is None and not fields.get("metrics"):
            raise ValueError("reward: is required, or else metrics")
        if self._queued(decision, call.body or {}):
            return "queued"
        try:
            return self._run(call)
        except RefusedError as error:
            # An id of the caller's own does not say that its decision is still here.
            if error.code != "unknown_decision" or not self._runner().flush(self.deadline):
                raise
        return self._run(call)

    def shown(self, decision: Decision | str) -> str:
        """As `Client.shown`; but for a local decision it is "queued"."""
        is_queued = isinstance(decision, Decision) and self._queued(
            decision, {"decision_id": decision.decision_id}
        )
        return "queued" if is_queued else self._run(calls.shown(decision))

    def flush(self, timeout: float | None = None) -> bool:
        """Wait until the service has all that was decided and reported so far. False if the time ran out."""
        seconds = self.deadline if timeout is None else timeout
        end = time.monotonic() + seconds
        return self._runner().flush(seconds) and super().flush(max(end - time.monotonic(), 0))

    def refresh(self) -> None:
        """Fetch the snapshots now, and not within the next second."""
        for name in self._settings.experiments:
            self._runner().poll(name, is_urgent=True)

    def close(self) -> None:
        """What the service does not take within the `deadline` stays in the spool, or is dropped."""
        self._is_closed = True
        self._runner().close(self.deadline)
        super().close()

    def _start(self) -> Runner:
        own, parent = self._own(), self._newest
        runner = Runner(
            self._settings, own.http, own.known.clock, random.Random(None if parent else self._seed)
        )
        for name, follower in runner.followers.items():
            if parent:
                follower.inherit(parent.followers[name])
            else:
                follower.restore()
                runner.poll(name, is_urgent=True)
        self._newest = runner
        runner.start()
        # Unlike `atexit`, this also runs at the end of a child of `multiprocessing`.
        Finalize(None, runner.close, (self.deadline,), exitpriority=1)
        return runner

    def _decide(self, experiment: str, covariates: Any, fields: dict[str, Any]) -> Decision:
        runner, now = self._runner(), time.time()
        if (follower := runner.followers.get(experiment)) is None or self._is_closed:
            raise NotLocalError(
                "the client is closed" if follower else "it is not among this client's experiments"
            )
        policy = follower.policy(now)
        request = {"covariates": covariates} | {name: v for name, v in fields.items() if v is not None}
        if not request.keys() <= _FIELDS or type(request.get("deferred", False)) is not bool:
            raise unusual()
        if (id := request.get("decision_id")) is None:
            id = request["decision_id"] = (
                f"{policy.snapshot['id_prefix']}{int(now * 1_000):011x}{runner.entropy(80):020x}"
            )
        else:
            check_name(id and f"{id}.99" if type(id) is str else None)
        uniform = runner.uniform if fields.get("decision_id") is None else _uniforms_of(id, policy)
        try:
            choices = policy.decide(request, uniform)
        except NotLocalError:
            # It may only have been in other types than JSON's.
            request = json.loads(encode(request | {"covariates": calls.as_native(covariates)}))
            choices = policy.decide(request, uniform)
        version = policy.snapshot["model_version"]
        request |= {"time": now + runner.clock.offset, "model_version": version, "choices": choices}
        if len(text := _dumps(request)) > _LARGEST_REQUEST:
            raise NotLocalError("the request is over 500 kB")
        runner.outboxes[experiment].fresh.append(Item(policy.snapshot["basis"], True, text, now))
        made = [
            _decision(f"{id}.{slot}" if slot else id, experiment, choice, policy)
            for slot, choice in enumerate(choices)
        ]
        return replace(made[0], slots=tuple(made)) if "slots" in request else made[0]

    def _queued(self, decision: Decision | str, body: Json) -> bool:
        runner, now = self._runner(), time.time()
        if isinstance(decision, str) or not decision.local or self._is_closed:
            return False
        if not ((follower := runner.followers.get(decision.experiment)) and (basis := follower.basis)):
            return False
        text = encode(body | {"experiment": None, "time": now + runner.clock.offset}).decode()
        runner.outboxes[decision.experiment].fresh.append(Item(basis, False, text, now))
        return True


def _decision(id: str, experiment: str, choice: Json, policy: Policy) -> Decision:
    """A frozen class sets its fields one by one, which would take a twentieth of a decision's time."""
    made, arm, payloads = object.__new__(Decision), choice["arm"], policy.roster.payloads
    made.__dict__.update(
        decision_id=id,
        experiment=experiment,
        arm=arm,
        probability=choice["probability"],
        mode=choice["mode"],
        model_version=policy.snapshot["model_version"],
        shadow_arm=choice.get("shadow_arm"),
        payload=deepcopy(payloads[arm]) if arm in payloads else None,
        local=True,
    )
    return made


def _uniforms_of(id: str, policy: Policy) -> Callable[[], float]:
    """The same for a retry, in any process."""
    key, serials = policy.snapshot["unit_key"].encode(), count()
    return lambda: (
        int.from_bytes(blake2b(f"{next(serials)}:{id}".encode(), digest_size=6, key=key).digest()) / 2**48
    )
