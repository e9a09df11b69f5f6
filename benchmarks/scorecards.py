"""A simulated shop with ten further metrics, whose scorecard is read all through a run.

`run` adds the decisions of two fixed rules to the totals in bulk, which affords long runs. `story` plays a
`Bandit`.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gmcp_bandit import Bandit
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.scorecard import Measured, Scorecard, ratio_terms, scorecard
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.baseline import Contrast
from gmcp_bandit.training.ledger import Visit
from gmcp_bandit.units import BUCKETS

LOOKS = 40
# So many looks pass before a refund is final.
_REFUND_LAG = 3
_PRICES, _PRICE_CHANCES = (20, 50, 300), (0.6, 0.35, 0.05)
_METRICS: dict[str, dict[str, Any]] = {
    "click": {"family": "logistic"},
    "pages": {"family": "poisson"},
    "unsubscribed": {"family": "logistic", "lower_is_better": True},
    "order": {"family": "logistic"},
    "refund": {"lower_is_better": True},
    "claim": {"lower_is_better": True},
    "balance": {},
    "refunded_share": {"ratio": ["refund", "reward"], "lower_is_better": True},
    "claims_by_order": {"ratio": ["claim", "order"], "lower_is_better": True},
    "clicks_by_balance": {"ratio": ["click", "balance"]},
}
SPEC = parse(Spec, {"arms": ["old", "new"], "holdout": {"share": 0.1, "arm": "old"}, "metrics": _METRICS})


class Shop(NamedTuple):
    requests: int = 200_000
    # The holdout's share in equal numbers of looks.
    shares: tuple[float, ...] = (0.1,)
    rising: bool = False
    # All the slots of a request have the same outcomes.
    slots: int = 1
    # Each has a rate of coming, and of buying, of its own.
    units: int = 0
    # Outside the holdout, so many times the clicks, the refunds and the claims.
    effect: float = 1.0

    def truths(self) -> dict[str, float]:
        """The differences that are not 0."""
        more, price = self.effect - 1, float(np.dot(_PRICES, _PRICE_CHANCES))
        plain = {"click": 0.15, "refund": 0.01 * price, "claim": 0.5}
        ratios = {"refunded_share": 0.1, "claims_by_order": 5, "clicks_by_balance": 3}
        return {name: more * level for name, level in (plain | ratios).items() if more}


SHOPS = {
    "identical arms": Shop(),
    "identical arms, a holdout of 1%": Shop(shares=(0.01,)),
    "identical arms, rising rates, a changing share": Shop(shares=(0.9, 0.5, 0.05, 0.3), rising=True),
    "identical arms, three slots": Shop(70_000, slots=3),
    "identical arms, 20,000 people who come back": Shop(units=20_000),
    "twice the clicks, refunds and claims, a holdout of a fifth": Shop(shares=(0.2,), effect=2),
    "the same, among those people": Shop(shares=(0.2,), units=20_000, effect=2),
}


def _outcomes(rng: np.random.Generator, rate: Floats, effect: Floats) -> dict[str, Floats]:
    def happens(chance: Floats | float) -> Floats:
        return np.asarray(rng.random(len(rate)) < chance, float)

    order = happens(0.1 * rate)
    reward = order * rng.choice(_PRICES, len(rate), p=_PRICE_CHANCES)
    return {
        "reward": reward,
        "click": happens(0.15 * rate * effect),
        "pages": rng.poisson(0.3 * rate).astype(float),
        "unsubscribed": happens(0.005 * rate),
        "order": order,
        "refund": reward * happens(0.1 * effect),
        "claim": 500 * order * happens(0.01 * effect),
        "balance": 2 * happens(0.525) - 1,
    }


@cache
def _terms(shop: Shop, share: float, key: tuple[float, ...]) -> dict[str, int]:
    """Of a request with no value yet, with one, or with the two of a ratio."""
    held, bucket, is_first, *values = map(int, key)
    weights, spread = ((1 - held) / (1 - share), held / share), 1 / (share * (1 - share))
    contrast = Contrast("holdout", shop.slots, *weights, 0.0, 0.0, math.nan, spread)
    mode, digest = "holdout" if held else "whole", f"{bucket:02x}"
    if not values:
        return {name: fixed(n) for name, n in lift.made(contrast, digest if shop.units else None).items()}
    if len(values) == 2:
        return ratio_terms(contrast, mode, values[0], values[1], digest, "", False)
    visit = Visit(bucket, False, bool(is_first), bool(is_first and held)) if shop.units else None
    return lift.terms(contrast, mode, values[0], True, visit)


def _summed(shop: Shop, share: float, who: Ints, *values: Floats) -> Sums:
    """Requests that are alike are added at once."""
    columns, sums = np.array([*who, *values], np.int64), Sums()
    columns[1] *= bool(shop.units or len(values) == 2)
    codes = np.ravel_multi_index(columns + 1, columns.max(1) + 2)
    _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    for key, count in zip(columns[:, rows].T.tolist(), counts.tolist(), strict=True):
        sums.add(_terms(shop, share, tuple(key)), count * shop.slots)
    return sums


def looks(shop: Shop, seed: int) -> Iterator[Scorecard]:
    """The first is after 200 requests, and each after so many times more."""
    rng, totals = np.random.default_rng(seed), {name: Sums() for name in ("reward", *SPEC.metrics)}
    people = shop.units or shop.requests
    places, buckets, met = rng.random(people), rng.integers(BUCKETS, size=people), np.zeros(people, bool)
    rates = 3 * rng.beta(0.5, 1, people) if shop.units else np.ones(people)
    comes, ends = rng.lognormal(0, 1, people), np.geomspace(200, shop.requests, LOOKS).astype(int).tolist()
    order = rng.choice(people, shop.requests, p=comes / comes.sum()) if shop.units else np.arange(people)
    due: dict[int, list[tuple[str, Sums]]] = {look: [] for look in range(LOOKS + _REFUND_LAG)}
    for look, some in enumerate(np.split(order, ends[:-1])):
        share, is_first = shop.shares[look * len(shop.shares) // LOOKS], np.zeros(len(some), bool)
        if shop.units:
            is_first[np.unique(some, return_index=True)[1]] = True
        who = np.array([places[some] < share, buckets[some], is_first & ~met[some]])
        met[some], level = True, 0.5 + look / LOOKS if shop.rising else 1
        values = _outcomes(rng, level * rates[some], np.where(who[0], 1, shop.effect))
        made = _summed(shop, share, who)
        for name in totals:
            parts = (name in SPEC.metrics and SPEC.metrics[name].ratio) or [name]
            settled = _summed(shop, share, who, *(values[part] for part in parts))
            due[look + _REFUND_LAG * ("refund" in parts)].append((name, settled))
            totals[name].add(made if len(parts) == 1 else {})
        for name, settled in due.pop(look):
            totals[name].add(settled)
        yield scorecard(SPEC, {name: Measured(own) for name, own in totals.items()})


class Run(NamedTuple):
    # The metrics whose interval ever missed the truth, and those with a verdict in the end.
    missed: set[str]
    proven: set[str]


def run(shop: Shop, seed: int) -> Run:
    truths, missed, reports = shop.truths(), set(), {}
    for card in looks(shop, seed):
        for name, report in (reports := card.metrics).items():
            if report.interval and not report.interval[0] <= truths.get(name, 0) <= report.interval[1]:
                missed.add(name)
    return Run(missed, {name for name, report in reports.items() if report.verdict != "unproven"})


def row(name: str, runs: list[Run]) -> list[object]:
    shop, proven = SHOPS[name], Counter(metric for each in runs for metric in each.proven)
    groups = ({"reward"}, set(SPEC.metrics), {"reward", *SPEC.metrics})
    missed = (f"{np.mean([bool(each.missed & group) for each in runs]):.1%}" for group in groups)
    shown = [metric for metric in ("click", "refund", "refunded_share") if metric in shop.truths()]
    return [name, f"{len(runs):,}", *missed, ", ".join(f"{proven[m] / len(runs):.0%}" for m in shown)]


def story(seed: int) -> dict[str, Any]:
    """A coupon doubles the purchases, takes 72% of each one's margin, and quintuples the unsubscriptions."""
    metrics = {
        "margin": {},
        "unsubscribed": _METRICS["unsubscribed"],
        "margin_by_purchase": {"ratio": ["margin", "reward"]},
    }
    rng, holdout = np.random.default_rng(seed), {"share": 0.3, "arm": "none"}
    bandit = Bandit(
        ["none", "coupon"], "logistic", seed=rng, refit_growth=0.3, holdout=holdout, metrics=metrics
    )
    for buys, leaves in rng.random((12_000, 2)).tolist():
        decision = bandit.decide({})
        rate, margin, risk = (0.3, 5.7, 0.025) if decision.arm == "coupon" else (0.15, 20, 0.005)
        outcomes = {"margin": margin * (buys < rate), "unsubscribed": leaves < risk}
        bandit.feedback(decision, buys < rate, metrics=outcomes)
    return dict(bandit.scorecard()["metrics"])
