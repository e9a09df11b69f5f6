"""The policy's third step: one candidate, from a uniform number."""

from typing import Literal, NamedTuple, TypeAlias

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.distribution import Distribution

Mode: TypeAlias = Literal["random", "screened", "whole"]


class Draw(NamedTuple):
    candidate: int
    probability: float
    mode: Mode
    # In a random draw, the candidate's chance under a uniform draw over its chance in this one.
    weight: float


def draw(distribution: Distribution, uniform: float) -> Draw:
    """`uniform` is in [0, 1). The random draw takes its low end."""
    candidate, probability, weight = _draw(distribution.forced, distribution.greedy, uniform)
    mode: Mode = "random" if weight else "screened" if distribution.screened else "whole"
    return Draw(candidate, probability, mode, weight)


@brief_kernel
def _draw(forced: Floats, greedy: Floats, uniform: float) -> tuple[int, float, float]:
    # Should rounding leave something over, the last candidate with a chance gets it.
    chosen, at_random = 0, False
    for is_forced, chances in ((True, forced), (False, greedy)):
        for i in range(len(chances)):
            if chances[i] > 0 and uniform >= 0:
                chosen, at_random = i, is_forced
                uniform -= chances[i]
    weight = forced.mean() / forced[chosen] if at_random else 0.0
    return chosen, min(forced[chosen] + greedy[chosen], 1.0), weight
