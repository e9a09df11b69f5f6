"""Each arm's linear predictor as it is now, and the recent users on whom it can be tried."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.compiling.compiler import Level, Policy
from gmcp_bandit.data.rows import Frame, RowStore
from gmcp_bandit.data.rule_columns import with_rules
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import Fit
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.rules import rules_among
from gmcp_bandit.terms import Linear


class Recent(NamedTuple):
    # By arm, with its value.
    predictors: dict[str, tuple[Linear, float]]
    users: Frame
    rules: list[str]
    # The users' features and the rules.
    columns: Frame


def among_recent(policy: Policy, recent: Sequence[Sample], arms: int) -> Recent:
    """For so many of the busiest arms."""
    store, predictors = RowStore(), _predictors(policy, recent, arms)
    store.extend([sample.features for sample in recent] or [{}])
    users = store.frame(0)
    rules = rules_among(key for linear, _ in predictors.values() for key in linear.coefficients)
    return Recent(predictors, users, rules, with_rules(users, rules))


def present_predictor(policy: Policy, arm: str, fit: Fit, level: Level) -> Linear:
    """An arm's, as it is now, before what its features add."""
    if not (level.is_without_fit and policy.shared):
        return Linear(fit.intercept + level.shift, fit.coefficients)
    effects = policy.shared.checkpoint.effects
    return Linear(level.shift).plus(effects.on_users()).plus(effects.on_arm(arm))


def whole_predictor(
    policy: Policy, arm: str, fit: Fit, level: Level, features: Mapping[str, float]
) -> Linear:
    """With what the arm's `features` add."""
    predictor = present_predictor(policy, arm, fit, level)
    if policy.shared and (terms := policy.snapshot.terms) and terms.has_features:
        return predictor.plus(policy.shared.checkpoint.effects.on_users(features))
    return predictor


def _predictors(policy: Policy, recent: Sequence[Sample], most: int) -> dict[str, tuple[Linear, float]]:
    """With each arm's value. An open arm has the features that it was last shown with."""
    roster, counts = policy.roster, Counter(sample.arm for sample in recent)
    features: dict[str, Mapping[str, float]] = {sample.arm: sample.arm_features or {} for sample in recent}
    features |= {name: own for name, own in zip(roster.names, roster.features, strict=True) if own}
    listed = list(dict.fromkeys([*roster.names, *(counts if policy.spec.open_arms else ())]))
    busiest = set(sorted(listed, key=lambda name: -counts[name])[:most])
    names = [name for name in listed if name in busiest]
    positions = [roster.positions.get(name, -1) for name in names]
    levels = policy.levels(Candidates(names, np.array(positions, np.int64), np.ones(len(names))))
    return {
        name: (
            whole_predictor(
                policy, name, policy.models[k].whole if k >= 0 else Fit(), level, features.get(name, {})
            ),
            float(roster.values[k]) if k >= 0 else 1.0,
        )
        for name, k, level in zip(names, positions, levels, strict=True)
    }


def predicted(columns: Frame, coefficients: Mapping[str, float]) -> Floats:
    # What these users lack goes to the last place.
    dense = np.zeros(columns.design.shape[1] + 1)
    dense[columns.positions(coefficients)] = list(coefficients.values())
    return columns.design.predict(dense[:-1])
