"""G-MCP-Bandit in memory, on the policy and fitting code that the service runs."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmcp_bandit.data.features import Covariates, Features, check_length, encode
from gmcp_bandit.data.samples import Sample, position_names
from gmcp_bandit.errors import ConflictError
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Constants, FamilyName, Spec, check_reward
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.describe import describe
from gmcp_bandit.policy.draw import Mode
from gmcp_bandit.policy.policy import Policy, unknown_arm
from gmcp_bandit.training.trainer import LocalValidations, Trainer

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
        self._arms = [arm.name for arm in self._spec.arms]
        self._trainer, self._validations = Trainer(self._spec), LocalValidations()
        self._pending: dict[str, list[Sample]] = {}
        self._models: dict[str, ArmModel] = {}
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
        self._refit(self._arms)

    def probabilities(
        self, covariates: Covariates, eligible_arms: Sequence[str] | None = None
    ) -> dict[str, float]:
        """Each eligible arm's chance of being chosen now."""
        policy = self._current()
        return policy.probabilities(self._checked(covariates), policy.eligible(eligible_arms))

    def expected_rewards(self, covariates: Covariates) -> dict[str, float]:
        """Each arm's expected reward under β-whole, times its value."""
        policy = self._current()
        scores = policy.score(self._checked(covariates), np.arange(len(policy.names)))
        return dict(zip(policy.names, scores.whole.tolist(), strict=True))

    def model(self) -> dict[str, Any]:
        """The models in use, in the form of the service's `/model`."""
        policy = self._current()
        return describe(policy, self._policy_clock).model_dump(by_alias=True, exclude={"pinned_version"})

    def _checked(self, covariates: Covariates) -> Features:
        features = encode(covariates)
        check_length(features, self._length)
        return features

    def _add(self, arm: str, sample: Sample) -> None:
        if arm not in self._arms:
            raise unknown_arm("arm", arm, self._arms)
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
                if len(new) > self._growth * len(self._trainer.samples(a))
            ]
            if due or self._clock > self._policy_clock * (1 + self._growth):
                self._refit(self._arms if self._constants and not self._growth else due)
        return self._policy

    def _refit(self, arms: list[str]) -> None:
        for arm in arms:
            self._trainer.samples(arm).extend(self._pending.pop(arm, []))
        refit = self._trainer.refit(arms, self._validations, self._clock, len(self._names_seen))
        for arm, error in refit.failures.items():
            _log.error("the fit of arm %r failed; it keeps its last model", arm, exc_info=error)
        self._models |= refit.models
        self._policy = Policy(self._spec, self._models, self._clock, previous=self._policy)
        self._policy_clock = self._clock
