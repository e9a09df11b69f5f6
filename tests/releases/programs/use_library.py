"""Plays the paper's policy and prints its choices; pickles an estimator into the file that is named."""

import pickle
import sys
from pathlib import Path

import numpy as np

from app.bandit import Bandit, TwoStepWeightedLasso

rng = np.random.default_rng(0)
X = rng.standard_normal((80, 6))
y = 2 * X[:, 0] + rng.standard_normal(80)
for family, rewards in {"linear": y, "logistic": y > 0, "poisson": np.abs(y).round()}.items():
    bandit = Bandit(["a", "b"], family, {"t0": 8, "h": 1, "lambda1": 0.2, "lambda2": 0.4}, seed=0)
    for x, reward, other in zip(X, rewards, rewards[::-1], strict=True):
        decision = bandit.decide(x)
        bandit.feedback(decision, reward if decision.arm == "a" else other)
        print(decision.arm, decision.mode, f"{decision.probability:.9f}")
model = TwoStepWeightedLasso(alpha=0.2, warm_start=True).fit(X, y)
Path(sys.argv[1]).write_bytes(pickle.dumps((model, X, y, model.predict(X))))
