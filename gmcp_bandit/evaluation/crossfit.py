"""Our policy and its reward model on a log, each sample scored by models that never saw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gmcp_bandit.compiling.compiler import compile
from gmcp_bandit.data.features import arm_features
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.evaluation.trial import PerArm, Situation, Trial
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Request, forecast
from gmcp_bandit.policy.snapshot import Snapshot
from gmcp_bandit.training.ledger import Ledger
from gmcp_bandit.training.schedule import Schedule

FOLDS = 5


class CrossFit(NamedTuple):
    policy: PerArm
    model: PerArm


def cross_fit(trial: Trial, situations: Sequence[Situation], spec: Spec, seed: int = 0) -> CrossFit:
    """Split the units into folds at random, and score each fold by models fitted on the others."""
    count, fold = len(trial), trial.folds(FOLDS, seed)
    offered = trial.eligible.table[trial.eligible.row]
    chances, means = np.zeros((2, offered.nnz))
    for held_out in range(min(FOLDS, count)):
        snapshot = _fitted(trial, situations, spec, np.flatnonzero(fold != held_out).tolist())
        for i in np.flatnonzero(fold == held_out).tolist():
            own, (_, features, _, values) = slice(*offered.indptr[i : i + 2]), situations[i]
            names = (trial.arms[k] for k in offered.indices[own].tolist())
            arms = [{"name": n, "features": features.get(n), "value": values.get(n)} for n in names]
            user = read_logged(situations[i].covariates, spec.covariate_types).features
            expected = forecast(snapshot, Request(user, arms=arms))
            chances[own], means[own] = expected.chances, expected.scores.whole
    tables = (
        csr_array((values, offered.indices, offered.indptr), offered.shape) for values in (chances, means)
    )
    return CrossFit(*(PerArm(table, np.arange(count)) for table in tables))


def _fitted(trial: Trial, situations: Sequence[Situation], spec: Spec, rows: Sequence[int]) -> Snapshot:
    # Only a draw that was even among the eligible arms belongs in the random set.
    randomised = bool(np.allclose(trial.probabilities * trial.choices, 1, rtol=0.02))
    schedule, ledger = Schedule(spec, spec.reward, None), Ledger({})
    for i in rows:
        if trial.has_repeats and not ledger.admit(str(trial.units[i]), schedule.clock):
            continue
        (covariates, features, slot, _), arm = situations[i], trial.arms[trial.chosen[i]]
        shown = arm_features(features.get(arm), "features")
        schedule.add(
            Sample(
                read_logged(covariates, spec.covariate_types).features,
                trial.rewards[i],
                randomised,
                arm=arm,
                arm_features=shown,
                slot=slot,
                undated=True,
            )
        )
    schedule.refit()
    return compile(spec, schedule.models, schedule.clock, schedule.shared).snapshot
