"""Saves a bandit whose side lowers a covariate and no reward. Prints its lift, and each side's mean."""

import json
import sys

import numpy as np

from gmcp_bandit import Bandit

path, visits = sys.argv[1], int(sys.argv[2])
bandit = Bandit(["old", "new"], seed=0, refit_growth=1e9, holdout={"share": 0.3, "arm": "old"})
rng, rewards = np.random.default_rng(0), {False: [], True: []}
for unit in range(400):
    if unit == 50:
        for k, x in enumerate(rng.normal(size=200).tolist()):
            bandit.observe({"x": x}, ("old", "new")[k % 2], 5 + x + rng.normal())
        bandit.refit()
    own = x = rng.normal()
    for _ in range(visits):
        decision = bandit.decide({"x": x}, unit=unit)
        held = decision.mode == "holdout"
        rewards[held].append(5 + own + rng.normal())
        bandit.feedback(decision, rewards[held][-1])
        x -= not held
bandit.save(path)
print(json.dumps([bandit.lift(), np.mean(rewards[False]), np.mean(rewards[True])]))
