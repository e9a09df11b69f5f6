"""The shared effects on one request's candidates."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.rule_columns import FEATURE, FULLY_AT, MISSING, OF_RULE, SIGN, THRESHOLD, holds
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.index import Lookup

# The rows of `SharedTerms.parts`: the terms on a candidate's features, those that only an arm without
# a fit of its own needs, and the variance of each.
OF_FEATURES, OF_REST, FEATURES_VARIANCE, REST_VARIANCE = range(4)


class Side(Struct, frozen=True):
    """The factors of the user, or those of what is shown. Factor 0 is the constant."""

    lookup: Lookup
    # Of those that are rules.
    conditions: Floats
    centres: Floats


class SharedTerms(Struct, frozen=True):
    """Term t is coefficients[t] times the user's factor of_user[t] and the shown one of_shown[t]."""

    users: Side
    shown: Side
    # The factors that are 1 for one arm.
    arms: Lookup
    # For each category, one more factor stands for the values without a term. It has only a variance.
    others: dict[str, int]
    # Whether any term is on the arms' features.
    has_features: bool
    of_user: Ints
    of_shown: Ints
    coefficients: Floats
    variances: Floats

    def parts(self, features: Features, candidates: Candidates) -> Floats:
        return _parts(
            *self.users.lookup.of(features),
            self.arms.numbers(candidates.names),
            np.fromiter(candidates.starts, np.int64)
            if candidates.starts
            else np.zeros(len(candidates.names) + 1, np.int64),
            self._factors(candidates.feature_names),
            np.fromiter(candidates.feature_values, np.float64, len(candidates.feature_values)),
            self.users.conditions,
            self.users.centres,
            self.shown.conditions,
            self.shown.centres,
            self.of_user,
            self.of_shown,
            self.coefficients,
            self.variances,
        )

    def _factors(self, names: Sequence[str]) -> Ints:
        numbers = self.shown.lookup.numbers(names)
        for i in np.flatnonzero(numbers < 0).tolist() if self.others else ():
            category, is_value, _ = names[i].partition("=")
            numbers[i] = self.others.get(category, -1) if is_value else -1
        return numbers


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
