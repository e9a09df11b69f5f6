"""G-MCP-Bandit in memory, on the policy and fitting code that the service runs."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from time import time as wall_clock
from typing import Any, Self

import numpy as np

from gmcp_bandit import saving
from gmcp_bandit.chooser import Chooser
from gmcp_bandit.data.features import Covariates, check_length, from_python
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.decisions import Decision
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.explaining.curves import RECENT_USERS, curves
from gmcp_bandit.explaining.models import describe
from gmcp_bandit.limits import number_problem
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.candidates import Offer
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.policy.scores import score
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.settling import Event
from gmcp_bandit.steering.tradeoff import tradeoff

__all__ = ["Bandit", "Decision"]
# Pickled decisions name it.
_Outcome = Outcome

# The attributes that a `Saved` brings back.
_SAVED = ("_spec", "_tracks", "_length", "_time", "_vocabulary", "_policy", "_further")
_SAVED_OF_TRAFFIC = ("_unit_key", "_standing", "_given", "_drawn", "_pacer")


class Bandit(Chooser):
    """Takes an experiment's options. Not safe for use from several threads at once.

    An arm is refitted, before the next decision, once its samples have grown by the share
    `refit_growth`. That is 0.04 under `auto`; with the paper's constants it is 0, which refits
    every arm after every sample, as the paper does. Only `sticky_seconds` and arms' dates go
    by the clock. Windows, defaults and retention have no effect, for the reward or another metric, and
    several values for one decision combine whenever they come.
    """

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
        policy, schedule = self._policy_of(metric), self._tracks[metric].schedule
        report = describe(policy, schedule.newest(RECENT_USERS), schedule.fitted_clock)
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
        """The lift of every metric, ratio and goal, in the form of the service's `/scorecard`."""
        return self._tracks.scorecard(self._spec).model_dump()

    def guardrails(self) -> dict[str, Any]:
        """Whether each is kept, and its price, in the form of the service's `/guardrails`."""
        return self._guarded().model_dump()

    def tradeoff(self, metric: str, guardrail: int | None = None) -> dict[str, Any]:
        """What other limits on the metric would earn, in the form of the service's `/tradeoff`."""
        policy, helm = self._current(), self._tracks.helm
        known = list(helm.requests), helm.totals, helm.prices
        return tradeoff(policy, self._further, *known, metric, guardrail, self._recipe).model_dump()

    def conclude(self, ship: str | None) -> None:
        """From now on give everyone that arm, or with None the bandit's choice, and compare nothing more.

        The scorecard stays, and still takes the outcomes of the decisions so far.
        """
        self._spec = self._spec.concluding(ship)
        self._renew_policy()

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
            helm=saving.SavedHelm.of(self._tracks.helm),
        )

    def _restore(self, saved: saving.Saved) -> None:
        self._time, self._length, self._unit_key = saved.time, saved.vector_length, saved.units.key
        self._vocabulary.add(saved.vocabulary)
        for name, track in saved.tracks.items():
            self._tracks[name].restore(track)
        self._tracks.ratios |= {name: Sums.of_bytes(totals) for name, totals in saved.ratios.items()}
        saved.helm.restore(self._tracks.helm)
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

    def _features_of(self, arm: str, features: Covariates | None = None) -> dict[str, float] | None:
        return self._policy.roster.features_of(arm, features)

    def _values(self, reward: float | None, metrics: Mapping[str, float] | None) -> dict[str, float]:
        if metrics is not None and not hasattr(metrics, "items"):
            problem = 'must give each value by name, such as {"refund": 12}'
            raise InvalidInputError("invalid_request", f"metrics: {problem}")
        if values := self._spec.check_values(reward, None if metrics is None else dict(metrics.items())):
            return values
        raise InvalidInputError("invalid_reward", "reward: is missing; send a number, or metrics")


def _seconds(time: datetime | float) -> float:
    if isinstance(time, datetime):
        return time.timestamp()
    if not isinstance(time, float | int | np.integer | np.floating) or number_problem(float(time)):
        raise InvalidInputError("invalid_request", f"time: {quoted(time)} is neither a datetime nor a number")
    return float(time)
