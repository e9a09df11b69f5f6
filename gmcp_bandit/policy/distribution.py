"""The policy's second step: each candidate's exact chance."""

from typing import NamedTuple

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.scores import Scores


class Distribution(NamedTuple):
    """By candidate, its chance by the random draw and its chance by the two-level choice."""

    forced: Floats
    greedy: Floats
    # Whether β-random's screen left a single candidate.
    screened: bool

    @property
    def chances(self) -> Floats:
        return self.forced + self.greedy


def distribution(scores: Scores) -> Distribution:
    """An ε draw; else, of those within h/2 of the best under β-random, the best under β-whole."""
    return Distribution(*_distribution(*scores))


@brief_kernel
def _distribution(
    random: Floats,
    whole: Floats,
    optimistic: Floats,
    eta: Floats,
    value: Floats,
    rate: Floats,
    margin: Floats,
) -> tuple[Floats, Floats, bool]:
    passed = random >= random.max() - margin.max()
    best = passed & (optimistic == optimistic[passed].max())
    # A saturated mean rounds unequal predictors to one number; the predictors then decide.
    for i in range(len(best)):
        for j in range(len(best) if best[i] and value[i] > 0 else 0):
            alike = value[i] == value[j] or (value[j] > 0 and optimistic[i] == 0)
            if best[j] and alike and eta[j] > eta[i]:
                best[i] = False
    return rate / len(rate), best * ((1 - rate).mean() / best.sum()), passed.sum() == 1
