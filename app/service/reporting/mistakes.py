"""States of an experiment that can only be mistakes, each with its cure."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice

from sqlalchemy import Connection

from app.service.counts import MODES, WARNED
from app.service.reporting import covariates, integration, supply
from app.service.reporting.allocation import Allocation
from app.service.reporting.totals import Totals, sums_since
from app.service.reports import Mistake
from app.store.log import vocabulary
from app.store.setup import changes
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, warnings
from gmcp_bandit.data.vocabulary import MISSPELT, Vocabulary, warning
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.reasons import default_advice

CODES = (
    "no_feedback",
    "only_positive_rewards",
    "mostly_late",
    "links_ended",
    "holdout_arm_paused",
    "unbalanced_sides",
    "contested_rewards",
    "share_unmet",
    "arms_running_out",
    "no_running_arm",
    "rewards_stopped",
    "mostly_unmatched",
    "mostly_refused",
    "covariate_changed",
    "covariate_missing",
)
_ENOUGH_DECISIONS, _ENOUGH_REWARDS = 200, 10
RECENT_SECONDS, _MOST_LISTED = 86_400, 20
# A reward that has taken this many times the usual wait is not coming.
_HOPELESS_WAITS = 10


def awaiting_reward(sums: Mapping[str, float]) -> int:
    answered = sums["recorded"] + sums["defaulted"] + sums["answered_by_correction"]
    answered -= sums["observations"] + sums["imported_rewards"] + sums["further_rewards"]
    return int(_decisions(sums) - answered - sums["erased_unanswered"])


def mistakes(
    connection: Connection, totals: Totals, lift: LiftReport, allocation: Allocation, now: float
) -> list[Mistake]:
    experiment, sums = totals.experiment, totals.sums
    spec, decisions = experiment.spec, _decisions(sums)
    found = [
        *supply.mistakes(connection, totals, allocation, now),
        *integration.mistakes(connection, totals, now),
    ]
    found += islice(allocation.mistakes(), _MOST_LISTED)
    if spec.holdout and spec.holdout.share and spec.holdout.arm in allocation.availability.lapsed:
        message = (
            f"the holdout's arm {quoted(spec.holdout.arm)} is outside its dates or used up, so the holdout "
            "gets arms at random, and nothing is compared; extend the arm, or name another holdout.arm"
        )
        found.append(Mistake(code="holdout_arm_paused", message=message))
    if spec.holdout and spec.holdout.share and spec.holdout.arm != spec.holdout_arm:
        message = (
            f"the holdout's arm {quoted(spec.holdout.arm)} is paused, so the holdout gets arms at random "
            "and not the old rule; resume it, or name another holdout.arm"
        )
        found.append(Mistake(code="holdout_arm_paused", message=message))
    if lift.unbalanced and lift.reason:
        found.append(Mistake(code="unbalanced_sides", message=lift.reason))
    if (
        decisions >= _ENOUGH_DECISIONS
        and not sums["recorded"] - sums["observations"] + sums["late"] + sums["corrected"]
    ):
        window = spec.reward_window_seconds
        due = (
            sums["defaulted"]
            if spec.reward.settling_seconds
            else _decided_before(connection, experiment, now - window)
            if window
            else decisions
        )
        if due >= _ENOUGH_DECISIONS:
            cure = "raise" if window else "say how long with"
            message = (
                f"none of {decisions:,.0f} decisions has had any feedback; post each reward to /feedback "
                f"with its decision_id, or, if rewards take long, {cure} reward_window_seconds"
            )
            found.append(Mistake(code="no_feedback", message=message))
    if spec.default_reward is None and _hears_only_successes(connection, totals, now):
        message = (
            f"only {sums['rewards']:,.0f} of {decisions:,.0f} decisions "
            "have a reward and none is 0, so no arm is "
            f"ever seen to fail; {default_advice(spec.reward)} of 0, or post the zeros too"
        )
        found.append(Mistake(code="only_positive_rewards", message=message))
    if spec.reward_window_seconds and sums["late"] + sums["overdue"] >= _ENOUGH_REWARDS:
        recent = sums_since(connection, experiment.id, sums, _window_set_at(connection, experiment, now))
        late = recent["late"] + recent["overdue"]
        sent = recent["late"] + recent["recorded"] - recent["observations"]
        if late >= _ENOUGH_REWARDS and 2 * late > sent:
            message = (
                f"{late:,.0f} of the last {sent:,.0f} rewards came after the window of "
                f"{spec.reward_window_seconds:g} s; raise reward_window_seconds, or send them sooner"
            )
            found.append(Mistake(code="mostly_late", message=message))
    stands_to_the_end = (spec.sticky_seconds or 0) >= (spec.reward_window_seconds or math.inf)
    if spec.reward_links and stands_to_the_end and sums["late"] >= _ENOUGH_REWARDS:
        message = (
            f"{sums['late']:,.0f} rewards came too late, and a unit that returns near the end of "
            "sticky_seconds gets links that end at once; raise reward_window_seconds above sticky_seconds"
        )
        found.append(Mistake(code="links_ended", message=message))
    if sums["contested"] >= _ENOUGH_REWARDS:
        recent = sums_since(connection, experiment.id, sums, now - RECENT_SECONDS)
        if recent["contested"] >= max(_ENOUGH_REWARDS, recent["by_unit"] / 10):
            cure = (
                "offer a unit the same arms"
                if stands_to_the_end
                else "set sticky_seconds to reward_window_seconds or more"
            )
            message = (
                f"{recent['contested']:,.0f} of the last {recent['by_unit']:,.0f} rewards by unit went to "
                "the last of several arms that the unit had seen, which favours an arm that ends a visit; "
                f"{cure}, or send rewards by decision_id"
            )
            found.append(Mistake(code="contested_rewards", message=message))
    return [*found, *_about_covariates(connection, totals, now)] if covariate_warnings(sums) else found


def covariate_warnings(sums: Mapping[str, float]) -> dict[str, int]:
    """By code."""
    return {name.removeprefix(WARNED): round(n) for name, n in sums.items() if name.startswith(WARNED)}


def _about_covariates(connection: Connection, totals: Totals, now: float) -> Iterator[Mistake]:
    experiment = totals.experiment
    types = experiment.spec.covariate_types
    recent = warnings.commonest(connection, experiment.id, now - RECENT_SECONDS, _MOST_LISTED)
    known = Vocabulary(types, vocabulary.known(connection, experiment.id) if recent else ())
    for code, name, count in recent:
        if not all(
            covariates.may_be_named(each, experiment, totals.sums) for each in (name, known.spelling(name))
        ):
            continue
        # The spelling that it departed from may have been erased.
        if name not in types and (code != MISSPELT or known.spelling(name) != name):
            message = warning(code, name, known.spelling(name)).message
            yield Mistake(code=code, message=message, covariate=name, requests=count)


def _hears_only_successes(connection: Connection, totals: Totals, now: float) -> bool:
    """Outcomes that are merely slow differ among themselves, and the old decisions have them."""
    experiment, sums = totals.experiment, totals.sums
    n, decisions = sums["rewards"], _decisions(sums)
    if n < _ENOUGH_REWARDS or sums["zero_rewards"] or 2 * n > decisions or decisions < _ENOUGH_DECISIONS / 2:
        return False
    values_differ = len({arm.value for arm in experiment.spec.arms}) > 1
    if experiment.spec.family == "logistic" and (values_differ or sums["reward"] >= n):
        return True
    if totals.overall.deviations(n) * n <= (1e-12 * sums["reward"]) ** 2:
        return True
    hopeless = now - _HOPELESS_WAITS * sums["waited_seconds"] / n
    return sums["waited_seconds"] > 0 and 2 * n < _decided_before(connection, experiment, hopeless)


def _window_set_at(connection: Connection, experiment: Experiment, now: float) -> float:
    """But no earlier than a day ago."""
    for change in changes.newest(connection, experiment.id, now - RECENT_SECONDS, 1_000):
        if any(what == "reward_window_seconds" for what, *_ in change.edits):
            return change.time + 2
    return now - RECENT_SECONDS


def _decided_before(connection: Connection, experiment: Experiment, time: float) -> float:
    point = history_points.before(connection, experiment.id, time)
    return _decisions(point.totals["sums"]) if point else 0.0


def _decisions(sums: Mapping[str, float]) -> float:
    return sum(sums.get(mode, 0.0) for mode in MODES)
