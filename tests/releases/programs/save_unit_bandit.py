"""Saves a bandit with units, a stock, a cap and a rule, or loads it; then prints what it knows and does."""

import json
import sys
from pathlib import Path

import numpy as np

from gmcp_bandit import Bandit

path, rng = Path(sys.argv[1]), np.random.default_rng(0)
if path.exists():
    bandit = Bandit.load(path)
else:
    arms = ["old", {"name": "new", "max_share": 0.5}, {"name": "gift", "max_decisions": 1_000}]
    bandit = Bandit(arms, seed=0, sticky_seconds=86_400, holdout={"share": 0.3, "arm": "old"})
    for unit, age in enumerate(rng.integers(20, 80, 600).tolist()):
        decision = bandit.decide({"age": age}, ["old", "new"], unit=unit)
        bandit.feedback(decision, rng.normal(6 * (decision.arm == "new" and age > 50)))
    for unit in range(1_000, 1_995):
        bandit.decide({"age": 20}, ["gift"], unit=unit)
    bandit.refit()
    bandit.save(path)
known = {"model": bandit.model(), "chances": bandit.probabilities({"age": 70})}
known["standing"] = [[d.arm, d.mode, d.repeat] for d in (bandit.decide({}, unit=k) for k in range(600))]
known["sides"] = [bandit.decide({}, ["old"], unit=k).mode == "holdout" for k in range(2_000, 2_100)]
known["gifts"] = 0
while "gift" in bandit.probabilities({}):
    known["gifts"] += bandit.decide({}, ["gift"], unit=f"gift {known['gifts']}").arm == "gift"
print(json.dumps(known))
