"""The few terms that carry most of the choice among the arms.

Only the arms' differences choose. So terms are taken one by one, each time the one that brings those
nearest to the whole model's, while the rest stay at their means. What they carry is measured in the reward
that the whole model expects of their choices: 0 for the best single arm, and 1 for its own choices.
They are listed by what they add to that.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.rule_columns import values_of
from gmcp_bandit.explaining.predictors import Recent, predicted
from gmcp_bandit.explaining.terms import Glossary
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.kernel import Floats
from gmcp_bandit.report import Report

MOST_ARMS = 50
_MOST_TERMS, _MOST_TRIED, _ENOUGH = 8, 300, 0.9


class LeadingTerm(Report):
    term: str
    favours: str
    """The arm for which a higher value speaks most; and below, the one against which it speaks most."""
    against: str
    share: float
    """Together with those before it."""


class Leading(Report):
    terms: list[LeadingTerm]
    """Empty if the models give every recent user the same arm."""
    share: float | None
    """Of what the models expect to gain over the best single arm, the part that these terms alone keep."""
    of: int
    """How many terms tell the arms apart among these users."""
    users: int


def leading(policy: Policy, recent: Recent, glossary: Glossary) -> Leading:
    paused = {arm.name for arm in policy.spec.arms if arm.paused}
    arms = {name: own for name, own in recent.predictors.items() if name not in paused}
    columns, sign, users = recent.columns, policy.spec.reward.sign, recent.users.design.shape[0]
    if len(arms) < 2:
        return Leading(terms=[], share=None, of=0, users=users)
    linears, values = zip(*arms.values(), strict=True)
    whole = np.column_stack([predicted(columns, own.coefficients) + own.intercept for own in linears])

    def worth(eta: Floats) -> Floats:
        return np.asarray(sign * np.array(values) * FAMILIES[policy.spec.family].mean(eta))

    sums, squares = Counter[str](), Counter[str]()
    for own in linears:
        sums.update(own.coefficients)
        squares.update({key: value**2 for key, value in own.coefficients.items()})
    keys = list(sums)
    gaps = np.array([squares[key] - sums[key] ** 2 / len(arms) for key in keys])
    sizes = gaps * np.r_[columns.moments.spread(True), 0][columns.positions(keys)] ** 2
    sizes[gaps <= 1e-12 * np.array([squares[key] for key in keys])] = 0
    count, expected = int(np.count_nonzero(sizes)), worth(whole)
    alike, best = expected.mean(0).max(), expected.max(1).mean()
    if not count or best - alike <= 1e-9 * abs(best):
        return Leading(terms=[], share=None, of=count, users=users)
    keys = [keys[j] for j in np.argsort(-sizes, kind="stable")[: min(count, _MOST_TRIED)].tolist()]
    x = values_of(columns, keys)
    x, beta = x - x.mean(0), np.array([[own.coefficients.get(key, 0.0) for own in linears] for key in keys])
    apart = beta - beta.mean(1, keepdims=True)
    costs, taken = (x**2).sum(0) * (apart**2).sum(1), list[int]()

    def part(own: list[int]) -> Floats:
        return np.asarray(whole.mean(0) + x[:, own] @ beta[own])

    def kept(own: list[int]) -> float:
        earned = expected[np.arange(users), worth(part(own)).argmax(1)].mean()
        return max(float((earned - alike) / (best - alike)), 0)

    while kept(taken) < _ENOUGH and len(taken) < min(_MOST_TERMS, len(keys)):
        taken.append(int(np.argmax(2 * ((x.T @ (whole - part(taken))) * apart).sum(1) - costs)))
        costs[taken[-1]] = np.inf
    names, terms = list(arms), list[LeadingTerm]()
    for j, share in _by_gain(taken, kept):
        [name], order = glossary.named({keys[j]: 0}), np.argsort(sign * beta[j], kind="stable")
        terms.append(LeadingTerm(term=name, favours=names[order[-1]], against=names[order[0]], share=share))
    return Leading(terms=terms, share=terms[-1].share, of=count, users=users)


def _by_gain(taken: list[int], kept: Callable[[list[int]], float]) -> Iterator[tuple[int, float]]:
    """Those that are needed, each with the share so far. A large term may only tell losing arms apart."""
    listed, enough = list[int](), min(kept(taken), _ENOUGH)
    while not listed or (len(listed) < len(taken) and kept(listed) < enough):
        listed.append(max((j for j in taken if j not in listed), key=lambda j: kept([*listed, j])))
        yield listed[-1], kept(listed)
