"""Where the first release's pickles look for the estimator."""

from gmcp_bandit.estimators import TwoStepWeightedLasso

__all__ = ["TwoStepWeightedLasso"]
