"""Where just one arm is right for each user, as in a dose table, one arm's outcome tells of the others'.

An arm is played where it is right, so its own samples show few failures, and only one side of a border.
The other arms' successes show the other side. These made-up samples only help to propose rules. Nothing
that is kept is fitted to them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.samples import Data
from gmcp_bandit.kernel import Ints
from gmcp_bandit.metric import Metric


class Implied(NamedTuple):
    """The newest `real` samples, and then what they imply. `sources` are their rows among all samples."""

    data: Data
    real: int
    sources: Ints


def implied(data: Data, metric: Metric, most_arms: int, most_samples: int) -> Implied | None:
    """A success is a failure for every other arm; and of two arms, a failure is the other's success.

    None unless most decisions succeed, and there is nothing to tell them apart but the user and the arm.
    """
    succeeds = metric.family == "logistic" and metric.share_of_successes(float(data.rewards.mean())) >= 0.5
    if not succeeds or data.shown.design.entries > len(data):
        return None
    _, shown_in, arms = np.unique(data.arms, return_index=True, return_inverse=True)
    if not 0 < (others := len(shown_in) - 1) < most_arms:
        return None
    real = np.arange(max(0, len(data) - most_samples // len(shown_in)), len(data))
    telling = np.repeat(real if others == 1 else real[data.rewards[real] == metric.success], others)
    told = (arms[telling] + 1 + np.arange(len(telling)) % others) % len(shown_in)
    sources = np.r_[real, telling]
    shown = data.shown.take(np.r_[real, shown_in[told]])
    rewards = np.r_[data.rewards[real], 1 - data.rewards[telling]]
    return Implied(replace(data.take(sources), shown=shown, rewards=rewards), len(real), sources)
