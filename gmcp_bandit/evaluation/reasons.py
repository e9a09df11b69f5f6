"""Why the lift has no interval, and what to do. No advice names an option that is already set so."""

from typing import NamedTuple

from gmcp_bandit.options import Spec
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


def default_advice(spec: Spec) -> str:
    """For an experiment without a default reward."""
    return (
        "set a default_reward"
        if spec.reward_window_seconds
        else "set reward_window_seconds with a default_reward"
    )


def nothing_compared(spec: Spec) -> Reason | None:
    """If new decisions add nothing to the comparison."""
    if spec.holdout is None:
        text = 'no traffic is kept to compare with; set a holdout, such as {"share": 0.1}, or min_exploration'
        return None if spec.min_exploration else Reason(text, False)
    if spec.holdout.share == 1:
        text = "in shadow mode the bandit's choices earn nothing to compare; lower holdout.share below 1"
        return Reason(text, False)
    return (
        None
        if spec.holdout.share
        else Reason("the holdout gets no traffic; raise holdout.share above 0", False)
    )


def too_few(spec: Spec, counted: str, is_anew: bool) -> Reason:
    if spec.holdout is None:
        more = ", or raise min_exploration" * (spec.min_exploration < 1)
        return nothing_compared(spec) or Reason(f"too few random draws have a reward yet; wait{more}")
    side, way = ("in", "raise") if spec.holdout.share <= 0.5 else ("in or outside", "lower")
    text, helps = nothing_compared(spec) or Reason(
        f"too few {counted} {side} the holdout have a reward yet; wait, or {way} holdout.share"
    )
    return Reason("the old rule has changed, so the comparison began anew; " * is_anew + text, helps)


def all_the_same(spec: Spec) -> Reason:
    if spec.default_reward is None:
        return Reason(f"every reward so far is the same; if failures go unreported, {default_advice(spec)}")
    return Reason("every reward so far is the same; wait, and check that rewards are being sent")


def returning(spec: Spec, is_proven: bool) -> Reason:
    """`is_proven` if one side does return more, and the reward per unit points the other way."""
    option = "raise sticky_seconds" if spec.sticky_seconds else "set sticky_seconds"
    comes, wait = ("come", "") if is_proven else ("may come", "wait for more, or ")
    return Reason(
        f"one side's units {comes} back more often, and who comes back could explain the difference "
        f"per decision; {wait}{option} so that each unit has one decision",
        not is_proven,
    )


def unbalanced(spec: Spec, against: Against, missing: float) -> Reason:
    sides = ["the bandit's choices", "the old rule's choices" if against == "holdout" else "the random draws"]
    lacking, other = sides if missing > 0 else sides[::-1]
    more = f", and {default_advice(spec)}" * (spec.default_reward is None)
    return Reason(
        f"the two sides cannot be compared, since {lacking} lack a reward more often than {other}; see that "
        f"every arm is shown and reported alike{more}",
        False,
    )
