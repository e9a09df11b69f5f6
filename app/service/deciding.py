"""Choose an arm, and log the decision before anyone hears of it."""

import asyncio
import random
from collections.abc import Sequence
from typing import NamedTuple

from app.service.admission import StaleError, admit, claim_length, prepare_and_commit, served_now
from app.service.catalog import Catalog, Served
from app.service.context import Context
from app.service.groups import GroupCommit
from app.service.ids import new_id
from app.service.reports import Decision, Preview
from app.service.requests import DecideRequest, PreviewRequest
from app.store import experiments, log, tallies
from app.store.codec import pack, unpack
from app.store.log import DecisionRow, WindowRow
from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import ConflictError, GmcpError, quoted
from gmcp_bandit.policy.describe import explain


class _Draft(NamedTuple):
    request: DecideRequest
    served: Served
    features: Features
    new_length: int | None
    arm: str
    row: DecisionRow


class Decider:
    def __init__(self, context: Context, catalog: Catalog, rng: random.Random) -> None:
        self._context, self._catalog, self._rng = context, catalog, rng
        self._group: GroupCommit[_Draft, Decision] = GroupCommit("decisions", self._commit)

    async def decide(self, requests: Sequence[DecideRequest | GmcpError]) -> list[Decision | GmcpError]:
        results = await prepare_and_commit(
            self._catalog, requests, _experiment_of, self._draft, self._group.submit
        )
        for i, result in enumerate(results):
            # An arm may have been paused since the first answer, which a retry must still get.
            if isinstance(result, GmcpError) and result.code in (
                "unknown_arm",
                "no_eligible_arm",
                "too_many_features",
            ):
                request = requests[i]
                if isinstance(request, DecideRequest) and request.decision_id is not None:
                    results[i] = await asyncio.to_thread(self._logged_answer, request) or result
        return results

    def preview(self, name: str, request: PreviewRequest) -> Preview:
        """The likeliest arm and why, with nothing logged."""
        served = self._catalog.load(name)
        features, _ = admit(served, request.covariates)
        explanation = explain(served.policy, features, served.policy.eligible(request.eligible_arms))
        arms = explanation.arms
        arm = max(arms, key=lambda name: (arms[name].probability, arms[name].whole))
        return Preview(arm=arm, model_version=served.experiment.version_in_use, explanation=explanation)

    async def close(self) -> None:
        await self._group.close()

    def _draft(self, request: DecideRequest) -> _Draft:
        served = served_now(self._catalog, request.experiment)
        policy, experiment, now = served.policy, served.experiment, self._context.now()
        features, new_length = admit(served, request.covariates)
        choice = policy.choose(features, policy.eligible(request.eligible_arms), self._rng.random())
        window = policy.spec.reward_window_seconds if policy.spec.default_reward is not None else None
        row = DecisionRow(
            request.decision_id or new_id(),
            experiment.id,
            served.arm_ids[choice.arm],
            choice.mode,
            choice.probability,
            choice.weight,
            choice.value,
            experiment.version_in_use,
            False,
            now,
            None if window is None else now + window,
            None if request.eligible_arms is None else pack(request.eligible_arms),
            pack(request.covariates),
        )
        return _Draft(request, served, features, new_length, choice.arm, row)

    def _commit(self, drafts: Sequence[_Draft]) -> list[Decision | GmcpError]:
        results: list[Decision | GmcpError] = []
        rows, windows, counts = [], [], tallies.changes()
        with self._context.database.write() as connection:
            shared = all(draft.new_length is None for draft in drafts)
            locked = experiments.lock(connection, {draft.row.experiment_id for draft in drafts}, shared)
            given_ids = [draft.row.id for draft in drafts if draft.request.decision_id is not None]
            logged = {id: entry.decision for id, entry in log.entries(connection, given_ids).items()}
            for draft in drafts:
                row, served = draft.row, draft.served
                current = locked.get(row.experiment_id)
                if current is None or current.revision != served.experiment.revision:
                    results.append(StaleError())
                elif row.id in logged:
                    results.append(_repeated(draft.request, served, logged[row.id]))
                elif draft.new_length and not claim_length(connection, locked, current.id, draft.new_length):
                    results.append(StaleError())
                else:
                    rows.append(logged.setdefault(row.id, row))
                    counts[current.id, row.arm_id, row.mode] += 1
                    if row.closes_at is not None:
                        windows.append(
                            WindowRow(
                                row.id, current.id, row.closes_at, served.policy.spec.default_reward or 0.0
                            )
                        )
                    results.append(_answer(row, current.name, draft.arm))
            log.add(connection, rows, new_windows=windows)
            tallies.add(connection, counts)
        for draft, result in zip(drafts, results, strict=True):
            if draft.request.explain and isinstance(result, dict):
                policy = draft.served.policy
                result["explanation"] = explain(
                    policy, draft.features, policy.eligible(draft.request.eligible_arms)
                )
        return results

    def _logged_answer(self, request: DecideRequest) -> Decision | GmcpError | None:
        with self._context.database.read() as connection:
            entry = log.entries(connection, [request.decision_id or ""]).get(request.decision_id or "")
        served = self._catalog.get(request.experiment)
        return _repeated(request, served, entry.decision) if entry and served else None


def _experiment_of(request: DecideRequest) -> str:
    return request.experiment


def _answer(row: DecisionRow, experiment: str, arm: str) -> Decision:
    assert row.mode != "observed" and row.probability is not None and row.model_version is not None
    return {
        "decision_id": row.id,
        "experiment": experiment,
        "arm": arm,
        "probability": row.probability,
        "mode": row.mode,
        "model_version": row.model_version,
    }


def _repeated(request: DecideRequest, served: Served, first: DecisionRow) -> Decision | GmcpError:
    eligible = None if request.eligible_arms is None else set(request.eligible_arms)
    if (
        first.experiment_id == served.experiment.id
        and first.mode != "observed"
        and (first.eligible and set(unpack(first.eligible))) == eligible
        and unpack(first.covariates) == request.covariates
    ):
        return _answer(first, request.experiment, served.arm_name(first.arm_id))
    return ConflictError(
        "decision_conflict", f"decision_id: {quoted(first.id)} was used for another request; send a new id"
    )
