"""Compares policies on a log file."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from app.lab.logs import Log, diagnostics
from app.lab.logs.report import direction
from app.lab.reading.common import find_name, listed
from app.lab.studies import about_ids, logged_values, row_of, setup_of, values_of
from gmcp_bandit.analysis.checks.review import review
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.study import MOST_VALUES, Row, Study, gather
from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import ALWAYS, Comparison
from gmcp_bandit.evaluation.trial import LoggedChoice, Situation, Trial
from gmcp_bandit.limits import MAX_ARMS, MAX_TYPED_COVARIATES
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

_EVEN = "rows without a probability, assumed evenly randomised among the arms ({})"
_OPEN = "rows left out because their reward window was still open"


class Evaluation(Comparison):
    reward_model: str
    lower_is_better: bool
    notes: list[str]
    warnings: list[str]
    assumed_before: list[str]
    """The undeclared columns that gmcp takes to have been known before the draw."""


class _Logged(NamedTuple):
    """What the estimates need of a record, beyond its row in the study."""

    offered: Sequence[str] | None
    # Before its arm's value.
    reward: float | None
    situation: Situation | None


def evaluate_log(log: Log, policies: Sequence[str] = (), seed: int = 0) -> Evaluation:
    """Estimate the named policies, or all. A random-mode record without a probability was an even draw."""
    names = list(dict.fromkeys(_policy_name(policy, log) for policy in policies))
    counts, fits, logged = Counter[str](), not names or "gmcp" in names, list[_Logged]()
    setup, notes = setup_of(log), list(log.notes)
    rows, users, is_whole = gather(_rows(log, counts, logged, fits))
    if not is_whole:
        counts, logged = Counter[str](), []
        rows, users, _ = gather((row, {}) for row, _ in _rows(log, counts, logged, fits))
        notes.append(f"the log has over {MOST_VALUES:,} values, so its columns are not checked")
    if not any(row.reward is not None for row in rows):
        raise InvalidInputError("no_samples", "no decision has both a reward and a known probability")
    found = review(Study.of(rows, users, setup=setup), seed)
    chosen = list(_choices(log, found.study, rows, logged, counts))
    trial, kept = Trial.of(list(log.arms), (choice for choice, _ in chosen)), [own for _, own in chosen]
    names = names or [*offpolicy.fixed_policies(trial), "gmcp"]
    notes += [f"{what}: {count:,}" for what, count in counts.items()]
    if trial.has_repeats:
        notes.append(f"the intervals take the {trial.unit_count:,} units as independent, and not the rows")

    policy = model = None
    assumed = [name for name in log.layout.types if name not in (*found.unused, *setup.ignored)]
    assumed = [name for name in assumed if fits and not setup.is_before(name)]
    if fits:
        # The solver is slow to import, and fixed policies do without it.
        from gmcp_bandit.evaluation.crossfit import cross_fit

        unvalued = replace(trial, rewards=np.array([own.reward for own in kept]))
        situations = [own.situation for own in kept if own.situation]
        policy, model = cross_fit(unvalued, situations, _spec(log, trial, found.unused), seed)
    if assumed:
        notes.append(f"gmcp assumes that {listed(assumed)} came before the draw; say so with --before")
    is_lower, cure = bool(log.options.get("lower_is_better")), overlap.cure(setup, len(kept), len(trial.arms))
    best = None if found.reason else offpolicy.best_arm(trial, is_lower)
    estimates = {
        # A model of something later would take the arms' effects out of the fixed policies' estimates.
        name: offpolicy.compare(
            trial, name, policy, None if assumed and name != "gmcp" else model, best, cure
        )
        for name in names
    }
    if found.reason:
        estimates = {name: estimate.without_intervals(found.reason) for name, estimate in estimates.items()}
    about_columns = diagnostics.about_columns(log.sample)
    warnings = [
        *found.warnings,
        *(text for text in log.warnings if text not in about_columns),
        *about_ids(log, found.warnings),
        *(
            f"policy {quoted(n)}: {e.warning}"
            for n, e in estimates.items()
            if e.warning not in (None, found.reason)
        ),
    ]
    return Evaluation(
        samples=len(trial.chosen),
        policies=estimates,
        best_arm=best,
        reward_model="arm means" if model is None else f"gmcp, {log.family}",
        lower_is_better=is_lower,
        notes=[*notes, direction(log.options)],
        warnings=warnings,
        assumed_before=assumed,
    )


def _choices(
    log: Log, study: Study, rows: Sequence[Row], logged: Sequence[_Logged], counts: Counter[str]
) -> Iterator[tuple[LoggedChoice, _Logged]]:
    """With the chances, the units and the weights that the review has settled on."""
    cells, shares = study.cells.tolist(), defaultdict[int, Counter[str]](Counter)
    for row, cell in zip(rows, cells, strict=True):
        shares[cell][row.arm] += 1
    offers = {cell: (tuple(own), own.total()) for cell, own in shares.items()}
    even = _EVEN.format(len(log.arms))
    for i, (row, own) in enumerate(zip(rows, logged, strict=True)):
        if row.reward is None:
            continue
        offered, chance = own.offered, row.probability
        if chance is not None and study.logged[i]:
            chance = study.probabilities[i] if study.probabilities[i] > 0 else chance
        elif study.setup.strata:
            offered, total = offers[cells[i]]
            chance = shares[cells[i]][row.arm] / total
            counts["rows whose chances are taken from the arms' shares of their stratum"] += 1
        else:
            chance = 1 / len(offered or log.arms)
            counts[even] += 1
        unit = str(study.units[i]) if study.has_repeats else None
        yield LoggedChoice(row.arm, row.reward, chance, offered, study.shares[i], unit), own


def _spec(log: Log, trial: Trial, unused: Collection[str]) -> Spec:
    """As the experiment that an import would make, but with every arm running."""
    types = dict.fromkeys(sorted(unused), "ignore")
    types |= {name: kind for name, kind in log.layout.types.items() if name not in types}
    is_open = bool(log.options.get("open_arms")) or len(trial.arms) > MAX_ARMS
    options = {
        "arms": [] if is_open else list(trial.arms),
        "open_arms": is_open,
        "family": log.family,
        "lower_is_better": log.options.get("lower_is_better", False),
        "covariate_types": dict(list(types.items())[:MAX_TYPED_COVARIATES]),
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


def _rows(
    log: Log, counts: Counter[str], logged: list[_Logged], fits: bool
) -> Iterator[tuple[Row, Features]]:
    """The usable records, and a table's lost outcomes. It counts the others, and fills `logged`."""
    registered = {name: value for name, value in values_of(log).items() if value != 1}
    # An export has what was settled first. The format 1 has no other sign of an open window.
    has_windows, settled = log.options.get("default_reward") is not None, True
    seen, closing, used = set[int](), list[datetime](), False
    for line, record in log.records():
        settled = settled and not (has_windows and record.reward is None)
        if record.decision_id is not None and hash(record.decision_id) in seen:
            counts["rows left out because their id came before"] += 1
        elif record.window_closes or (not settled and record.reward is not None and record.arms is None):
            counts[_OPEN] += 1
            if record.window_closes:
                closing = [min([record.window_closes, *closing]), max([record.window_closes, *closing])]
        elif record.reward is None:
            counts["rows left out for having no reward"] += 1
            if log.layout.kind == "table":
                logged.append(_Logged(None, None, None))
                yield row_of(log, line, record, 1)
        elif record.override_arm is not None:
            counts["rows left out because a person overrode the arm"] += 1
        elif record.probability is None and record.mode != "random":
            counts["rows left out because their arm was chosen with an unknown probability"] += 1
        else:
            used = True
            if record.decision_id is not None:
                seen.add(hash(record.decision_id))
            values, situation = registered | logged_values(record) if record.arms else registered, None
            if fits:
                features = {arm.name: arm.features for arm in record.arms or () if arm.features}
                situation = Situation(record.covariates, features, len(record.above or ()), values)
            logged.append(_Logged(record.offered, record.reward, situation))
            yield row_of(log, line, record, values.get(record.arm, 1))
    if counts[_OPEN] and not used:
        first, last = (f"{time:%Y-%m-%d %H:%M:%S %Z}".strip() for time in closing) if closing else ("", "")
        when = f", and close from {first} to {last}" * bool(closing)
        raise InvalidInputError(
            "no_samples",
            f"the reward windows of {counts[_OPEN]:,} decisions are still open{when}; export again then",
        )
