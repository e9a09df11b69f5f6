"""Simulated people who come back, each with a rate of their own, shown "old" or "new" by a `Bandit`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmcp_bandit import Bandit
from gmcp_bandit.kernel import Floats

ARMS = ("old", "new")
LOOKS = 50


class Crowd(NamedTuple):
    units: int = 1_000
    visits: int = 3_000
    # How often each comes, from its rank.
    frequency: Callable[[Floats], Floats] = np.ones_like
    # The mean of their rates of clicks, and the correlation of one person's clicks.
    rate: float = 0.2
    correlation: float = 0.3
    gain: float = 0.0
    # The holdout's share in equal parts of the run.
    shares: tuple[float, ...] = (0.2,)
    # The share of the requests that carry their unit.
    named: float = 1.0
    # From their rates, how many times as often they come once they last got "new".
    pull: Callable[[Floats], Floats] | None = None
    rising: bool = False


def _zipf(ranks: Floats) -> Floats:
    return 1 / ranks


_OWN = Crowd()
IDENTICAL = {
    "each has a rate of its own": _OWN,
    "100 units with 30 visits each": _OWN._replace(units=100),
    "ten units make 40% of the visits": _OWN._replace(frequency=_zipf),
    "a changing share, and a rising rate": _OWN._replace(shares=(0.9, 0.5, 0.05, 0.3, 0.2), rising=True),
    "half of the requests carry a unit": _OWN._replace(named=0.5),
    "one arm triples the visits": _OWN._replace(pull=lambda rates: 3 + 0 * rates),
    "one arm drives off those who seldom click": _OWN._replace(
        pull=lambda rates: np.where(rates < 0.2, 0.1, 1.0)
    ),
}
_RISE = Crowd(5_000, 15_000, rate=0.11, gain=0.1, shares=(0.1,))
WITH_A_GAIN = {
    "21% against 11%, a holdout of a tenth": _RISE,
    "the same, and ten units make a third of the visits": _RISE._replace(frequency=_zipf),
}


def set_share(bandit: Bandit, share: float) -> None:
    """Only the service has a public way to change an option."""
    bandit._spec = bandit._spec.changed({"holdout": {"share": share, "arm": "old"}})
    bandit._renew_policy()


def looks(crowd: Crowd, seed: int) -> Iterator[Bandit]:
    """The bandit after each equal part of the visits. Their rewards come together, as under a window."""
    rng, size = np.random.default_rng(seed), 1 / crowd.correlation - 1
    rates = rng.beta(size * crowd.rate, size * (1 - crowd.rate), crowd.units)
    usual = crowd.frequency(np.arange(1.0, crowd.units + 1))
    now, pulled = usual.copy(), usual * (crowd.pull(rates) if crowd.pull else 1)
    bandit = Bandit(ARMS, "logistic", seed=rng, refit_growth=1e9 if crowd.pull else 0.3)
    if crowd.pull:
        # A wrong model that is never refitted, so that the two sides do get different arms.
        for k in range(2_000):
            bandit.observe({}, ARMS[k % 2], rng.random() < (0.2, 0.35)[k % 2])
        bandit.refit()
    for look in range(LOOKS):
        if look * len(crowd.shares) % LOOKS == 0:
            set_share(bandit, crowd.shares[look * len(crowd.shares) // LOOKS])
        people = rng.choice(crowd.units, crowd.visits // LOOKS, p=now / now.sum()).tolist()
        decisions = [bandit.decide({}, unit=i if rng.random() < crowd.named else None) for i in people]
        for i, decision in zip(people, decisions, strict=True):
            is_new, rate = decision.arm == "new", rates[i] * ((1 + look / LOOKS) / 2 if crowd.rising else 1)
            rate += is_new * crowd.gain * (1 - rate) / (1 - crowd.rate)
            bandit.feedback(decision, rng.random() < rate)
            now[i] = pulled[i] if is_new else usual[i]
        yield bandit


def first_verdict(name: str, seed: int) -> str:
    verdicts = (bandit.lift()["verdict"] for bandit in looks((IDENTICAL | WITH_A_GAIN)[name], seed))
    return next((verdict for verdict in verdicts if verdict != "unproven"), "unproven")
