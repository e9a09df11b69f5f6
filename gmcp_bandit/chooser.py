"""The half of a `Bandit` that decides, and keeps its policy in step with what has been learned."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from time import time as wall_clock
from typing import Any

import numpy as np

from gmcp_bandit import sticky, units
from gmcp_bandit.compiling.availability import Availability, Usage, check_promises
from gmcp_bandit.compiling.compiler import Policy, compile
from gmcp_bandit.compiling.goal import aimed, outlook_spec
from gmcp_bandit.data.features import Covariates, Features, check_length, encode, from_python
from gmcp_bandit.data.people import person_of
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.data.vocabulary import CovariateWarning, Vocabulary
from gmcp_bandit.decisions import Decision, StandingDecisions
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation import breaches
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.candidates import Offer
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.policy.policy import Choice, Decided, Request, decide, forecast
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.steering.helm import origin_of
from gmcp_bandit.steering.market import Asked
from gmcp_bandit.tracks import Tracks
from gmcp_bandit.training.schedule import Schedule

_log = logging.getLogger(__name__)


class Chooser:
    _recipe = RECIPE

    def __init__(
        self,
        arms: Sequence[str | Mapping[str, Any]],
        family: FamilyName = "linear",
        tuning: str | Mapping[str, float] = "auto",
        *,
        seed: int | np.random.Generator | None = None,
        refit_growth: float | None = None,
        **options: Any,
    ) -> None:
        self._spec = parse(Spec, {"arms": arms, "family": family, "tuning": tuning, **options})
        check_promises(self._spec, wall_clock(), Usage())
        self._rng = np.random.default_rng(seed)
        self._tracks = Tracks(self._spec, refit_growth, self._recipe)
        self._length: int | None = None
        # Time passes by one with each decision and each observation.
        self._time = 0
        self._vocabulary = Vocabulary(self._spec.covariate_types)
        self._given, self._drawn = Counter[str](), 0
        self._further: dict[str, Policy] = {}
        self._policy = self._compiled(self._spec, self._tracks.reward.schedule)
        self._pacer = Pacer(self._policy.roster, {})
        if self._spec.is_steered:
            self._renew_policy()
        self._unit_key: str | None = None
        self._standing = StandingDecisions()

    def decide(
        self,
        covariates: Covariates,
        eligible_arms: Sequence[str] | None = None,
        *,
        arms: Offer | None = None,
        baseline_arm: str | None = None,
        unit: str | int | None = None,
    ) -> Decision:
        """Choose among `eligible_arms`, or among the `arms` that come with the request.

        `unit` is whoever is asking, if they may come back: a visitor, a patient, an account.
        """
        return self.rank(covariates, 1, eligible_arms, arms=arms, baseline_arm=baseline_arm, unit=unit)[0]

    def rank(
        self,
        covariates: Covariates,
        slots: int,
        eligible_arms: Sequence[str] | None = None,
        *,
        arms: Offer | None = None,
        baseline_arm: str | Sequence[str] | None = None,
        unit: str | int | None = None,
    ) -> list[Decision]:
        """A decision for each slot, best place first, with no arm twice."""
        snapshot, features = self._current().snapshot, self._checked(covariates := from_python(covariates))
        sticky.check_unit(self._spec, unit)
        digest, now, roster = self._digest(unit), wall_clock(), snapshot.roster
        position = None if digest is None else units.position_of(digest)
        request = Request(features, eligible_arms, arms, slots, baseline_arm, position, self._pacer.ticket())
        try:
            decided = decide(snapshot, request, self._rng.random)
        except InvalidInputError as error:
            if error.code == "no_eligible_arm" and (again := self._again(digest, now, request)):
                return again
            raise
        if self._spec.sticky_seconds and (again := self._again(digest, now, request, decided)):
            return again
        decisions, warnings, candidates = [], self._review(covariates), decided.candidates
        person = person_of(None, self._time, len(decided.choices))
        for slot, choice in enumerate(decided.choices):
            sample = Sample(
                features,
                reward=0.0,
                random=choice.mode == "random",
                time=self._time,
                arm=choice.arm,
                arm_features=candidates.features(choice.candidate),
                slot=slot,
                person=person,
            )
            payload = roster.payloads.get(choice.arm)
            decisions.append(
                Decision(*choice[:3], sample, candidates, choice, warnings, _unit=digest, payload=payload)
            )
            self._count_made(choice, digest)
        if snapshot.goal:
            asked = Asked(features, candidates, len(decisions))
            self._tracks.helm.made(self._spec, asked, decided.choices, origin_of(digest, self._time))
        if digest and self._spec.sticky_seconds:
            self._standing.put(digest, now, decisions, self._spec.sticky_seconds)
        self._length, self._time = check_length(features, self._length), self._time + 1
        return decisions

    def probabilities(
        self,
        covariates: Covariates,
        eligible_arms: Sequence[str] | None = None,
        *,
        arms: Offer | None = None,
        baseline_arm: str | None = None,
    ) -> dict[str, float]:
        """Each candidate's chance of being chosen now."""
        snapshot, features = self._current().snapshot, self._checked(covariates)
        request = Request(
            features, eligible_arms, arms, baseline_arm=baseline_arm, ticket=self._pacer.ticket()
        )
        expected = forecast(snapshot, request)
        return dict(zip(expected.candidates.names, expected.chances.tolist(), strict=True))

    def _again(
        self, unit: str | None, now: float, request: Request, decided: Decided | None = None
    ) -> list[Decision]:
        """The unit's standing decision, if it takes the place of what was `decided`."""
        again = self._standing.again(
            self._spec, unit, now, sticky.Asked.of(self._policy.roster, request, decided)
        )
        if again and request.ticket:
            request.ticket.refund()
        return again

    def _count_made(self, choice: Choice, unit: str | None) -> None:
        self._tracks.made(self._spec, choice, unit, self._time)
        self._drawn += choice.mode != "holdout"
        if (stock := self._policy.roster.stocks.get(choice.arm)) is not None:
            self._given[choice.arm] += 1
        has_burnt_in = self._policy.snapshot.is_burning_in and self._drawn >= self._spec.burn_in
        if has_burnt_in or self._given[choice.arm] == stock:
            self._renew_policy()

    def _digest(self, unit: str | int | None) -> str | None:
        if unit is None:
            return None
        # Drawn only now, so that a seed gives requests without units the same draws either way.
        self._unit_key = self._unit_key or self._rng.bytes(units.KEY_BYTES).hex()
        return units.digest_of(self._unit_key, unit)

    def _checked(self, covariates: Covariates) -> Features:
        features = encode(from_python(covariates), self._spec.covariate_types)
        check_length(features, self._length)
        return features

    def _review(self, covariates: Covariates) -> list[CovariateWarning]:
        warnings, new = self._vocabulary.review(covariates)
        self._vocabulary.add(new)
        return warnings

    def _policy_of(self, metric: str) -> Policy:
        """As if that were the reward."""
        if metric == REWARD_NAME:
            return self._current()
        spec, schedule = self._spec.rewarding(self._spec.metric_named(metric)), self._tracks[metric].schedule
        if metric in self._further:
            self._current()
        else:
            schedule.catch_up()
        return self._compiled(spec, schedule)

    def _guarded(self) -> breaches.Guardrails:
        """A breach that calls for a stop gets it."""
        spec, found = self._spec, self._tracks.helm.look(self._spec)
        if spec.holdout and self._can_stop and (breached := breaches.to_stop(found)):
            _log.warning("the limit on %r is breached; the holdout now has everyone", breached[0].metric)
            self._spec = spec.model_copy(update={"holdout": spec.holdout.model_copy(update={"share": 1.0})})
            self._renew_policy()
        return found

    @property
    def _can_stop(self) -> bool:
        is_running = self._spec.holdout is not None and self._spec.holdout.share < 1
        return is_running and any(each.on_breach == "stop" for each in self._spec.guardrails)

    def _current(self) -> Policy:
        helm = self._tracks.helm
        if helm.has_news and self._can_stop:
            self._guarded()
        named = (REWARD_NAME, *self._further)
        schedules = ((name, self._tracks[name].schedule) for name in named)
        refitted = [name for name, own in schedules if own.fitted_clock != own.clock and own.catch_up()]
        if wall_clock() >= self._policy.snapshot.until:
            self._renew_policy()
        elif refitted:
            self._renew_policy(refitted)
        if helm.is_due:
            helm.reprice(self._policy, self._further)
            self._renew_policy(())
        return self._policy

    def _renew_policy(self, refitted: Sequence[str] | None = None) -> None:
        """By default, all metrics are compiled anew."""
        spec, tracks = self._spec, self._tracks
        for name in (REWARD_NAME, *spec.steering) if refitted is None else refitted:
            if name == REWARD_NAME:
                self._policy = self._compiled(spec, tracks.reward.schedule, self._policy)
            else:
                previous = self._further.get(name)
                own = previous.spec if previous else outlook_spec(spec, name)
                self._further[name] = self._compiled(own, tracks[name].schedule, previous)
        self._policy = aimed(self._policy, self._further, tracks.helm.prices, self._recipe)
        self._pacer = self._pacer.following(self._policy.roster)

    def _compiled(self, spec: Spec, schedule: Schedule, previous: Policy | None = None) -> Policy:
        return compile(
            spec,
            schedule.models,
            schedule.fitted_clock,
            schedule.shared,
            availability=Availability.of(spec, wall_clock(), Usage(self._given, self._drawn)),
            previous=previous,
            recipe=self._recipe,
        )
