"""Lays the shared effects out as `SharedTerms`."""

from collections import Counter
from collections.abc import Sequence
from itertools import count

import numpy as np

from gmcp_bandit.data.rule_columns import OF_RULE, condition_table
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import Effects
from gmcp_bandit.policy.effects import SharedTerms, Side
from gmcp_bandit.policy.index import Lookup
from gmcp_bandit.recipe import Optimism
from gmcp_bandit.rules import rules_among
from gmcp_bandit.terms import Factor, Role


def terms_of(effects: Effects, recipe: Optimism) -> SharedTerms:
    factors, none = list(map(Factor.of, effects.shown)), [0] * len(effects.new_values)
    shown = _side(effects.shown, effects.shown_centres, len(none))
    others = dict(zip(effects.new_values, count(len(shown.centres) - len(none))))
    return SharedTerms(
        users=_side(effects.users, effects.user_centres),
        shown=shown,
        arms=Lookup({factor.name: k for k, factor in enumerate(factors) if factor.role is Role.ARM}),
        others=others,
        has_features=any(factor.is_covariate for factor in factors),
        of_user=np.array([*effects.of_user, *none], np.int64),
        of_shown=np.array([*effects.of_shown, *others.values()], np.int64),
        coefficients=np.array([*effects.coefficients, *none]),
        variances=_with_growth(effects, factors, recipe.values),
    )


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


def _side(keys: list[str], centres: list[float], spare: int = 0) -> Side:
    """The features that only rules need follow the factors, and then so many `spare` places."""
    places, rules = {key: j for j, key in enumerate(keys)}, rules_among(keys)
    conditions = condition_table(rules, lambda name: places.setdefault(name, len(places)))
    conditions[:, OF_RULE] = [places[rules[int(k)]] for k in conditions[:, OF_RULE]]
    lookup = Lookup({name: j for name, j in places.items() if j})
    return Side(lookup, conditions, np.pad(centres, (0, len(places) - len(keys) + spare)))
