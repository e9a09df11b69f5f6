"""Compares policies on a log file."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from app.lab.logs import Log
from app.lab.logs.report import direction
from app.lab.reading.common import find_name
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import ALWAYS, Comparison
from gmcp_bandit.evaluation.trial import LoggedChoice, Situation, Trial
from gmcp_bandit.limits import MAX_ARMS, MAX_TYPED_COVARIATES
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

_OPEN = "rows left out because their reward window was still open"
_NO_VARIANCE = (
    "there is no interval, since totals of amounts hold no variance of the single rewards; "
    "give a row for each decision"
)


class Evaluation(Comparison):
    reward_model: str
    lower_is_better: bool
    notes: list[str]
    warnings: list[str]


def evaluate_log(log: Log, policies: Sequence[str] = (), seed: int = 0) -> Evaluation:
    """Estimate the named policies, or all. A random-mode record without a probability was an even draw."""
    names = list(dict.fromkeys(_policy_name(policy, log) for policy in policies))
    counts, fits = Counter[str](), not names or "gmcp" in names
    situations: list[Situation] | None = [] if fits else None
    trial = Trial.of(list(log.arms), _samples(log, counts, situations))
    names = names or [*offpolicy.fixed_policies(trial), "gmcp"]
    notes = [*log.notes, *(f"{what}: {count:,}" for what, count in counts.items())]

    if trial.has_repeats:
        notes.append(
            f"the intervals take the {trial.units.max() + 1:,} units as independent, and not the rows"
        )

    policy = model = None
    if situations is not None:
        # The solver is slow to import, and fixed policies do without it.
        from gmcp_bandit.evaluation.crossfit import cross_fit

        policy, model = cross_fit(trial, situations, _spec(log, trial), seed)
    best = offpolicy.best_arm(trial, bool(log.options.get("lower_is_better")))
    estimates = {name: offpolicy.compare(trial, name, policy, model, best) for name in names}
    warnings = [*log.warnings]
    if log.layout.has_averages:
        estimates = {name: estimate.without_intervals(_NO_VARIANCE) for name, estimate in estimates.items()}
        warnings.append(_NO_VARIANCE)
    else:
        warnings += [f"policy {quoted(name)}: {e.warning}" for name, e in estimates.items() if e.warning]
    reward_model = "arm means" if model is None else f"gmcp, {log.family}"
    return Evaluation(
        samples=len(trial.chosen),
        policies=estimates,
        best_arm=best,
        reward_model=reward_model,
        lower_is_better=bool(log.options.get("lower_is_better")),
        notes=[*notes, direction(log.options)],
        warnings=warnings,
    )


def _spec(log: Log, trial: Trial) -> Spec:
    """As the experiment that an import would make, but with every arm running, and at the value 1."""
    is_open = bool(log.options.get("open_arms")) or len(trial.arms) > MAX_ARMS
    options = {
        "arms": [] if is_open else list(trial.arms),
        "open_arms": is_open,
        "family": log.family,
        "lower_is_better": log.options.get("lower_is_better", False),
        "covariate_types": dict(list(log.layout.types.items())[:MAX_TYPED_COVARIATES]),
    }
    return parse(Spec, options)


def _policy_name(policy: str, log: Log) -> str:
    kind, colon, arm = policy.partition(":")
    kind = kind.strip().lower()
    if kind == "always" and colon:
        return ALWAYS + (arm if arm in log.arms else find_name(arm, list(log.arms), "arm"))
    if kind in ("uniform", "logged", "gmcp") and not colon:
        return kind
    raise InvalidInputError(
        "unknown_policy", f"--policy: {quoted(policy)} is unknown; give uniform, logged, gmcp or always:ARM"
    )


def _samples(log: Log, counts: Counter[str], situations: list[Situation] | None) -> Iterator[LoggedChoice]:
    """The usable records, counting the others and collecting what a fit needs on the way if asked."""
    assumed = f"rows without a probability, assumed evenly randomised among the arms ({len(log.arms)})"
    # An export has what was settled first. The format 1 has no other sign of an open window.
    has_windows, settled = log.options.get("default_reward") is not None, True
    seen, closing, used = set[int](), list[datetime](), False
    for _, record in log.records():
        settled = settled and not (has_windows and record.reward is None)
        if record.decision_id is not None and hash(record.decision_id) in seen:
            counts["rows left out because their id came before"] += 1
        elif record.window_closes or (not settled and record.reward is not None and record.arms is None):
            counts[_OPEN] += 1
            if record.window_closes:
                closing = [min([record.window_closes, *closing]), max([record.window_closes, *closing])]
        elif record.reward is None:
            counts["rows left out for having no reward"] += 1
        elif record.override_arm is not None:
            counts["rows left out because a person overrode the arm"] += 1
        elif record.probability is None and record.mode != "random":
            counts["rows left out because their arm was chosen with an unknown probability"] += 1
        else:
            used = True
            if record.decision_id is not None:
                seen.add(hash(record.decision_id))
            if record.probability is None:
                counts[assumed] += 1
            if situations is not None:
                features = {arm.name: arm.features for arm in record.arms or () if arm.features}
                situations.append(Situation(record.covariates, features, len(record.above or ())))
            offered = record.offered
            yield LoggedChoice(
                record.arm,
                record.reward,
                record.probability or 1 / len(offered or log.arms),
                offered,
                record.weight or 1.0,
                record.unit,
            )
    if counts[_OPEN] and not used:
        first, last = (f"{time:%Y-%m-%d %H:%M:%S %Z}".strip() for time in closing) if closing else ("", "")
        when = f", and close from {first} to {last}" * bool(closing)
        raise InvalidInputError(
            "no_samples",
            f"the reward windows of {counts[_OPEN]:,} decisions are still open{when}; export again then",
        )
