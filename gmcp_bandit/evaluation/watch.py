"""The running totals that a goal and guardrails are steered by. Their names are stored."""

from collections.abc import Sequence
from typing import NamedTuple

from gmcp_bandit.evaluation.sums import ONE, Sums, fixed, times
from gmcp_bandit.guardrails import Guardrail
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.goal import Foreseen
from gmcp_bandit.prices import Record, Tally
from gmcp_bandit.units import cluster_of

# The sides that `periods.py` reads, each by period and by bucket.
BANDIT, HOLDOUT = "bandit", "holdout"


class Origin(NamedTuple):
    """Of a decision. It must be the same when that is made, and whenever a value of it is settled."""

    # A digest; and any text that only the slots of one request share.
    unit: str | None
    request: str
    # When it was made, as a number that rises with time. Each period adds up to 9 totals to a guardrail's.
    period: int


def made(guardrails: Sequence[Guardrail], foreseen: Foreseen, mode: str, origin: Origin) -> dict[str, float]:
    """What a decision adds when it is shown."""
    amounts: dict[str, float] = {}
    for guardrail in guardrails:
        if (key := guardrail.key) not in foreseen.guardrails:
            continue
        if side := _side(guardrail, mode):
            amounts[f"{side}:made@{origin.period}"] = 1
        if mode != "holdout":
            amounts[f"{key}:made"] = 1
            if own := foreseen.metrics.get(guardrail.metric):
                amounts |= {f"{key}:made_foreseen": 1, f"{key}:made_expected": own[0]}
    return amounts


def settled(
    guardrails: Sequence[Guardrail], foreseen: Foreseen, mode: str, metric: str, value: float, origin: Origin
) -> dict[str, int]:
    """What a decision adds once that metric's `value` is final. The reward comes times its arm's value."""
    own, y, amounts = foreseen.metrics.get(metric), fixed(value), dict[str, int]()
    for guardrail in guardrails:
        if guardrail.metric != metric or (key := guardrail.key) not in foreseen.guardrails:
            continue
        powers = {"heard": ONE, "total": y, "squares": times(y, y)}
        sums = {"held": ONE, "held_total": y} if mode == "holdout" else dict(powers)
        if own and mode != "holdout":
            sums |= {"heard_foreseen": ONE, "heard_expected": fixed(own[0]), "total_foreseen": y}
        amounts |= {f"{key}:{name}": amount for name, amount in sums.items()}
        if side := _side(guardrail, mode):
            amounts |= _watched(side, powers, origin)
    if metric != REWARD_NAME and (reward := foreseen.metrics.get(REWARD_NAME)):
        sums = {"count": ONE, "total": y, "rewards": fixed(reward[1])}
        if own:
            sums |= {"products": fixed((value - own[1]) * own[2]), "departures": fixed(own[2] ** 2)}
        amounts |= {f"{metric}/{name}": amount for name, amount in sums.items()}
    return amounts


def _side(guardrail: Guardrail, mode: str) -> str | None:
    if mode != "holdout":
        return f"{guardrail.key}:{BANDIT}"
    return f"{guardrail.key}:{HOLDOUT}" if guardrail.times else None


def _watched(side: str, powers: dict[str, int], origin: Origin) -> dict[str, int]:
    y, square, bucket = powers["total"], powers["squares"], cluster_of(origin.unit, origin.request)
    sums = {f"{name}@{origin.period}": amount for name, amount in powers.items()}
    sums |= {f"heard#{bucket}": ONE, f"total#{bucket}": y, "negative": ONE * (y < 0)}
    sums |= {"cubes": times(square, y), "fourths": times(square, square)}
    return {f"{side}:{name}": amount for name, amount in sums.items() if amount}


def tally(totals: Sums, key: str) -> Tally:
    return Tally(*(totals[f"{key}:{name}"] / ONE for name in Tally.__struct_fields__))


def record(totals: Sums, metric: str) -> Record:
    return Record(*(totals[f"{metric}/{name}"] / ONE for name in Record.__struct_fields__))
