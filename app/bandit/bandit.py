"""G-MCP-Bandit in memory, on the policy and fitting code that the service runs."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.bandit.describe import describe
from app.bandit.features import Covariates, Features, check_length, encode
from app.bandit.learner import Learner
from app.bandit.model import ArmModel
from app.bandit.policy import Mode, Policy, unknown_arm
from app.bandit.pool import Advice, Pool
from app.bandit.samples import Sample, position_names
from app.bandit.spec import Constants, FamilyName, Spec, check_reward, parse
from app.bandit.survey import Survey, survey
from app.errors import ConflictError

_log = logging.getLogger(__name__)

REFIT_GROWTH = 0.04


@dataclass(frozen=True, eq=False)
class Decision:
    """An arm, the true chance that it was chosen, and which level of the policy chose it."""

    arm: str
    probability: float
    mode: Mode
    _features: Features = field(repr=False)
    _outcome: list[tuple[str, float]] = field(default_factory=list, repr=False)


class Bandit:
    """Takes an experiment's options. Not safe for use from several threads at once.

    An arm is refitted, before the next decision, once its samples have grown by the share
    `refit_growth`. That is 0.04 under `auto`; with the paper's constants it is 0, which refits
    every arm after every sample, as the paper does. There is no clock here, so the options for
    windows and retention have no effect.
    """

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
        self._rng = np.random.default_rng(seed)
        self._constants = self._spec.tuning if isinstance(self._spec.tuning, Constants) else None
        usual_growth = 0.0 if self._constants else REFIT_GROWTH
        self._growth = usual_growth if refit_growth is None else refit_growth
        self._learners = {arm.name: Learner(self._spec) for arm in self._spec.arms}
        self._pending: dict[str, list[Sample]] = {}
        self._models: dict[str, ArmModel] = {}
        self._surveys: dict[str, Survey] = {}
        self._survey_sizes: dict[str, int] = {}
        self._pool = Pool({})
        self._advice: dict[str, Advice] = {}
        self._names_seen: set[str] = set()
        self._length: int | None = None
        self._clock = self._policy_clock = 0
        self._policy = Policy(self._spec, {}, 0)

    def decide(self, covariates: Covariates, eligible_arms: Sequence[str] | None = None) -> Decision:
        policy, features = self._current(), encode(covariates)
        eligible = policy.eligible(eligible_arms)
        self._length = check_length(features, self._length)
        choice = policy.choose(features, eligible, self._rng.random())
        return Decision(choice.arm, choice.probability, choice.mode, features)

    def feedback(self, decision: Decision, reward: float, *, override_arm: str | None = None) -> None:
        """Learn a decision's reward. `override_arm` is the arm that a person gave instead."""
        arm = decision.arm if override_arm is None else override_arm
        outcome = (arm, check_reward(self._spec.family, reward))
        if not decision._outcome:
            self._add(
                arm, Sample(decision._features, outcome[1], decision.mode == "random" and arm == decision.arm)
            )
            decision._outcome.append(outcome)
        elif decision._outcome != [outcome]:
            raise ConflictError(
                "reward_conflict", "reward: this decision already has another; give each only one"
            )

    def observe(self, covariates: Covariates, arm: str, reward: float, randomised: bool = False) -> None:
        """Learn a sample made elsewhere. It joins W, and R too if its arm was drawn uniformly."""
        self._add(arm, Sample(encode(covariates), check_reward(self._spec.family, reward), randomised))

    def refit(self) -> None:
        """Fit every arm on every sample so far."""
        self._refit(list(self._learners))

    def probabilities(
        self, covariates: Covariates, eligible_arms: Sequence[str] | None = None
    ) -> dict[str, float]:
        """Each eligible arm's chance of being chosen now."""
        policy = self._current()
        return policy.probabilities(self._checked(covariates), policy.eligible(eligible_arms))

    def expected_rewards(self, covariates: Covariates) -> dict[str, float]:
        """Each arm's expected reward under β-whole, times its value."""
        policy = self._current()
        return dict(
            zip(policy.names, policy.expected_rewards(self._checked(covariates))[1].tolist(), strict=True)
        )

    def model(self) -> dict[str, Any]:
        """The models in use, in the form of the service's `/model`."""
        described = describe(self._current())
        return {"version": self._policy_clock, **described}

    def _checked(self, covariates: Covariates) -> Features:
        features = encode(covariates)
        check_length(features, self._length)
        return features

    def _add(self, arm: str, sample: Sample) -> None:
        if arm not in self._learners:
            raise unknown_arm("arm", arm, list(self._learners))
        self._length = check_length(sample.features, self._length)
        if self._constants:
            features = sample.features
            if isinstance(features, dict) or str(len(features) - 1) not in self._names_seen:
                self._names_seen.update(
                    features if isinstance(features, dict) else position_names(len(features))
                )
        self._pending.setdefault(arm, []).append(sample)
        self._clock += 1

    def _current(self) -> Policy:
        if self._policy_clock != self._clock:
            due = [
                a
                for a, new in self._pending.items()
                if len(new) > self._growth * len(self._learners[a].samples)
            ]
            if due or self._clock > self._policy_clock * (1 + self._growth):
                self._refit(list(self._learners) if self._constants and not self._growth else due)
        return self._policy

    def _refit(self, arms: list[str]) -> None:
        for arm in arms:
            self._learners[arm].samples.extend(self._pending.pop(arm, []))
        for step in (self._survey, self._fit):
            for arm in arms:
                try:
                    step(arm, self._learners[arm])
                except (ArithmeticError, ValueError):
                    _log.exception("the fit of arm %r failed; it keeps its last model", arm)
        self._policy = Policy(self._spec, self._models, self._clock, previous=self._policy)
        self._policy_clock = self._clock

    def _survey(self, arm: str, learner: Learner) -> None:
        if not self._constants and learner.survey_size() != self._survey_sizes.get(arm, 0):
            self._surveys[arm] = survey(learner.survey_data(), self._spec)
            self._survey_sizes[arm], self._advice = learner.survey_size(), {}

    def _fit(self, arm: str, learner: Learner) -> None:
        if self._constants:
            self._models[arm] = learner.fit_paper(self._constants, self._clock, len(self._names_seen))
        elif arm in self._surveys:
            if not self._advice:
                self._pool = Pool(self._surveys, self._pool)
            if arm not in self._advice:
                self._advice[arm] = self._pool.advice(arm)
            self._models[arm] = learner.fit_auto(self._advice[arm])
