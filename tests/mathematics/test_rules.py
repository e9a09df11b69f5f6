"""The search for rules, against columns that are written out."""

from itertools import combinations

import numpy as np
import pytest

from gmcp_bandit.data.knots import Knots, roundest
from gmcp_bandit.data.people import ordered
from gmcp_bandit.data.rule_columns import values_of, with_rules
from gmcp_bandit.policy.scores import likelihood_bound
from gmcp_bandit.rules import Condition, Rule
from gmcp_bandit.training.rules.splits import Node, Scores, Splitter
from gmcp_bandit.training.rules.stepwise import select
from tests.mathematics.support import data_of

ADULT, RAMP = Condition("age", True, 18.0, 18.0), Condition("age", False, 60.0, 40.0)
NO_SMOKER = Condition("smoker", False, 0.5, 0.5, True)


def test_a_rule_has_one_value_as_a_definition_and_as_a_column():
    users = [{"age": 18.0}, {"age": 45.0}, {"age": 45.0, "smoker": 1.0}, {"age is missing": 1.0}, {}]
    rules = [Rule((ADULT,)), Rule((NO_SMOKER, RAMP))]
    keys, expected = [rule.key for rule in rules], [[0, 1], [1, 0.75], [1, 0], [0, 0], [0, 1]]
    assert [[Rule.of(key).value(user) for key in keys] for user in users] == expected
    frame = with_rules(data_of(users, [0] * 5, [0.0] * 5).users, keys)
    assert values_of(frame, [*keys, "age"]).tolist() == [
        [*row, u.get("age", 0)] for row, u in zip(expected, users, strict=True)
    ]
    assert rules[1].name() == "not smoker and age < 60 (fully at 40)"


def test_a_knot_is_the_roundest_value_in_its_range():
    low, high = np.array([[57.3, 0.0123, -0.2, 996, 3, 1.23e9], [58.4, 0.0131, 0.4, 1_020, 3, 1.52e9]])
    assert roundest(low, high).tolist() == [58, 0.013, 0, 1_000, 3, 1.5e9]


@pytest.mark.parametrize("size", [12, 100, 639, 20_000])
@pytest.mark.parametrize("digits", [0, 1, 12])
def test_knots_cut_in_two_and_give_away_no_value(size, digits):
    x = np.sort(np.random.default_rng(0).lognormal(3, 1, size).round(digits))
    knots = Knots.of(x)
    assert 0 < len(knots.above) < 250
    assert ((x[:, None] > knots.above) != (x[:, None] < knots.below)).all()
    assert (x <= knots.above[0]).sum() >= 4 and (x > knots.above[-1]).any()
    assert digits < 12 or not np.isin(np.r_[knots.above, knots.below], x).any()


@pytest.mark.parametrize("jitter", [0, 1e-6])
def test_knots_give_away_no_value_of_a_person_who_came_often(jitter):
    rng = np.random.default_rng(0)
    pays, people = rng.lognormal(10, 1, 100), np.repeat(np.arange(100), 9)
    x = pays[people] + jitter * rng.random(900)
    knots = Knots.of(*ordered(x, people))
    assert len(knots.above) > 15 and np.abs(pays[:, None] - np.r_[knots.above, knots.below]).min() > 0.01
    assert ((x[:, None] > knots.above) != (x[:, None] < knots.below)).all()


def test_the_best_condition_has_the_largest_score_statistic():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.integers(10, size=500), rng.integers(-5, 5, 500)]).astype(float)
    x[1, :40] = np.nan
    r, h = rng.normal(size=500) + np.nan_to_num(x[1].clip(-2, 2)), rng.uniform(0.5, 2, 500)
    splitter, parent = Splitter(x, ["a", "b"], [np.arange(500)]), Node((Condition("a", True, 2.0, 6.0),), 0)
    v = ((x[0] - 2) / 4).clip(0, 1) * ~np.isnan(x[1])

    def z_squared(low, high):
        c = np.nan_to_num(x[1] > low if low == high else ((x[1] - low) / (high - low)).clip(0, 1))
        rest = v * (c - (v**2 * h) @ c / (v**2 @ h))
        return (rest @ r) ** 2 / (rest**2 @ h + 0.5)

    steps = [(low, low) for low in range(-5, 4)]
    gain = splitter.gains([parent], Scores(r, h, 0.5))[0, 1]
    assert gain == pytest.approx(max(z_squared(*ends) for ends in steps))
    [(found, _)] = splitter.best([parent], [(splitter.straight(1), 0.0)], Scores(r, h, 0.5), 0.0)
    assert tuple(sorted(found[2:4])) == max(
        [*steps, *combinations(range(-5, 4), 2)], key=lambda e: z_squared(*e)
    )


def test_no_one_column_more_or_less_has_more_evidence_than_the_selection():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 12)) + rng.normal(size=(60, 1))
    y, priors, costs = (
        x[:, 4:8] @ [1, -1, 0.7, 0.2] + rng.normal(size=60),
        rng.uniform(1, 3, 12),
        np.full(12, 2.0),
    )
    precision, scores = x.T @ x + np.diag(1 / priors), x.T @ y

    def worth(kept):
        covariance = np.eye(60) + x[:, kept] * priors[kept] @ x[:, kept].T
        return -np.linalg.slogdet(covariance)[1] - y @ np.linalg.solve(covariance, y) - costs[kept].sum()

    kept = select(precision, scores, priors, costs, 4)
    assert kept[4:7].all() and not kept[:4].any()
    assert all(worth(kept ^ flip) < worth(kept) for flip in np.eye(12, dtype=bool))


@pytest.mark.parametrize("normal", [0.01, 0.5, 2, 6, 50])
def test_the_bound_on_a_count_is_where_its_likelihood_has_fallen_as_a_normal_one_would(normal):
    grid = np.geomspace(1e-3, 20, 100_000)
    exact = grid[np.searchsorted(np.expm1(grid) - grid, normal**2 / 2)]
    assert likelihood_bound(normal, 1.0) == pytest.approx(exact, rel=0.03)
    assert likelihood_bound(normal, 0.0) == likelihood_bound(normal, -1.0) == normal
