"""Our policy and its reward model on a log, each sample scored by a bandit that never saw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.bandit import Bandit
from gmcp_bandit.data.features import Covariates
from gmcp_bandit.evaluation.offpolicy import PerArm, Trial
from gmcp_bandit.options import FamilyName

FOLDS = 5


class CrossFit(NamedTuple):
    policy: PerArm
    model: PerArm


def cross_fit(trial: Trial, covariates: Sequence[Covariates], family: FamilyName, seed: int = 0) -> CrossFit:
    """Split the samples into folds at random, and score each fold by a bandit fitted on the others."""
    count = len(trial.chosen)
    fold = np.random.default_rng(seed).permutation(count) % FOLDS
    offered = [[trial.arms[arm] for arm in np.flatnonzero(row)] for row in trial.eligible.table]
    # Only a draw that was even among the eligible arms belongs in the random set.
    sizes = trial.eligible.table.sum(1)[trial.eligible.row]
    randomised = bool(np.allclose(trial.probabilities * sizes, 1, rtol=0.02))
    chances, means = np.zeros((2, count, len(trial.arms)))
    for held_out in range(min(FOLDS, count)):
        bandit = Bandit(trial.arms, family=family, seed=seed)
        for i in np.flatnonzero(fold != held_out).tolist():
            bandit.observe(
                covariates[i], trial.arms[trial.chosen[i]], trial.rewards[i], randomised=randomised
            )
        bandit.refit()
        for i in np.flatnonzero(fold == held_out).tolist():
            chance = bandit.probabilities(covariates[i], offered[trial.eligible.row[i]])
            mean = bandit.expected_rewards(covariates[i])
            chances[i] = [chance.get(arm, 0.0) for arm in trial.arms]
            means[i] = [mean[arm] for arm in trial.arms]
    rows = np.arange(count)
    return CrossFit(PerArm(chances, rows), PerArm(means, rows))
