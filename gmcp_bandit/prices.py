"""The guardrails' prices, and what is remembered in order to set the next ones. All of it is stored."""

from msgspec import Struct


class Tally(Struct, frozen=True):
    """Sums over the bandit's decisions for a guardrail's users."""

    # Those that were shown; those of them of which something was expected; and the sum of that.
    made: float = 0.0
    made_foreseen: float = 0.0
    made_expected: float = 0.0
    # The same of those whose value is final.
    heard: float = 0.0
    heard_foreseen: float = 0.0
    heard_expected: float = 0.0
    # Their values: of all, of the foreseen ones, and squared.
    total: float = 0.0
    total_foreseen: float = 0.0
    squares: float = 0.0
    # How many of the holdout's decisions for those users have a final value, and its sum.
    held: float = 0.0
    held_total: float = 0.0


class Record(Struct, frozen=True):
    """Sums over the decisions that have a final value of a further metric: how well that was foreseen."""

    # Those whose reward was foreseen; their values; and their expected rewards, before the arms' values.
    count: float = 0.0
    total: float = 0.0
    rewards: float = 0.0
    # Of those whose value was foreseen too, with y the value, c what was carried and d the own model's
    # departure: Σ (y − c)·d and Σ d².
    products: float = 0.0
    departures: float = 0.0


class Price(Struct, frozen=True):
    """One limit's. All but the tally is times its sign, so that more is always worse."""

    # The goal that one more unit of the limit would bring.
    price: float = 0.0
    softness: float = 0.0
    # By the models, no choice of arms keeps the limit.
    is_out_of_reach: bool = False
    # The mean that the models expect at this price.
    planned: float | None = None
    # By how much what was expected of the arms that were given exceeds that; and by how much real values
    # exceed what was expected. Each is a fading sum, and the number of decisions in it.
    unplanned: tuple[float, float] = (0.0, 0.0)
    unexpected: tuple[float, float] = (0.0, 0.0)
    # The slack that has lapsed unspent, less the debt that was written off.
    lapsed: float = 0.0
    seen: Tally = Tally()


class Trust(Struct, frozen=True):
    """In a further metric's own model."""

    share: float = 0.5
    # The recent part of its record, and the whole of that when it was last looked at.
    recent: Record = Record()
    seen: Record = Record()


class Prices(Struct, frozen=True):
    # By `Limit.key`, and by metric.
    limits: dict[str, Price] = {}
    trusts: dict[str, Trust] = {}
