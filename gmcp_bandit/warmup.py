"""Runs the kernels once on toy data, so that no request or refit waits for the compiler."""

import numpy as np

from gmcp_bandit.bandit import Bandit
from gmcp_bandit.data.features import encode
from gmcp_bandit.glm.design import Dense, Sparse
from gmcp_bandit.glm.merging import merged
from gmcp_bandit.glm.optimality import Pass
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.describe import explain
from gmcp_bandit.policy.policy import Policy


def compile_kernels() -> None:
    _decide()
    _fit()


def _decide() -> None:
    policy = Policy(parse(Spec, {"arms": ["a"]}), {}, 0)
    for features in (encode({"x": 1}), encode([1.0])):
        policy.choose(features, policy.eligible(None), 0.5)
        explain(policy, features, policy.eligible(None))


def _fit() -> None:
    rng = np.random.default_rng(0)
    dense, sparse = Bandit(["a"]), Bandit(["a"], "logistic")
    for row in rng.standard_normal((12, 200)):
        dense.observe(row, "a", row[0], randomised=True)
    for i in range(40):
        words = [str(word) for word in rng.integers(900, size=60)]
        sparse.observe({"words": words, "size": float(rng.lognormal(0, 4))}, "a", i % 2, randomised=True)
    # Only large data reach these two.
    merged(Sparse(Dense(np.ones((1_000, 1))).rows(), 1), np.ones(1_000))
    Pass(np.ones(1), np.ones(1)).bound(Dense(np.ones((2, 1))), np.ones(1), np.ones(2))
    dense.refit()
    sparse.refit()


if __name__ == "__main__":
    compile_kernels()
