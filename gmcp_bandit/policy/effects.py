"""The shared effects on one request's candidates."""

from collections import Counter
from collections.abc import Sequence
from itertools import count

import numpy as np

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.rule_columns import (
    FEATURE,
    FULLY_AT,
    MISSING,
    OF_RULE,
    SIGN,
    THRESHOLD,
    condition_table,
    holds,
)
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.model import Effects
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.index import Lookup
from gmcp_bandit.recipe import Optimism
from gmcp_bandit.rules import rules_among
from gmcp_bandit.terms import Factor, Role

# The rows of `EffectsIndex.parts`: the terms on a candidate's features, those that only an arm without
# a fit of its own needs, and the variance of each.
OF_FEATURES, OF_REST, FEATURES_VARIANCE, REST_VARIANCE = range(4)


class EffectsIndex:
    def __init__(self, effects: Effects, recipe: Optimism) -> None:
        self.effects = effects
        self._users, *users = _side(effects.users, effects.user_centres)
        self._features, *shown = _side(effects.shown, effects.shown_centres)
        factors = list(map(Factor.of, effects.shown))
        self._arms = Lookup({factor.name: k for k, factor in enumerate(factors) if factor.role is Role.ARM})
        self.has_features = any(factor.is_covariate for factor in factors)
        # For each category, one more factor stands for the values without a term. It has only a variance.
        self._others = dict(zip(effects.new_values, count(len(shown[1]))))
        none = [0] * len(self._others)
        self._terms: tuple[Floats, Floats, Floats, Floats, Ints, Ints, Floats, Floats] = (
            users[0],
            users[1],
            shown[0],
            np.concatenate([shown[1], none]),
            np.array([*effects.of_user, *none], np.int64),
            np.array([*effects.of_shown, *self._others.values()], np.int64),
            np.array([*effects.coefficients, *none]),
            _with_growth(effects, factors, recipe.values),
        )

    def parts(self, features: Features, candidates: Candidates) -> Floats:
        users, values = self._users(features)
        return _parts(
            users,
            values,
            self._arms.numbers(candidates.names),
            np.fromiter(candidates.starts, np.int64)
            if candidates.starts
            else np.zeros(len(candidates.names) + 1, np.int64),
            self._factors(candidates.feature_names),
            np.fromiter(candidates.feature_values, np.float64, len(candidates.feature_values)),
            *self._terms,
        )

    def _factors(self, names: Sequence[str]) -> Ints:
        numbers = self._features.numbers(names)
        for i in np.flatnonzero(numbers < 0).tolist() if self._others else ():
            category, is_value, _ = names[i].partition("=")
            numbers[i] = self._others.get(category, -1) if is_value else -1
        return numbers


def _with_growth(effects: Effects, factors: Sequence[Factor], rate: float) -> Floats:
    """The terms' variances, and then those of the new values. One on a category's value is taken times

        1 + rate·log(1 + v/(K·v₀))/C

    with K that category's values, C the categories and v₀ the constant's variance. v/v₀ is about t/n, so
    a value that is passed over is doubted ever more, as an arm is in KL-UCB+.
    """
    sizes = Counter(factor.category for factor in factors if factor.category is not None)
    categories = [*(factors[k].category for k in effects.of_shown), *effects.new_values]
    values = np.array([np.inf if category is None else sizes[category] + 1 for category in categories])
    variances: Floats = np.array([*effects.variances, *effects.new_values.values()])
    variances *= 1 + rate / max(len(sizes), 1) * np.log1p(variances / (variances[0] * values))
    return variances


def _side(keys: list[str], centres: list[float]) -> tuple[Lookup, Floats, Floats]:
    """With its rules' conditions and its centres. The features that only rules need follow the factors."""
    places, rules = {key: j for j, key in enumerate(keys)}, rules_among(keys)
    conditions = condition_table(rules, lambda name: places.setdefault(name, len(places)))
    conditions[:, OF_RULE] = [places[rules[int(k)]] for k in conditions[:, OF_RULE]]
    lookup = Lookup({name: j for name, j in places.items() if j})
    return lookup, conditions, np.pad(centres, (0, len(places) - len(keys)))


@brief_kernel
def _fill_in_rules(x: Floats, conditions: Floats) -> None:
    for c in range(len(conditions)):
        x[int(conditions[c, OF_RULE])] = 1
    for c in range(len(conditions)):
        value = np.nan if x[int(conditions[c, MISSING])] else x[int(conditions[c, FEATURE])]
        form = conditions[c, SIGN], conditions[c, THRESHOLD], conditions[c, FULLY_AT]
        x[int(conditions[c, OF_RULE])] *= holds(value, *form)


@brief_kernel
def _parts(
    users: Ints,
    user_values: Floats,
    arms: Ints,
    starts: Ints,
    features: Ints,
    values: Floats,
    user_conditions: Floats,
    user_centres: Floats,
    conditions: Floats,
    centres: Floats,
    of_user: Ints,
    of_shown: Ints,
    coefficients: Floats,
    variances: Floats,
) -> Floats:
    """For each candidate, Σ βₜ·uₜ·sₜ and Σ var(βₜ)·(uₜ·sₜ)² over the terms, with u and s centred."""
    x = np.zeros(len(user_centres))
    for i in range(len(users)):
        if users[i] >= 0:
            x[users[i]] = user_values[i]
    _fill_in_rules(x, user_conditions)
    x -= user_centres
    x[0] = 1
    # For this user, each factor of what is shown has one slope.
    slopes, variance_of = np.zeros(len(centres)), np.zeros(len(centres))
    for t in range(len(coefficients)):
        slopes[of_shown[t]] += coefficients[t] * x[of_user[t]]
        variance_of[of_shown[t]] += variances[t] * x[of_user[t]] ** 2
    at_zero = variance_at_zero = 0.0
    for k in range(len(centres)):
        at_zero -= slopes[k] * centres[k]
        variance_at_zero += variance_of[k] * centres[k] ** 2
    out, shown, rules = (
        np.zeros((4, len(arms))),
        np.zeros(len(centres)),
        conditions[:, OF_RULE].astype(np.int64),
    )
    for c in range(len(arms)):
        effect, variance, own = at_zero, variance_at_zero, features[starts[c] : starts[c + 1]]
        for i in range(len(own)):
            if own[i] >= 0:
                shown[own[i]] = values[starts[c] + i]
        _fill_in_rules(shown, conditions)
        for factors in (own, rules):
            for k in factors:
                if k >= 0:
                    effect += slopes[k] * shown[k]
                    variance += variance_of[k] * shown[k] * (shown[k] - 2 * centres[k])
                    shown[k] = 0
        out[OF_FEATURES, c], out[OF_REST, c] = effect, slopes[0]
        out[FEATURES_VARIANCE, c] = max(variance, 0.0)
        if arms[c] >= 0:
            out[OF_REST, c] += slopes[arms[c]]
            out[REST_VARIANCE, c] = variance_of[arms[c]]
    return out
