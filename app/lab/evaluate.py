"""Compares policies on a log file."""

from collections import Counter
from collections.abc import Iterator, Sequence

from app.lab.logs import Log
from app.lab.reading.common import find_name
from gmcp_bandit.data.features import Covariates
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import ALWAYS, Comparison, LoggedChoice, Trial


class Evaluation(Comparison):
    reward_model: str
    notes: list[str]
    warnings: list[str]


def evaluate_log(log: Log, policies: Sequence[str] = (), seed: int = 0) -> Evaluation:
    """Estimate the named policies, or all. A random-mode record without a probability was an even draw."""
    names = list(dict.fromkeys(_policy_name(policy, log) for policy in policies))
    names = names or [*offpolicy.fixed_policies(log.arms), "gmcp"]
    counts = Counter[str]()
    covariates: list[Covariates] | None = [] if "gmcp" in names else None
    trial = Trial.of(list(log.arms), _samples(log, counts, covariates))
    notes = [*log.notes, *(f"{what}: {count:,}" for what, count in counts.items())]

    policy = model = None
    if covariates is not None:
        # The solver is slow to import, and fixed policies do without it.
        from gmcp_bandit.evaluation.crossfit import cross_fit

        policy, model = cross_fit(trial, covariates, log.family, seed)
    estimates = {name: offpolicy.compare(trial, name, policy, model) for name in names}
    warnings = [*log.warnings]
    warnings += [f"policy {quoted(name)}: {e.warning}" for name, e in estimates.items() if e.warning]
    reward_model = "arm means" if model is None else f"gmcp, {log.family}"
    return Evaluation(
        samples=len(trial.chosen),
        policies=estimates,
        reward_model=reward_model,
        notes=notes,
        warnings=warnings,
    )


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


def _samples(log: Log, counts: Counter[str], covariates: list[Covariates] | None) -> Iterator[LoggedChoice]:
    """The usable records, counting the others and collecting covariates on the way if asked."""
    assumed = f"rows without a probability, assumed evenly randomised among the arms ({len(log.arms)})"
    for _, record in log.records():
        if record.reward is None:
            counts["rows left out for having no reward"] += 1
        elif record.override_arm is not None:
            counts["rows left out because a person overrode the arm"] += 1
        elif record.probability is None and record.mode != "random":
            counts["rows left out because their arm was chosen with an unknown probability"] += 1
        else:
            if record.probability is None:
                counts[assumed] += 1
            if covariates is not None:
                covariates.append(record.covariates)
            probability = record.probability or 1 / len(record.eligible_arms or log.arms)
            yield LoggedChoice(record.arm, record.reward, probability, record.eligible_arms)
