"""Beside its estimate of the old rule, the lift gives what the export shows."""

import numpy as np
import pytest

from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.baseline import Contrast
from tests.support import Experiment


@pytest.mark.parametrize("has_units", [False, True])
def test_it_is_the_plain_mean_of_the_decisions_that_the_lift_counts(embedded, has_units):
    with Experiment(embedded, [{"name": "a", "value": 2}, "b"], holdout={"share": 0.5, "arm": "a"}) as shop:
        assert shop.get("lift")["baseline_counted"] is None
        units = [{"unit": k % 80} if has_units else {} for k in range(200)]
        decisions = shop.batches("/decide/batch", [{"covariates": {}, **unit} for unit in units])
        rewards = np.random.default_rng(0).normal(size=200)
        shop.reward_many(decisions, rewards.tolist())
        corrected, erased, *rest = (k for k, each in enumerate(decisions) if each["mode"] == "holdout")
        assert shop.reward(decisions[corrected], 50, correct=True).is_success
        embedded.call("DELETE", f"/decisions/{decisions[erased]['decision_id']}")
        report, held = shop.get("lift"), [50, *rewards[[erased, *rest]]]
        assert report["baseline_decisions"] == len(held)
        assert report["baseline_counted"] == pytest.approx(2 * np.mean(held))


def test_totals_that_a_release_began_give_it_only_for_a_later_period():
    spec = Spec.model_validate({"arms": ["a", "b"], "holdout": {"share": 0.5}})
    contrast = Contrast("holdout", 1, 0.0, 2.0, 0.0, 0.0, 0.0, 4.0)
    released = Sums({k: v for k, v in lift.terms(contrast, "holdout", 1.0).items() if "counted" not in k})
    totals = Sums(released).add(lift.terms(contrast, "holdout", 3.0))
    assert lift.estimate(totals, spec.reward, Assignment.of(spec)).baseline_counted is None
    assert lift.estimate(totals, spec.reward, Assignment.of(spec), released).baseline_counted == 3
