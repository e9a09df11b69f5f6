"""Where the first release's pickles look for a fitted estimator's solutions."""

from gmcp_bandit.glm.solver import Solution, TwoSteps

__all__ = ["Solution", "TwoSteps"]
