import numpy as np
import pytest
from scipy import special

from gmcp_bandit.data.samples import Sample
from gmcp_bandit.metric import Metric
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.training.schedule import Schedule


@pytest.mark.parametrize("tuning", ["auto", {"t0": 1, "h": 1, "lambda1": 0.01, "lambda2": 0.01}])
def test_a_metric_is_learned_in_its_own_family_whatever_the_reward_is(tuning):
    rng, slopes = np.random.default_rng(0), {"a": 2.0, "b": -1.0}
    samples = [
        Sample({"x": x}, float(rng.random() < special.expit(slopes[arm] * x)), True, time=i, arm=arm)
        for i, (x, arm) in enumerate(zip(rng.normal(size=2_000), "ab" * 1_000, strict=True))
    ]

    def learned(metric, **options):
        spec = parse(Spec, {"arms": ["a", "b"], "tuning": tuning, "terms": "linear", **options})
        schedule = Schedule(spec, metric or spec.reward, None)
        for sample in samples:
            schedule.add(sample)
        schedule.refit()
        return schedule.models

    models = learned(Metric("logistic", lower_is_better=True, window_seconds=60, default=0), family="poisson")
    assert {arm: models[arm].whole.coefficients["x"] for arm in slopes} == pytest.approx(slopes, abs=0.25)
    assert models == learned(None, family="logistic")
