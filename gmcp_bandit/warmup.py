"""Runs the kernels once on toy data, so that no request or refit waits for the compiler."""

import numpy as np

from gmcp_bandit.bandit import Bandit
from gmcp_bandit.compiling.compiler import compile
from gmcp_bandit.explaining.choices import explain
from gmcp_bandit.glm.design import Dense, Sparse
from gmcp_bandit.glm.merging import KeptRows, Targets, merged
from gmcp_bandit.glm.optimality import Pass
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.candidates import Offer
from gmcp_bandit.policy.distribution import forced_chances
from gmcp_bandit.policy.policy import Request


def compile_kernels() -> None:
    _decide()
    _fit()
    _find_rules()


def _decide() -> None:
    rng = np.random.default_rng(0)
    bandit = Bandit(["a"], "logistic", seed=0, open_arms=True)
    for i in range(12):
        arms: Offer = ["a", {"name": "b", "features": {"size": i}}]
        for decision in bandit.rank({"x": i % 3, "id": 1_000 + i}, 2, arms=arms):
            bandit.feedback(decision, rng.random() < 0.5)
    bandit.decide([1.0], arms=arms)
    bandit.model()
    Bandit(["a", {"name": "b", "max_share": 0.2}], min_exploration=0.1).rank({}, 2)
    steered = Bandit(
        ["a", "b"], metrics={"cost": {}}, guardrails=[{"metric": "cost", "at_most": 0.2}], seed=0
    )
    for _ in range(40):
        decision = steered.decide({})
        steered.feedback(decision, decision.arm == "a", metrics={"cost": decision.arm == "a"})
    explain(compile(parse(Spec, {"arms": ["a"]}), {}, 0), Request({}))


def _fit() -> None:
    rng = np.random.default_rng(0)
    dense, sparse = Bandit(["a"]), Bandit(["a"], "logistic")
    for row in rng.standard_normal((12, 200)):
        dense.observe(row, "a", row[0], randomised=True)
    for i in range(40):
        words = [str(word) for word in rng.integers(900, size=60)]
        sparse.observe({"words": words, "size": float(rng.lognormal(0, 4))}, "a", i % 2, randomised=True)
    # Only large data reach these.
    ones, targets = Sparse(Dense(np.ones((1_000, 1))).rows(), 1), Targets(np.ones(1_000))
    if kept := KeptRows.of(np.arange(1), merged(ones, targets)):
        kept.extended(ones, targets)
    Pass(np.ones(1), np.ones(1)).bound(Dense(np.ones((2, 1))), np.ones(1), np.ones(2))
    dense.refit()
    sparse.refit()
    Bandit(["a"]).probabilities({})
    forced_chances(np.ones(1), np.ones(1), 0.0)


def _find_rules() -> None:
    bandit = Bandit(["a"])
    for i in range(60):
        bandit.observe({"x": i % 20, "words": [str(i * 15 + k) for k in range(15)]}, "a", 5 < i % 20 < 15)
    bandit.decide({"x": 1})
    bandit.curves("x")


if __name__ == "__main__":
    compile_kernels()
