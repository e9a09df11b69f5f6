"""The rewards of one decision: which are retries, how several combine, and corrections."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gmcp_bandit.errors import ConflictError, InvalidInputError, quoted
from gmcp_bandit.limits import MAX_REWARDS_PER_DECISION
from gmcp_bandit.metric import Aggregation, check_reward
from gmcp_bandit.options import Spec


class RewardEvent(NamedTuple):
    reward: float
    reward_id: str | None = None
    correction: bool = False
    # The decision's reward before this came.
    previous: float | None = None


@dataclass
class Outcome:
    """What a `Bandit`'s decision has earned so far, and the number of its sample: 0 if that was surplus."""

    arm: str = ""
    reward: float | None = None
    number: int = 0
    events: list[RewardEvent] = field(default_factory=list)


class Earned(NamedTuple):
    """What a decision has so far: the reward that was sent and stands, if any, and how it came about."""

    reward: float | None
    events: Sequence[RewardEvent]
    for_same_arm: bool = True


def joined(spec: Spec, aggregation: Aggregation, earned: Earned, new: RewardEvent) -> float | None:
    """The decision's reward once `new` has come; None if that is a retry, which changes nothing."""
    current, earlier, for_same_arm = earned
    if current is not None and for_same_arm and _is_retry(new, current, earlier, aggregation != "once"):
        return None
    return _combined(spec, aggregation if for_same_arm else "once", new, current, len(earlier))


def _is_retry(new: RewardEvent, current: float, earlier: Sequence[RewardEvent], several: bool) -> bool:
    """Without an id, an equal reward is the same reward."""
    for event in earlier:
        if new.reward_id is not None and event.reward_id == new.reward_id:
            if event.correction == new.correction and event.reward != new.reward:
                raise ConflictError(
                    "reward_conflict",
                    f"reward_id: {quoted(new.reward_id)} came with another reward; "
                    'send a new id, or replace the reward with "correct": true',
                )
            if event.correction == new.correction:
                return True
    if new.correction:
        return new.reward == current
    sent = [event for event in earlier if not event.correction]
    if several and sent:
        return new.reward_id is None and any(e.reward_id is None and e.reward == new.reward for e in sent)
    if sent:
        return new.reward == sent[0].reward and None in (new.reward_id, sent[0].reward_id)
    return new.reward == (earlier[0].previous if earlier else current)


def _combined(
    spec: Spec, aggregation: Aggregation, new: RewardEvent, current: float | None, count: int
) -> float:
    if count >= MAX_REWARDS_PER_DECISION:
        raise InvalidInputError(
            "too_many_rewards",
            f"reward: a decision takes {MAX_REWARDS_PER_DECISION:,} at most; send their total",
        )
    if current is None or new.correction or aggregation == "last":
        return new.reward
    if aggregation == "once":
        raise ConflictError(
            "reward_conflict",
            "reward: this decision already has other feedback, which stands; send one reward per decision, "
            'replace it with "correct": true, or set reward_aggregation',
        )
    total = current + new.reward if aggregation == "sum" else max(current, new.reward)
    return check_reward(spec.family, total, "reward, added to the earlier ones")
