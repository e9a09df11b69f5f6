import numpy as np
import pytest

from benchmarks.coverage import Scenario, measure
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation.offpolicy import (
    LoggedChoice,
    PerArm,
    Situation,
    Trial,
    always,
    estimate,
    lift,
    uniform,
)
from gmcp_bandit.options import Spec

SAMPLES = [
    LoggedChoice("a", 1, 0.5),
    LoggedChoice("a", 0, 0.25),
    LoggedChoice("b", 1, 0.5),
    LoggedChoice("b", 1, 0.8),
]


def test_estimates_match_the_formulas():
    trial = Trial.of("ab", SAMPLES)
    model = PerArm(np.array([[0.25, 0.9]]), np.zeros(4, dtype=int))
    result = estimate(trial, always(trial, "a"), model)
    assert result.ips == pytest.approx(2 / 4)
    assert result.snips == pytest.approx(2 / (2 + 4))
    assert result.dr == pytest.approx(0.25 + (2 * 0.75 - 4 * 0.25) / 4)
    assert result.effective_samples == pytest.approx(6**2 / (2**2 + 4**2))
    assert result.interval == result.intervals.snips
    assert "too small" in result.warning


def test_the_logged_policy_earns_the_mean():
    result = estimate(Trial.of("ab", SAMPLES), None)
    assert (result.ips, result.snips, result.dr, result.effective_samples) == (0.75, 0.75, 0.75, 4)


def test_policies_keep_to_the_eligible_arms():
    trial = Trial.of(
        "abc", [LoggedChoice("a", 1, 0.5, ["a", "b"]), LoggedChoice("b", 0, 0.5, ["b", "c"]), SAMPLES[0]]
    )
    assert uniform(trial).at(trial.chosen) == pytest.approx([1 / 2, 1 / 2, 1 / 3])
    assert always(trial, "a").at(trial.chosen) == pytest.approx([1, 1 / 2, 1])


def test_an_arm_never_played_has_no_estimate():
    trial = Trial.of("abc", SAMPLES)
    result = estimate(trial, always(trial, "c"))
    assert (result.snips, result.interval, result.effective_samples) == (None, None, 0)
    assert np.isfinite([*result.intervals.ips, *result.intervals.dr]).all()
    assert lift(trial, always(trial, "c"), None) is None


def test_no_clicks_is_not_certainty():
    result = estimate(Trial.of("a", [LoggedChoice("a", 0, 1)] * 1_000), None)
    assert result.interval.low == 0
    assert 3 / 1_000 < result.interval.high < 6 / 1_000
    assert "too few" in result.warning


def test_wrong_probabilities_are_noticed():
    trial = Trial.of("ab", [LoggedChoice("a", 1, 0.9), LoggedChoice("b", 0, 0.1)] * 500)
    assert "weights average" in estimate(trial, always(trial, "a")).warning


def test_a_true_reward_model_repairs_wrong_probabilities():
    trial = Trial.of("ab", [LoggedChoice("a", 3, 0.9), LoggedChoice("b", 1, 0.1)] * 500)
    assert estimate(trial, uniform(trial)).dr == pytest.approx(2)


def test_nothing_to_estimate():
    with pytest.raises(InvalidInputError, match="no decision"):
        Trial.of("ab", [])
    with pytest.raises(InvalidInputError, match="'z'"):
        always(Trial.of("ab", SAMPLES), "z")


@pytest.mark.parametrize(
    "scenario",
    [Scenario("even", 600, "normal", 1.0), Scenario("uneven", 600, "click", 0.3, greed=1.5)],
    ids=lambda scenario: scenario.name,
)
def test_intervals_cover_about_95_percent(scenario):
    coverage = measure(scenario, 400)
    assert [coverage.snips, coverage.ips, coverage.dr, coverage.lift] == pytest.approx([0.95] * 4, abs=0.035)


def test_cross_fitting_never_scores_a_sample_it_learned_from():
    from gmcp_bandit.evaluation.crossfit import cross_fit

    rng = np.random.default_rng(0)
    covariates = [{"x": x} for x in rng.normal(size=100).tolist()]
    samples = [LoggedChoice("ab"[i % 2], row["x"] + rng.normal(), 0.5) for i, row in enumerate(covariates)]
    situations, spec = list(map(Situation, covariates)), Spec(arms=["a", "b"])
    before = [part.table.toarray() for part in cross_fit(Trial.of("ab", samples), situations, spec)]
    samples[0] = samples[0]._replace(reward=5.0)
    policy, model = (part.table.toarray() for part in cross_fit(Trial.of("ab", samples), situations, spec))
    assert [*policy[0], *model[0]] == pytest.approx([*before[0][0], *before[1][0]])
    assert model != pytest.approx(before[1])
    assert policy.sum(1) == pytest.approx(1)
