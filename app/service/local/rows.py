"""Uploaded decisions, as rows for the log."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from app.service.admission import admit
from app.service.decisions.answers import Filled
from app.service.decisions.drafts import first_baseline
from app.service.experiments.catalog import Served
from app.service.local.logged import Logged, check_chances, check_time
from app.service.local.snapshots import Basis
from app.service.steering.watching import period_of
from app.store.engine.codec import pack
from app.store.log import contents, decision_log
from app.store.log.contents import Candidate
from app.store.log.rows import DecisionRow, Details
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.policy.candidates import Offer, Roster, unknown_arm

# It checks the form of a request's own arms, whatever has become of the registered ones since.
_ANY_ARMS = Roster([], np.zeros(0), [], frozenset(), {}, {}, {}, {}, open_arms=True, is_auto=True)


class Made(NamedTuple):
    """One request."""

    logged: Logged
    slots: list[Filled]
    bodies: Mapping[str, bytes]
    # All that its unit may be logged under.
    digests: Sequence[str]


class RowMaker:
    """For the decisions of one snapshot, whose `running` arms need not be the present ones."""

    def __init__(self, served: Served, basis: Basis, running: Sequence[Candidate], now: float) -> None:
        self._served, self._basis, self._now = served, basis, now
        self._running = {arm.name: arm for arm in running}
        self._window = served.policy.snapshot.reward.settling_seconds

    def made(self, logged: Logged, is_plain: bool) -> Made:
        """If `is_plain`, its covariates are known to be valid."""
        experiment, bodies = self._served.experiment, dict[str, bytes]()
        check_time(logged.time, experiment.created_at, self._now)
        if not is_plain and admit(self._served, logged.covariates)[1]:
            raise InvalidInputError("wrong_vector_length", "covariates: the first vector must go to /decide")
        digests = () if logged.unit is None else experiment.digests(logged.unit)
        candidates, digest = self._running, self._basis.running
        if logged.arms is not None:
            candidates = self._offered(logged.arms, bodies)
            listed = contents.bundle([tuple(each) for each in candidates.values()], bodies)
            digest, bodies = listed.digest, dict(listed.bodies)
        elif logged.eligible_arms is not None:
            candidates = {name: candidates[name] for name in logged.eligible_arms if name in candidates}
        check_chances(logged, self._basis, len(candidates))
        covariates, shared = pack(logged.covariates), None
        if len(logged.choices) > 1 and len(covariates) > decision_log.SMALL_BYTES:
            shared = contents.digest_of(covariates)
            bodies[shared], covariates = covariates, pack(None)
        eligible = None if logged.eligible_arms is None else pack([*candidates])
        window, slots = None if logged.deferred else self._window, list[Filled]()
        for slot, choice in enumerate(logged.choices):
            above = [each.arm for each in slots]
            if (given := candidates.get(choice.arm)) is None or choice.arm in above:
                raise unknown_arm("choices", choice.arm, [name for name in candidates if name not in above])
            (contrast, foreseen), shown = choice.stored(), self._served.shown(choice.arm, given.features)
            details = Details(
                above=above,
                slots=len(logged.choices) if logged.slots else 0,
                shadow_arm=choice.shadow_arm,
                contrast=contrast,
                comparison=self._basis.comparison if contrast or choice.shadow_arm else None,
                covariates=shared,
                foreseen=foreseen,
                period=period_of(experiment) if foreseen else 0,
                baseline=None if slot else first_baseline(logged.baseline_arm, self._served.policy.snapshot),
            )
            row = DecisionRow(
                id=f"{logged.decision_id}.{slot}" if slot else logged.decision_id,
                experiment_id=experiment.id,
                arm_id=shown.arm_id,
                mode=choice.mode,
                probability=choice.probability,
                value=given.value,
                model_version=logged.model_version,
                imported=False,
                created_at=logged.time,
                closes_at=None if window is None else logged.time + window,
                eligible=eligible,
                covariates=covariates,
                arm=shown.arm,
                features=shown.features,
                candidates=digest,
                deferred=logged.deferred or None,
                details=details.packed(),
                unit=digests[0] if digests else None,
            )
            slots.append(Filled(row, details, choice.arm))
        return Made(logged, slots, bodies, digests)

    def _offered(self, offer: Offer, bodies: dict[str, bytes]) -> dict[str, Candidate]:
        """Those that were not paused. The features that they brought are added to the `bodies`."""
        found, spec = {}, self._served.policy.spec
        for name, arm in zip(_ANY_ARMS.candidates(None, offer).names, offer, strict=True):
            known = self._running.get(name)
            if known is None and (name in self._served.policy.roster.positions or not spec.open_arms):
                continue
            _, digest, value = known or Candidate(name, None, 1.0)
            if not isinstance(arm, str):
                value = value if arm.get("value") is None else float(arm["value"])
                if features := arm.get("features"):
                    digest = contents.digest_of(body := pack(features))
                    bodies[digest] = body
                elif features is not None:
                    digest = None
            found[name] = Candidate(name, digest, value)
        return found
