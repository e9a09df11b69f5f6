"""Why the lift has no interval, and what to do. No advice names an option that is already set so."""

import re
from typing import NamedTuple

from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.metric import Metric
from gmcp_bandit.policy.baseline import Against


class Reason(NamedTuple):
    text: str
    waiting_helps: bool = True

    def as_fields(self) -> dict[str, object]:
        return {"reason": self.text, "waiting_helps": self.waiting_helps}


STILL_MISSING = Reason(
    "the rewards that are still missing could explain the difference so far; wait for more"
)
ONLY_IMMEDIATE = (
    "units come back, and against random draws only each decision's own reward is compared, so an arm that "
    "takes from later rewards looks better than it is; set a holdout, which keeps each unit on one side"
)

NO_DENOMINATOR = Reason(
    "on one side, the ratio's denominator cannot be told from 0 yet; wait, and check that it is being sent"
)
CONSTANT_RATIO = Reason(
    "the ratio is the same in every decision so far; wait, and check that both parts are sent"
)
CONSTANT_GOAL = Reason(
    "the goal is the same in every decision so far; wait, and check that its parts are sent"
)

_OF_A_METRIC = {
    "a default_reward": "this metric's default",
    "reward_window_seconds with a default_reward": "this metric's window_seconds and default",
    "reward": "value",
}


def of_a_metric(text: str) -> str:
    """One of these texts, in the terms of a further metric."""
    return re.sub("|".join(_OF_A_METRIC), lambda found: _OF_A_METRIC[found[0]], text)


def of_a_part(part: str, reason: Reason) -> Reason:
    return reason._replace(text=f"in the {part}, {reason.text}")


def default_advice(metric: Metric) -> str:
    """For a metric without a default."""
    return (
        "set a default_reward" if metric.window_seconds else "set reward_window_seconds with a default_reward"
    )


def nothing_compared(assignment: Assignment) -> Reason | None:
    """If new decisions add nothing to the comparison."""
    if assignment.has_ended:
        return Reason("the comparison ended with too few outcomes on one side", False)
    if assignment.holdout is None:
        text = 'no traffic is kept to compare with; set a holdout, such as {"share": 0.1}, or min_exploration'
        return None if assignment.min_exploration else Reason(text, False)
    if assignment.holdout.share == 1:
        text = "in shadow mode the bandit's choices earn nothing to compare; lower holdout.share below 1"
        return Reason(text, False)
    return (
        None
        if assignment.holdout.share
        else Reason("the holdout gets no traffic; raise holdout.share above 0", False)
    )


def too_few(assignment: Assignment, counted: str, is_anew: bool) -> Reason:
    if assignment.holdout is None:
        more = ", or raise min_exploration" * (assignment.min_exploration < 1)
        return nothing_compared(assignment) or Reason(f"too few random draws have a reward yet; wait{more}")
    side, way = ("in", "raise") if assignment.holdout.share <= 0.5 else ("in or outside", "lower")
    text, helps = nothing_compared(assignment) or Reason(
        f"too few {counted} {side} the holdout have a reward yet; wait, or {way} holdout.share"
    )
    return Reason("the old rule has changed, so the comparison began anew; " * is_anew + text, helps)


def all_the_same(metric: Metric) -> Reason:
    if metric.default is None:
        return Reason(f"every reward so far is the same; if failures go unreported, {default_advice(metric)}")
    return Reason("every reward so far is the same; wait, and check that rewards are being sent")


def only_some(metric: Metric, valued: int, decisions: int) -> Reason:
    blank = f"{metric.default or 0:g}"
    return Reason(
        f"only {valued:,} of {decisions:,} decisions have a value, and hardly any is {blank}; "
        f"a Bandit applies no default, so send {blank} where nothing happened"
    )


def returning(assignment: Assignment, is_proven: bool) -> Reason:
    """`is_proven` if one side does return more, and the reward per unit points the other way."""
    option = "raise sticky_seconds" if assignment.sticky_seconds else "set sticky_seconds"
    comes, wait = ("come", "") if is_proven else ("may come", "wait for more, or ")
    return Reason(
        f"one side's units {comes} back more often, and who comes back could explain the difference "
        f"per decision; {wait}{option} so that each unit has one decision",
        not is_proven,
    )


def unbalanced(metric: Metric, against: Against, missing: float) -> Reason:
    sides = ["the bandit's choices", "the old rule's choices" if against == "holdout" else "the random draws"]
    lacking, other = sides if missing > 0 else sides[::-1]
    more = f", and {default_advice(metric)}" * (metric.default is None)
    return Reason(
        f"the two sides cannot be compared, since {lacking} lack a reward more often than {other}; see that "
        f"every arm is shown and reported alike{more}",
        False,
    )
