"""Scores, the distribution and the draw, against their definitions."""

from collections import defaultdict
from itertools import permutations

import numpy as np
import pytest
from scipy.special import expit

from gmcp_bandit import Bandit
from gmcp_bandit.compiling.index import Layout
from gmcp_bandit.model import ArmModel, Fit, Uncertainty
from gmcp_bandit.policy import scores as rows
from gmcp_bandit.policy.baseline import Baseline
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.draw import draw
from gmcp_bandit.policy.scores import Scores


@pytest.mark.parametrize("given", [2, 200])
def test_the_index_gives_each_models_predictors_and_variance(given):
    rng, models = np.random.default_rng(0), []
    for _ in range(4):
        random, whole = (
            {f"x{j}": rng.normal() for j in rng.choice(200, 60, replace=False)} for _ in range(2)
        )
        root, names = rng.normal(size=(5, 5)), [f"x{j}" for j in range(5)]
        spread = Uncertainty(
            1, names, list(rng.normal(size=5)), [2.0] * 5, (root @ root.T).astype("<f4").tobytes()
        )
        models.append(ArmModel(Fit(1, 0.5, random), Fit(1, -1.0, whole), uncertainty=spread))
    user = {f"x{j}": rng.normal() for j in range(given)} | {"unknown": 3.0}
    found = Layout(models).index.predictors(user, np.array([2, -1, 0]))
    for column, model in ((0, models[2]), (2, models[0])):
        etas = [
            fit.intercept + sum(b * user.get(n, 0) for n, b in fit.coefficients.items())
            for fit in (model.random, model.whole)
        ]
        z = (np.array([user.get(name, 0) for name in names]) - model.uncertainty.centre) / 2
        matrix = np.frombuffer(model.uncertainty.matrix, "<f4").reshape(5, 5)
        assert found[:, column] == pytest.approx([*etas, z @ matrix @ z], rel=1e-5)
    assert not found[:, 1].any()


def scores_of(link=rows.IDENTITY, **given):
    table = np.zeros((9, len(given["PREDICTOR"])))
    table[rows.VALUE], table[rows.MARGIN] = 1, np.inf
    for name, row in given.items():
        table[getattr(rows, name)] = row
    return Scores(table, link, 1.0)


def test_the_best_upper_bound_among_those_that_pass_the_screen_wins():
    scores = scores_of(
        RANDOM=[1, 0.9, 0, 1], MARGIN=0.5, PREDICTOR=[1, 0, 9, 0.5], BONUS=[0, 2, 0, 1.5], FORCED=0.2
    )
    assert distribution(scores).chances == pytest.approx([0.05, 0.45, 0.05, 0.45])


@pytest.mark.parametrize("scale", [1e-30, 1, -1e30])
@pytest.mark.parametrize(("gap", "share"), [(1e-13, 0.5), (1e-11, 1)])
def test_scores_tie_within_a_part_in_a_trillion(scale, gap, share):
    close = [scale + abs(scale) * gap, scale]
    for scores in (
        scores_of(PREDICTOR=close),
        scores_of(PREDICTOR=[0, 0], RANDOM=close, MARGIN=0),
        scores_of(PREDICTOR=[close[0], close[1] / 2], VALUE=[1, 2]),
    ):
        assert distribution(scores).chances.tolist() == [share, 1 - share]


@pytest.mark.parametrize("link", [rows.LOGIT, rows.LOG])
def test_round_off_breaks_no_tie_under_a_link_or_with_decisions_pending(link):
    tied = [0.1 + 0.2, 0.3]
    alone = scores_of(link, PREDICTOR=[*tied, -9], VALUE=[1, 1, 2])
    assert distribution(alone).chances.tolist() == [0.5, 0.5, 0]
    # The third leads until it has had 3/8 of them.
    crowded = scores_of(PREDICTOR=[*tied, -0.2], BONUS=[0, 0, 1], CROWDING=[0, 0, 8])
    assert distribution(crowded).chances == pytest.approx([5 / 16, 5 / 16, 3 / 8], abs=1e-6)


@pytest.mark.parametrize(
    ("link", "mean"), [(rows.IDENTITY, np.array), (rows.LOGIT, expit), (rows.LOG, np.exp)]
)
def test_pending_decisions_are_shared_out_as_if_they_were_made_one_by_one(link, mean):
    rng = np.random.default_rng(0)
    eta, bonus, crowding, value = (
        rng.normal(0, 0.2, 8),
        *rng.uniform([[1], [5], [1]], [[2], [50], [1.2]], (3, 8)),
    )
    shares = np.zeros(8)
    for _ in range(4_000):
        shares[np.argmax(value * mean(eta + bonus / np.sqrt(1 + shares * crowding)))] += 1 / 4_000
    found = distribution(scores_of(link, PREDICTOR=eta, BONUS=bonus, CROWDING=crowding, VALUE=value))
    assert found.chances == pytest.approx(shares, abs=1e-3) and (shares > 0).sum() > 2


def test_the_contrast_of_every_slot_is_unbiased_whatever_the_model():
    truth = np.array([1.0, 4.0, 2.0])
    scores = scores_of(WHOLE=[3, 0, 7], PREDICTOR=[3, 0, 7], FORCED=0.6)
    baseline, rng, seen = Baseline(0.3, [0, 1], "holdout", 2), np.random.default_rng(0), {}
    while len(seen) < 6:
        draws = draw(scores, 2, baseline, rng.random() < 0.3, (-np.inf, np.inf), rng.random)
        seen[tuple(each.candidate for each in draws)] = draws
    means, by_bandit = defaultdict(float), np.zeros(2)
    for first, second in permutations(range(3), 2):
        draws = seen[first, second]
        chance = draws[0].probability * draws[1].probability
        alone = (0.6 if first == 2 else 0.2) * (0.7 if second == (0 if first == 2 else 2) else 0.3)
        assert chance == pytest.approx(0.7 * alone + 0.3 * ((first, second) == (0, 1)))
        by_bandit += alone * truth[[first, second]]
        for slot, each in enumerate(draws):
            error = truth[each.candidate] - each.prediction.expected
            means["bandit", slot] += chance * (each.prediction.bandit + each.weights.bandit * error)
            means["baseline", slot] += chance * (each.prediction.baseline + each.weights.baseline * error)
    assert [means[side, slot] for side in ("bandit", "baseline") for slot in (0, 1)] == pytest.approx(
        [*by_bandit, 1, 4]
    )


def test_a_candidates_score_is_the_shared_model_written_out():
    bandit, rng = Bandit([], seed=0, open_arms=True), np.random.default_rng(0)
    for x, size, k in zip(
        rng.normal(3, 1, 800), rng.normal(5, 2, 800), rng.integers(4, size=800), strict=True
    ):
        bandit.observe({"x": x}, f"item-{k}", rng.normal(x + 0.5 * x * size + k * x), features={"size": size})
    bandit.refit()
    shared, x, size = bandit.model()["shared"], 2.5, 6.0
    values, own = {"x": x, "arm.size": size, "x × arm.size": x * size}, shared["arms"]["item-3"]
    written = shared["intercept"] + sum(values[name] * b for name, b in shared["coefficients"].items())
    written += own["level"] + own["coefficients"]["x"] * x
    scored = bandit.expected_rewards({"x": x}, arms=[{"name": "item-3", "features": {"size": size}}])
    assert scored["item-3"] == pytest.approx(written) == pytest.approx(4 * x + 0.5 * x * size, abs=0.5)
