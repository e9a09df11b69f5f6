"""With explicit constants, the policy is the paper's."""

import math
from collections import Counter

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from gmcp_bandit import Bandit
from gmcp_bandit.compiling.compiler import compile
from gmcp_bandit.model import ArmModel, Fit
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.policy import Request, decide, forecast


def two_step_weighted_lasso(samples, lam, a, d):
    if not samples:
        return np.zeros(d)
    X, r = (np.array(part) for part in zip(*samples, strict=True))

    def weighted_lasso(w):
        free, held = w == 0, w > 0
        project = np.eye(len(r)) - X[:, free] @ np.linalg.pinv(X[:, free])
        beta = np.zeros(d)
        if held.any():
            lasso = Lasso(1, fit_intercept=False, tol=1e-13, max_iter=10**6)
            beta[held] = lasso.fit(project @ X[:, held] / w[held], project @ r).coef_ / w[held]
        beta[free] = np.linalg.pinv(X[:, free]) @ (r - X @ beta)
        return beta

    return weighted_lasso(np.maximum(0, lam - np.abs(weighted_lasso(np.full(d, lam))) / a))


def paper(users, rewards, rng, t0, h, lambda1, lambda2, a):
    """The pseudocode, line by line. One uniform number per step makes its random choices."""
    K, d = rewards.shape[1], users.shape[1]
    beta_random, beta_whole = np.zeros((K, d)), np.zeros((K, d))
    R, W = [[] for _ in range(K)], [[] for _ in range(K)]
    for t, x in enumerate(users, 1):
        u, epsilon = rng.random(), min(1, t0 / t)
        if u < epsilon:
            arm, mode = int(u / epsilon * K), "random"
            R[arm].append((x, rewards[t - 1, arm]))
        else:
            optimal = [k for k in range(K) if x @ beta_random[k] >= max(beta_random @ x) - h / 2]
            if len(optimal) == 1:
                arm, mode = optimal[0], "screened"
            else:
                arm, mode = max(optimal, key=lambda k: x @ beta_whole[k]), "whole"
        W[arm].append((x, rewards[t - 1, arm]))
        for k in range(K):
            lam1 = lambda1 * math.sqrt(1 + math.log(d) / math.log(t + 1))
            lam2 = lambda2 * math.sqrt((math.log(t + 1) + math.log(d)) / (t + 1))
            beta_random[k] = two_step_weighted_lasso(R[k], lam1, a, d)
            beta_whole[k] = two_step_weighted_lasso(W[k], lam2, a, d)
        yield arm, mode


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_same_choices_as_the_pseudocode(seed):
    rng = np.random.default_rng(seed)
    users = rng.standard_normal((150, 8))
    rewards = users[:, :3] @ rng.normal(0, 1.5, (3, 3)) + rng.standard_normal((150, 3))
    constants = {"t0": 15, "h": 3, "lambda1": 0.3, "lambda2": 0.8, "a": 2}
    bandit = Bandit(["0", "1", "2"], tuning=constants, fit_intercept=False, standardize=False, seed=seed)
    ours = []
    for x, paid in zip(users, rewards, strict=True):
        decision = bandit.decide(x)
        bandit.feedback(decision, paid[int(decision.arm)])
        ours.append((int(decision.arm), decision.mode))
    assert ours == list(paper(users, rewards, np.random.default_rng(seed), **constants))
    assert {mode for _, mode in ours} == {"random", "screened", "whole"}


def policy(intercepts, clock, t0=10, h=1, family="linear", joined=None, arms=None, **options):
    """Each arm's two estimators are given as their intercepts."""
    tuning = {"t0": t0, "h": h, "lambda1": 1, "lambda2": 1}
    spec = parse(Spec, {"arms": arms or list(intercepts), "family": family, "tuning": tuning, **options})
    models = {arm: ArmModel(Fit(1, random), Fit(1, whole)) for arm, (random, whole) in intercepts.items()}
    return compile(spec, models, clock, joined=joined).snapshot


def test_random_sample_counts_respect_proposition_2():
    C0, T = 10, 3000
    t0, rng, counts = 2 * C0 * 3, np.random.default_rng(0), Counter()
    for t in range(T):
        now = policy(dict.fromkeys("abc", (0, 0)), t, t0)
        for run in range(10):
            [choice] = decide(now, Request({}), rng.random).choices
            counts[run, choice.arm] += choice.mode == "random"
    assert min(counts.values()) >= C0 * (1 + math.log(T + 1) - math.log(t0 + 1))
    assert max(counts.values()) <= 3 * C0 * (1 + math.log(T) - math.log(t0))
    assert np.mean(list(counts.values())) == pytest.approx(t0 / 3 * (1 + math.log(T / t0)), rel=0.05)


TIED = {"a": (0, 1), "b": (0.2, 1), "c": (0, 0.5), "screened out": (-5, 9)}


@pytest.mark.parametrize(
    ("options", "eligible", "expected"),
    [
        ({}, None, [0.45, 0.45, 0.05, 0.05]),
        ({}, ["c", "screened out"], [0, 0, 0.9, 0.1]),
        ({"min_exploration": 0.6}, None, [0.35, 0.35, 0.15, 0.15]),
        ({"joined": {"c": 45}}, None, [0.35, 0.35, 0.25, 0.05]),
        ({"arms": ["a", {"name": "b", "paused": True}, "c"]}, ["a", "b", "c"], [0.9, 0, 0.1, 0]),
        ({"arms": ["a", "b", {"name": "c", "value": 3}, "screened out"]}, None, [0.05, 0.05, 0.85, 0.05]),
    ],
)
def test_reported_probabilities_are_the_observed_frequencies(options, eligible, expected):
    now, rng = policy(TIED, 49, **options), np.random.default_rng(0)
    choices = [decide(now, Request({}, eligible), rng.random).choices[0] for _ in range(50_000)]
    expected = dict(zip(TIED, expected, strict=True))
    assert all(math.isclose(choice.probability, expected[choice.arm]) for choice in choices)
    seen = Counter(choice.arm for choice in choices)
    assert {arm: seen[arm] / 50_000 for arm in TIED} == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("family", "low", "high"), [("logistic", 50, 60), ("logistic", -900, -800), ("poisson", 70, 80)]
)
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_saturated_means_make_no_tie(family, low, high, order):
    now = policy({order[0]: (0, low), order[1]: (0, high)}, 5, t0=0, family=family, arms=["a", "b"])
    chances = forecast(now, Request({})).chances
    assert dict(zip("ab", chances, strict=True)) == {order[0]: 0, order[1]: 1}
