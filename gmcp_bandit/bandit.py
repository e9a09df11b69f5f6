"""G-MCP-Bandit in memory, on the policy and fitting code that the service runs."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from time import time as wall_clock
from typing import Any, Self

import numpy as np

from gmcp_bandit import saving, sticky, units
from gmcp_bandit.compiling.availability import Availability, Usage, check_promises
from gmcp_bandit.compiling.compiler import Policy, compile
from gmcp_bandit.compiling.goal import outlook_spec
from gmcp_bandit.data.features import Covariates, Features, check_length, encode, from_python
from gmcp_bandit.data.people import person_of
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.data.vocabulary import CovariateWarning, Vocabulary
from gmcp_bandit.decisions import Decision, StandingDecisions
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import breaches, lift
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.explaining.curves import RECENT_USERS, curves
from gmcp_bandit.explaining.models import describe
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.limits import number_problem
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.candidates import Offer
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.policy.policy import Choice, Decided, Request, decide, forecast
from gmcp_bandit.policy.scores import score
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.settling import Event
from gmcp_bandit.steering.helm import origin_of
from gmcp_bandit.steering.market import Asked
from gmcp_bandit.steering.tradeoff import tradeoff
from gmcp_bandit.tracks import Tracks
from gmcp_bandit.training.schedule import Schedule

__all__ = ["Bandit", "Decision"]
# Pickled decisions name it.
_Outcome = Outcome

# The attributes that a `Saved` brings back.
_SAVED = ("_spec", "_tracks", "_length", "_time", "_vocabulary", "_policy", "_further")
_SAVED_OF_TRAFFIC = ("_unit_key", "_standing", "_given", "_drawn", "_pacer")


class Bandit:
    """Takes an experiment's options. Not safe for use from several threads at once.

    An arm is refitted, before the next decision, once its samples have grown by the share
    `refit_growth`. That is 0.04 under `auto`; with the paper's constants it is 0, which refits
    every arm after every sample, as the paper does. Only `sticky_seconds` and arms' dates go
    by the clock. Windows, defaults and retention have no effect, for the reward or another metric, and
    several values for one decision combine whenever they come.
    """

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

    def feedback(
        self,
        decision: Decision,
        reward: float | None = None,
        *,
        metrics: Mapping[str, float] | None = None,
        override_arm: str | None = None,
        reward_id: str | None = None,
        correct: bool = False,
        time: datetime | float | None = None,
    ) -> None:
        """Learn a decision's reward or other `metrics`, or `correct` them. If one is refused, all are.

        `override_arm` is one that a person gave instead. `time` is when they were earned, by default now.
        It orders a decision's values and corrections.
        """
        sent = {name: Event(v, reward_id, correct) for name, v in self._values(reward, metrics).items()}
        arm, now = self._tracks.arm_of(decision, override_arm, correct), wall_clock()
        if events := self._tracks.admit(decision, arm, sent, None if time is None else _seconds(time), now):
            sample = self._sample_of(decision, arm)
            self._length = check_length(sample.features, self._length)
            self._tracks.take(self._spec, decision, sample, self._time - 1 - sample.time, events, now)

    def observe(
        self,
        covariates: Covariates,
        arm: str,
        reward: float | None = None,
        randomised: bool = False,
        *,
        metrics: Mapping[str, float] | None = None,
        features: Covariates | None = None,
        time: datetime | float | None = None,
        unit: str | int | None = None,
    ) -> None:
        """Learn a sample made elsewhere. It joins W, and R too if its arm was drawn uniformly.

        Only with its `time` can it show drift. Decisions count as made after every observation so far.
        """
        values, shown = self._values(reward, metrics), self._features_of(arm, features)
        covariates, at = from_python(covariates), self._time if time is None else _seconds(time)
        sample = Sample(
            self._checked(covariates), 0.0, randomised, 0, at, 0.0, arm, shown, undated=time is None
        )
        digest, self._length = self._digest(unit), check_length(sample.features, self._length)
        self._tracks.observe(values, sample, digest)
        self._review(covariates)
        self._time = max(self._time + (time is None), math.floor(at) + 1)

    def refit(self) -> None:
        """Fit every arm on every sample so far, for every metric."""
        for track in self._tracks.values():
            track.schedule.refit()
        self._renew_policy()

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

    def expected_rewards(
        self, covariates: Covariates, *, arms: Offer | None = None, metric: str = REWARD_NAME
    ) -> dict[str, float]:
        """Each arm's expected reward under β-whole, times its value; or its expected `metric`."""
        policy = self._policy_of(metric)
        roster = policy.roster
        candidates = (
            roster.registered(range(len(roster.names))) if arms is None else roster.candidates(None, arms)
        )
        scores = score(policy.snapshot, self._checked(covariates), candidates)
        return dict(zip(candidates.names, scores.whole.tolist(), strict=True))

    def model(self, *, metric: str = REWARD_NAME) -> dict[str, Any]:
        """The models in use, in the form of the service's `/model`."""
        report = describe(self._policy_of(metric), self._tracks[metric].schedule.fitted_clock)
        return report.model_dump(by_alias=True, exclude={"pinned_version"})

    def curves(self, covariate: str | None = None, *, metric: str = REWARD_NAME) -> dict[str, Any]:
        """Each arm's expected reward along a covariate, in the form of the service's `/curves`."""
        policy = self._policy_of(metric)
        return curves(policy, self._tracks[metric].schedule.newest(RECENT_USERS), covariate).model_dump()

    def lift(self) -> dict[str, Any]:
        """The gain over the holdout or over uniform play, in the form of the service's `/lift`."""
        totals = self._tracks.reward.totals
        return lift.estimate(totals, self._spec.reward, Assignment.of(self._spec)).model_dump()

    def scorecard(self) -> dict[str, Any]:
        """The lift of every metric and ratio, in the form of the service's `/scorecard`."""
        return self._tracks.scorecard(self._spec).model_dump()

    def guardrails(self) -> dict[str, Any]:
        """Whether each is kept, and its price, in the form of the service's `/guardrails`."""
        helm = self._tracks.helm
        return breaches.guardrails(self._spec, helm.totals, helm.prices).model_dump()

    def tradeoff(self, metric: str, guardrail: int | None = None) -> dict[str, Any]:
        """What other limits on the metric would earn, in the form of the service's `/tradeoff`."""
        policy, helm = self._current(), self._tracks.helm
        known = list(helm.requests), helm.totals, helm.prices
        return tradeoff(policy, self._further, *known, metric, guardrail, self._recipe).model_dump()

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that it knows, its samples included. The file appears only once it is complete."""
        saving.write(Path(path), self._saved())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A bandit that goes on as the saved one would have. The file holds no code."""
        with saving.read(Path(path)) as saved:
            bandit = cls(**json.loads(saved.options), seed=saving.generator_of(saved.generator))
            bandit._restore(saved)
        return bandit

    def __getstate__(self) -> dict[str, Any]:
        # Its parts hold locks, and hashes that are valid in this process alone.
        others = {name: value for name, value in vars(self).items() if name not in _SAVED + _SAVED_OF_TRAFFIC}
        return {"saved": saving.encoded(self._saved()), "others": others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = saving.decoded(state["saved"])
        Bandit.__init__(self, **json.loads(saved.options))
        self._restore(saved)
        vars(self).update(state["others"])

    def _saved(self) -> saving.Saved:
        tracks = {name: track.saved() for name, track in self._tracks.items()}
        reward = tracks.pop(REWARD_NAME)
        return saving.Saved(
            options=self._spec.model_dump_json(),
            generator=saving.state_of(self._rng),
            time=self._time,
            vector_length=self._length,
            vocabulary=self._vocabulary.known(),
            schedule=reward.schedule,
            sums=reward.sums,
            given=dict(self._given),
            prices=self._pacer.saved(),
            drawn=self._drawn,
            units=saving.SavedUnits(
                self._unit_key, reward.repeats, reward.accounts, self._standing.saved(), reward.openings
            ),
            metrics=tracks,
            ratios={name: totals.as_bytes() for name, totals in self._tracks.ratios.items()},
        )

    def _restore(self, saved: saving.Saved) -> None:
        self._time, self._length, self._unit_key = saved.time, saved.vector_length, saved.units.key
        self._vocabulary.add(saved.vocabulary)
        for name, track in saved.tracks.items():
            self._tracks[name].restore(track)
        self._tracks.ratios |= {name: Sums.of_bytes(totals) for name, totals in saved.ratios.items()}
        self._given, self._drawn = Counter(saved.given), saved.drawn
        self._renew_policy()
        self._standing.restore(saved.units.standing, self._policy.roster)
        self._pacer = Pacer(self._policy.roster, saved.prices)

    def _sample_of(self, decision: Decision, arm: str) -> Sample:
        sample, offered = decision._sample, decision._candidates
        if arm == decision.arm:
            return sample
        shown = offered.features(offered.names.index(arm)) if arm in offered.names else self._features_of(arm)
        return sample._replace(random=False, arm=arm, arm_features=shown)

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

    def _features_of(self, arm: str, features: Covariates | None = None) -> dict[str, float] | None:
        return self._policy.roster.features_of(arm, features)

    def _values(self, reward: float | None, metrics: Mapping[str, float] | None) -> dict[str, float]:
        if metrics is not None and not hasattr(metrics, "items"):
            problem = 'must give each value by name, such as {"refund": 12}'
            raise InvalidInputError("invalid_request", f"metrics: {problem}")
        if values := self._spec.check_values(reward, None if metrics is None else dict(metrics.items())):
            return values
        raise InvalidInputError("invalid_reward", "reward: is missing; send a number, or metrics")

    def _policy_of(self, metric: str) -> Policy:
        """As if that were the reward."""
        if metric == REWARD_NAME:
            return self._current()
        spec, schedule = self._spec.rewarding(self._spec.metric_named(metric)), self._tracks[metric].schedule
        schedule.catch_up()
        return self._compiled(spec, schedule)

    def _current(self) -> Policy:
        named = (REWARD_NAME, *self._further)
        schedules = ((name, self._tracks[name].schedule) for name in named)
        refitted = [name for name, own in schedules if own.fitted_clock != own.clock and own.catch_up()]
        if wall_clock() >= self._policy.snapshot.until:
            self._renew_policy()
        elif refitted or self._tracks.helm.is_due:
            self._renew_policy(refitted)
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
        self._policy = tracks.helm.aim(self._policy, self._further)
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


def _seconds(time: datetime | float) -> float:
    if isinstance(time, datetime):
        return time.timestamp()
    if not isinstance(time, float | int | np.integer | np.floating) or number_problem(float(time)):
        raise InvalidInputError("invalid_request", f"time: {quoted(time)} is neither a datetime nor a number")
    return float(time)
