"""Compares policies on a log file."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from app.bandit import offpolicy
from app.bandit.features import Covariates
from app.bandit.offpolicy import Estimate, Lift, PerArm, Sample, Trial
from app.errors import InvalidInputError, quoted
from app.lab.logs import Log
from app.lab.reading.common import find_name

_ALWAYS = "always:"


@dataclass(frozen=True)
class Evaluation:
    samples: int
    policies: Mapping[str, Estimate]
    lifts: Mapping[str, Lift | None]
    reward_model: str
    notes: Sequence[str]
    warnings: Sequence[str]

    def as_json(self) -> dict[str, Any]:
        policies = {name: offpolicy.as_json(e, self.lifts[name]) for name, e in self.policies.items()}
        return {
            "policies": policies,
            "samples": self.samples,
            "reward_model": self.reward_model,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }


def evaluate_log(log: Log, policies: Sequence[str] = (), seed: int = 0) -> Evaluation:
    """Estimate the named policies, or all. A random-mode record without a probability was an even draw."""
    names = list(dict.fromkeys(_policy_name(policy, log) for policy in policies))
    names = names or ["logged", "uniform", *(_ALWAYS + arm for arm in log.arms), "gmcp"]
    counts = Counter[str]()
    covariates: list[Covariates] | None = [] if "gmcp" in names else None
    trial = Trial.of(list(log.arms), _samples(log, counts, covariates))
    notes = [*log.notes, *(f"{what}: {count:,}" for what, count in counts.items())]

    uniform = offpolicy.uniform(trial)
    targets: dict[str, PerArm | None] = {"logged": None, "uniform": uniform}
    model = None
    if covariates is not None:
        # The solver is slow to import, and fixed policies do without it.
        from app.bandit.crossfit import cross_fit

        fitted = cross_fit(trial, covariates, log.family, seed)
        targets["gmcp"], model = fitted.policy, fitted.model

    estimates, lifts = {}, {}
    for name in names:
        policy = targets[name] if name in targets else offpolicy.always(trial, name.removeprefix(_ALWAYS))
        estimates[name] = offpolicy.estimate(trial, policy, model)
        lifts[name] = None if name == "uniform" else offpolicy.lift(trial, policy, uniform)
    warnings = [*log.warnings]
    warnings += [f"policy {quoted(name)}: {e.warning}" for name, e in estimates.items() if e.warning]
    reward_model = "arm means" if model is None else f"gmcp, {log.family}"
    return Evaluation(len(trial.chosen), estimates, lifts, reward_model, notes, warnings)


def _policy_name(policy: str, log: Log) -> str:
    kind, colon, arm = policy.partition(":")
    kind = kind.strip().lower()
    if kind == "always" and colon:
        return _ALWAYS + (arm if arm in log.arms else find_name(arm, list(log.arms), "arm"))
    if kind in ("uniform", "logged", "gmcp") and not colon:
        return kind
    raise InvalidInputError(
        "unknown_policy", f"--policy: {quoted(policy)} is unknown; give uniform, logged, gmcp or always:ARM"
    )


def _samples(log: Log, counts: Counter[str], covariates: list[Covariates] | None) -> Iterator[Sample]:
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
            yield Sample(record.arm, record.reward, probability, record.eligible_arms)
