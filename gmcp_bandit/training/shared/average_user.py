"""A prior on each arm's level: for the average user, it earns about what random play does.

An arm is played on the users whom it suits. With a free intercept, it would take its success there for a
high level, and claim everybody else as well. The prior enters its fit as a few made-up samples.
"""

import numpy as np

from gmcp_bandit.data.moments import MEAN
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family, curvatures
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import AverageUser, SharedModel
from gmcp_bandit.recipe import AverageUserPrior
from gmcp_bandit.training.shared.factors import Factors

# With more values than this, the prior is not worth a copy of them.
_MOST_ENTRIES = 1_000_000


def average_user(data: Data, users: Factors, family: Family, recipe: AverageUserPrior) -> AverageUser:
    means = users.matrix.correlate(np.full(len(data), 1 / len(data))) * users.scales + users.centres
    order = np.argsort(data.arms, kind="stable")
    arms, uninformed = data.arms[order], data.random
    uninformed[order[np.arange(len(order)) - np.searchsorted(arms, arms) < recipe.uninformed]] = True
    features = dict(zip(users.names[1:], means[1:].tolist(), strict=True))
    return AverageUser(features, family.smoothed_mean(data.rewards[uninformed]))


def with_average_user(
    data: Data, family: Family, shared: SharedModel, variances: Floats, recipe: AverageUserPrior
) -> Data:
    """The very same data, unless slopes with these prior `variances` could pass for a level."""
    average, effects, moments = shared.checkpoint.average_user, shared.checkpoint.effects, data.users.moments
    if average is None or data.offset is None or data.users.design.entries > _MOST_ENTRIES:
        return data
    columns = data.users.positions(average.features)
    values = np.fromiter(average.features.values(), float, len(columns))[columns >= 0]
    columns, own = columns[columns >= 0], moments.table[:, MEAN] * moments.counts / len(data)
    spread = max(effects.level_variance / effects.dispersion, recipe.spread)
    if variances[columns] @ (values - own[columns]) ** 2 < spread:
        return data
    row = own * (2 * moments.counts > len(data))
    row[columns] = values
    offset, common = effects.on_users()
    offset += shared.levels.common.levels[-1] + sum(average.features[name] * common[name] for name in common)
    count = int(
        np.clip(1 / spread / curvatures(family, np.array([average.reward]))[0], 1, recipe.most_samples)
    )
    rows = np.minimum(np.arange(len(data) + count), len(data) - 1)
    return Data(
        Frame(data.users.design.with_rows(row, count), data.users.names, moments),
        data.shown.take(rows),
        np.append(data.rewards, [average.reward] * count),
        data.facts[rows],
        np.append(data.offset, [offset] * count),
    )
