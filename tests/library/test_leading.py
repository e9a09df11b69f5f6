"""A model leads with the few terms that carry the choice."""

import numpy as np
import pytest

from gmcp_bandit import Bandit


def taught(gap, **options):
    """`all` moves both arms alike, and far more than anything else."""
    rng, bandit = np.random.default_rng(0), Bandit(["a", "b"], terms="linear", seed=0, **options)
    users = rng.normal(size=(3_000, 12))
    for t, x in enumerate(users):
        user = {"all": x[0], **{f"x{j}": x[j] for j in range(1, 12)}}
        bandit.observe(user, "ab"[t % 2], 9 * x[0] + t % 2 * gap(x) + rng.normal(0, 0.1))
    bandit.refit()
    return bandit, users[-1_000:]


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_the_share_is_what_the_terms_alone_would_earn(lower_is_better):
    def gap(x):
        return 3 * x[1] - 2 * x[2] + 0.3 * x[3:].sum(0)

    bandit, users = taught(gap, lower_is_better=lower_is_better)
    found, gaps = bandit.model()["leading"], gap(users.T)
    assert [(each["term"], each["favours"]) for each in found["terms"]] == list(
        zip(["x1", "x2"], "ab" if lower_is_better else "ba", strict=True)
    )
    gaps, short = (each * (1 - 2 * lower_is_better) for each in (gaps, 3 * users[:, 1] - 2 * users[:, 2]))
    alike = max(gaps.mean(), 0)
    share = ((gaps * (short > 0)).mean() - alike) / (gaps.clip(0).mean() - alike)
    assert found["share"] == pytest.approx(share, abs=0.01) and found["of"] >= 11
    assert bandit.curves()["leading"] == found


def test_none_leads_where_one_arm_is_best_for_all():
    found = taught(lambda x: 5 + 0.3 * x[1])[0].model()["leading"]
    assert (found["terms"], found["share"]) == ([], None)
    assert Bandit(["a", "b"]).model()["leading"]["terms"] == []


def test_a_term_that_only_tells_losing_arms_apart_does_not_lead():
    rng, bandit = np.random.default_rng(0), Bandit(["a", "b", "poor"], terms="linear", seed=0)
    for t, (large, small) in enumerate(rng.uniform(-1, 1, (1_500, 2))):
        arm, mean = [("a", 0), ("b", small), ("poor", 5 * large - 10)][t % 3]
        bandit.observe({"large": large, "small": small}, arm, mean + rng.normal(0, 0.1))
    bandit.refit()
    assert [each["term"] for each in bandit.model()["leading"]["terms"]] == ["small"]
