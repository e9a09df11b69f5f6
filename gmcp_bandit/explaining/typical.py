"""How one user differs from the typical one, in what each arm expects of them.

A term β·f(x) moves the linear predictor by β·(f(x) − the mean of f over recent users). That is its Shapley
value (Lundberg and Lee, 2017), and unlike β·f(x) it does not depend on where a covariate's zero lies.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.features import by_name
from gmcp_bandit.data.knots import FEWEST_BETWEEN
from gmcp_bandit.data.moments import MEAN
from gmcp_bandit.data.outliers import winsorized
from gmcp_bandit.data.people import people_of, people_with
from gmcp_bandit.data.rows import RowStore
from gmcp_bandit.data.rule_columns import with_rules
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.explaining.predictors import whole_predictor
from gmcp_bandit.kernel import Ints
from gmcp_bandit.model import Fit
from gmcp_bandit.policy.policy import Request
from gmcp_bandit.rules import Rule, is_rule, rules_among, value_of
from gmcp_bandit.terms import covariate_of

_FEWEST_USERS, _MOST_COVARIATES = 20, 10
_ROUND_OFF = 1e-9


def from_typical(
    policy: Policy, request: Request, recent: Sequence[Sample]
) -> dict[str, dict[str, float]] | None:
    """By arm, the covariates that move it most. None if too few users are known to call any typical."""
    people = people_of(np.array([sample.person for sample in recent]))
    if len(recent if people is None else np.unique(people)) < _FEWEST_USERS:
        return None
    candidates, user = (
        policy.roster.candidates(request.eligible_arms, request.arms),
        by_name(request.features),
    )
    places = zip(candidates.names, candidates.positions.tolist(), policy.levels(candidates), strict=True)
    slopes = {
        arm: whole_predictor(
            policy, arm, policy.models[k].whole if k >= 0 else Fit(), level, candidates.features(i) or {}
        ).coefficients
        for i, (arm, k, level) in enumerate(places)
    }
    keys = list(dict.fromkeys(key for own in slopes.values() for key in own))
    gaps = {
        key: (_covariates(key, user), gap)
        for key, mean in zip(keys, _means(recent, people, keys), strict=True)
        if abs(gap := value_of(key, user) - mean) > _ROUND_OFF * abs(mean)
    }
    return {arm: _largest(own, gaps) for arm, own in slopes.items()}


def _means(recent: Sequence[Sample], people: Ints | None, keys: list[str]) -> list[float]:
    """A wild value counts as the models learn it, and what only a few users have is typical of nobody."""
    store = RowStore()
    store.extend([sample.features for sample in recent])
    columns = with_rules(winsorized(store.frame(0))[0], rules_among(keys))
    counts = columns.moments.counts * (people_with(columns, people) >= FEWEST_BETWEEN)
    means = columns.moments.table[:, MEAN] * counts / len(recent)
    # What these users lack goes to the last place.
    return np.r_[means, 0][columns.positions(keys)].tolist()  # type: ignore[no-any-return]


def _covariates(key: str, user: Mapping[str, float]) -> str:
    """A category's values count as one. A number's name may look like such a value."""
    features = Rule.of(key).features if is_rule(key) else [key]
    return " × ".join(sorted({name if user.get(name, 1) != 1 else covariate_of(name) for name in features}))


def _largest(slopes: Mapping[str, float], gaps: Mapping[str, tuple[str, float]]) -> dict[str, float]:
    moves = defaultdict[str, float](float)
    for key in sorted(slopes.keys() & gaps.keys()):
        covariates, gap = gaps[key]
        moves[covariates] += slopes[key] * gap
    ordered = sorted(filter(moves.get, moves), key=lambda name: -abs(moves[name]))
    return {name: moves[name] for name in ordered[:_MOST_COVARIATES]}
