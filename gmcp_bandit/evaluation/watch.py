"""The running totals that a goal and guardrails are steered by. Their names are stored."""

from collections.abc import Sequence

from gmcp_bandit.evaluation.sums import ONE, Sums, fixed, times
from gmcp_bandit.guardrails import Guardrail
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.goal import Foreseen
from gmcp_bandit.prices import Record, Tally


def made(guardrails: Sequence[Guardrail], foreseen: Foreseen, mode: str) -> dict[str, float]:
    """What a decision adds when it is shown."""
    amounts: dict[str, float] = {}
    for guardrail in guardrails if mode != "holdout" else ():
        if (key := guardrail.key) in foreseen.guardrails:
            amounts[f"{key}:made"] = 1
            if own := foreseen.metrics.get(guardrail.metric):
                amounts |= {f"{key}:made_foreseen": 1, f"{key}:made_expected": own[0]}
    return amounts


def settled(
    guardrails: Sequence[Guardrail], foreseen: Foreseen, mode: str, metric: str, value: float
) -> dict[str, int]:
    """What a decision adds once that metric's `value` is final. The reward comes times its arm's value."""
    own, y, amounts = foreseen.metrics.get(metric), fixed(value), dict[str, int]()
    for guardrail in guardrails:
        if guardrail.metric != metric or (key := guardrail.key) not in foreseen.guardrails:
            continue
        sums = (
            {"held": ONE, "held_total": y}
            if mode == "holdout"
            else {"heard": ONE, "total": y, "squares": times(y, y)}
        )
        if own and mode != "holdout":
            sums |= {"heard_foreseen": ONE, "heard_expected": fixed(own[0]), "total_foreseen": y}
        amounts |= {f"{key}:{name}": amount for name, amount in sums.items()}
    if metric != REWARD_NAME and (reward := foreseen.metrics.get(REWARD_NAME)):
        sums = {"count": ONE, "total": y, "rewards": fixed(reward[1])}
        if own:
            sums |= {"products": fixed((value - own[1]) * own[2]), "departures": fixed(own[2] ** 2)}
        amounts |= {f"{metric}/{name}": amount for name, amount in sums.items()}
    return amounts


def tally(totals: Sums, key: str) -> Tally:
    return Tally(*(totals[f"{key}:{name}"] / ONE for name in Tally.__struct_fields__))


def record(totals: Sums, metric: str) -> Record:
    return Record(*(totals[f"{metric}/{name}"] / ONE for name in Record.__struct_fields__))
