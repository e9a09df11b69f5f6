"""The service's lift where an arm changes its unit's later covariates."""

import numpy as np
import pytest


@pytest.mark.parametrize("order", [1, -1])
def test_only_a_units_first_decision_has_its_prediction_subtracted(experiment, order):
    shop, rng = experiment(["old", "new"], holdout={"share": 0.5, "arm": "old"}), np.random.default_rng(0)
    shop.observe([({"x": x}, arm, x + x % 3 / 10) for x in range(-40, 40) for arm in ("old", "new")])
    shop.refit()

    def visit(users):
        requests = [{"covariates": {"x": x}, "unit": unit} for unit, x in enumerate(users)]
        return shop.batches("/decide/batch", requests)

    users = rng.normal(0, 10, 300).tolist()
    first = visit(users)
    second = visit([-20 * (decision["mode"] != "holdout") for decision in first])
    rounds = [(first, users + rng.normal(size=300)), (second, rng.normal(size=300))]
    for decisions, rewards in rounds[::order]:
        shop.reward_many(decisions, rewards.tolist())
    lift = shop.get("lift")
    low, high = lift["interval"]
    held, earned = np.array([d["mode"] == "holdout" for d in first]), (rounds[0][1] + rounds[1][1]) / 2
    plain = earned[~held].mean() - earned[held].mean()
    assert low < 0 < high
    if order == 1:
        assert lift["difference"] == pytest.approx(
            plain - (np.mean(users, where=~held) - np.mean(users, where=held)) / 2, abs=0.05
        )
    else:
        assert lift["difference"] == pytest.approx(plain)
