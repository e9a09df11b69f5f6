"""A snapshot holds all that a decision needs, and loses nothing as JSON."""

import json
import math
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.data.features import encode
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.policy.policy import Request, decide, forecast
from gmcp_bandit.policy.snapshot import from_json, to_json

TOMORROW = datetime.fromtimestamp(time.time() + 86_400, UTC).isoformat()
DESCRIBED = [{"name": name, "features": {"size": k}, "value": 1 + k / 4} for k, name in enumerate("abc")]
OFFER = ["a", *({"name": f"item {k}", "features": {"size": k % 3, "kind": "大小"[k % 2]}} for k in range(4))]
# Options; what a request adds; and a sign that the snapshot has what the case is about.
CASES = {
    "rules and curves": ({"covariate_types": {"shop": "category"}}, {}, lambda s: len(s.index.conditions)),
    "arms' features, slots": ({"arms": DESCRIBED}, {"slots": 2}, lambda s: s.terms.has_features),
    "open arms": ({"open_arms": True}, {"arms": OFFER, "slots": 3}, lambda s: s.exploration.open_places),
    "holdout": (
        {"holdout": {"share": 0.3, "arm": "b"}, "family": "logistic", "lower_is_better": True},
        {"slots": 2, "baseline_arm": "c"},
        lambda s: s.holdout_share,
    ),
    "dates and stocks": (
        {
            "arms": [{"name": "a", "max_decisions": 3}, {"name": "b", "starts_at": TOMORROW}, "c", "d"],
            "holdout": {"share": 0.3, "arm": "b"},
        },
        {"eligible_arms": ["a", "b", "c", "d"]},
        lambda s: s.roster.lapsed == {"a": "used_up", "b": "not_started"} and math.isfinite(s.until),
    ),
    "burn-in": ({"burn_in": 1_000}, {}, lambda s: s.is_burning_in),
    "shares": (
        {"arms": [{"name": "a", "max_share": 0.1}, {"name": "b", "min_share": 0.5, "payload": ["inf"]}, "c"]}
        | {"min_exploration": 0.1},
        {},
        lambda s: s.roster.shares,
    ),
    "a goal and guardrails": (
        {
            "metrics": {"cost": {}},
            "goal": {"reward": 1, "cost": -0.1},
            "guardrails": [{"metric": "cost", "at_most": 0.5, "where": "age >= 30 and not shop=1"}],
        },
        {"slots": 2},
        lambda s: s.goal.charges[0].price and s.goal.charges[0].group,
    ),
    "the paper's constants": (
        {"tuning": {"t0": 20, "h": 1, "lambda1": 0.1, "lambda2": 0.1}, "family": "poisson"},
        {},
        lambda s: s.is_comparable,
    ),
}


def user(rng):
    return {"age": None if rng.random() < 0.05 else rng.uniform(20, 80), "shop": int(rng.integers(3))}


def trained(options, asked, steps):
    bandit, rng = (
        Bandit(**{"arms": ["a", "b", "c"], **options}, seed=0, refit_growth=1),
        np.random.default_rng(0),
    )
    for _ in range(steps):
        covariates = user(rng)
        for decision in bandit.rank(covariates, **{"slots": 1, **asked}):
            suits = (40 < (covariates["age"] or 0) < 60) == (decision.arm in ("a", "item 1"))
            costs = dict.fromkeys(options.get("metrics", ()), decision.arm != "a")
            bandit.feedback(decision, rng.random() < 0.05 + 0.9 * suits, metrics=costs)
    bandit.refit()
    return bandit


def played(snapshot, asked):
    """As text, in which NaN equals NaN. Every other request is a unit's."""
    rng, pacer, seen = np.random.default_rng(1), Pacer(snapshot.roster, {}), []
    for i in range(60):
        features, position = encode(user(rng), snapshot.covariate_types), rng.random() if i % 2 else None
        request = Request(features, **asked, position=position, ticket=pacer.ticket())
        chances = forecast(snapshot, request).chances.tolist()
        seen.append(repr((chances, decide(snapshot, request, rng.random).choices)))
    return seen


@pytest.mark.parametrize("case", CASES)
def test_a_copy_through_json_decides_alike(case):
    options, asked, is_shown = CASES[case]
    untrained, snapshot = (trained(options, asked, steps)._policy.snapshot for steps in (0, 300))
    assert is_shown(snapshot)
    for original in (untrained, snapshot):
        text = to_json(original)
        json.loads(text, parse_constant=pytest.fail)
        copy = from_json(text)
        assert played(copy, asked) == played(original, asked)
        assert to_json(copy) == text and copy.roster.payloads == original.roster.payloads


def test_compiling_the_next_snapshot_leaves_the_last_as_it_was():
    bandit = trained({}, {}, 40)
    first = bandit._policy.snapshot
    text, before = to_json(first), played(first, {})
    for i in range(60):
        bandit.observe({"new": i % 2}, "a", 9 * (i % 2))
    bandit.refit()
    assert '"new"' in to_json(bandit._policy.snapshot)
    assert (to_json(first), played(first, {})) == (text, before)


def test_another_format_is_refused():
    fields = json.loads(to_json(Bandit(["a"])._policy.snapshot))
    with pytest.raises(InvalidInputError, match="has the format 2"):
        from_json(json.dumps(fields | {"format": 2}))
