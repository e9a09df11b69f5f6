"""From a study to its analysis. The function, the command, the route and the dashboard all come here."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from gmcp_bandit.analysis import overlap
from gmcp_bandit.analysis.conditions import wording
from gmcp_bandit.analysis.contrasts import contrast
from gmcp_bandit.analysis.evidence import Evidence
from gmcp_bandit.analysis.personalisation import personalisation
from gmcp_bandit.analysis.reports import Analysis, ArmResult, Design, Personalisation, Subgroup
from gmcp_bandit.analysis.study import MOST_ARMS, Study
from gmcp_bandit.analysis.subgroups import Comparison, Found, search
from gmcp_bandit.errors import quoted
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.terms import covariate_of

STEPS = 3
MOST_SEARCHED_ARMS = 20
_MOST_BALANCED, _FEWEST_IN_A_MEAN, _RISK = 12, 5, 0.001
_CONTROLS = ("control", "placebo", "baseline", "none")


def analysis_of(
    whole: Study,
    control: str | None = None,
    lower_is_better: bool = False,
    seed: int = 0,
    step_done: Callable[[], object] = lambda: None,
) -> Analysis:
    if control is not None and control not in whole.arms:
        raise unknown_arm("control", control, whole.arms)
    evidence = Evidence.of(whole, seed)
    step_done()
    judged = [] if isinstance(evidence, str) else [whole.arms[arm] for arm in evidence.arms]
    if control is None:
        control = min(judged or whole.arms, key=lambda name: name.lower() not in _CONTROLS)
    base, known = whole.arms.index(control), whole.rewards[~np.isnan(whole.rewards)]
    counts = [
        np.bincount(whole.chosen + 1, own, len(whole.arms) + 1)[1:] for own in (None, np.isnan(whole.rewards))
    ]
    arms = [ArmResult(assigned=int(n), missing=int(missing)) for n, missing in zip(*counts, strict=True)]
    design = Design(
        rows=len(whole),
        units=whole.unit_count,
        allocation="adaptive" if whole.is_adaptive else "fixed",
        lower_is_better=lower_is_better,
        is_rate=bool(len(known) and np.isin(known, (0, 1)).all()),
    )
    warnings = list(_about_the_log(whole, *counts))
    if isinstance(evidence, str):
        return Analysis(
            samples=0,
            control=control,
            arms={
                name: arm.model_copy(update={"reason": evidence})
                for name, arm in zip(whole.arms, arms, strict=True)
            },
            personalisation=Personalisation(reason=evidence),
            subgroups=[],
            warnings=[evidence, *warnings],
            design=design,
        )
    results = {
        name: arm.model_copy(update=_arm(evidence, k, base, design.is_rate))
        for k, (name, arm) in enumerate(zip(whole.arms, arms, strict=True))
    }
    searched = most_played(evidence)
    against = base if base in evidence.arms or not searched else searched[0]
    found = search(evidence, [Comparison(arm, [against]) for arm in searched if arm != against])
    step_done()
    personal = personalisation(evidence, lower_is_better, seed)
    step_done()
    return Analysis(
        samples=len(evidence.study),
        control=control,
        arms=results,
        personalisation=personal,
        subgroups=[_subgroup(each, whole.arms) for each in found],
        warnings=[*_about_the_evidence(whole, evidence), *warnings],
        design=design,
        balance=_balance(evidence),
    )


def without_rows(arms: Sequence[str], control: str | None, lower_is_better: bool) -> Analysis:
    reason = "no decision has been made yet"
    if control is not None and control not in arms:
        raise unknown_arm("control", control, arms)
    return Analysis(
        samples=0,
        control=control,
        arms=dict.fromkeys(arms[:MOST_ARMS], ArmResult(assigned=0, missing=0, reason=reason)),
        personalisation=Personalisation(reason=reason),
        subgroups=[],
        warnings=[reason],
        design=Design(rows=0, units=0, allocation="fixed", lower_is_better=lower_is_better, is_rate=False),
    )


def most_played(evidence: Evidence) -> list[int]:
    study = evidence.study
    return sorted(evidence.arms, key=lambda arm: -study.effective(study.weights(arm)))[:MOST_SEARCHED_ARMS]


def _arm(evidence: Evidence, arm: int, control: int, is_rate: bool) -> dict[str, object]:
    """The augmented inverse-probability estimate: mean(expected) + Σ w·residual / Σ w."""
    if arm in evidence.reasons:
        return {"reason": evidence.reasons[arm]}
    study, weights = evidence.study, evidence.study.weights(arm)
    everyone = study.shares * study.offered[:, arm]
    level = float(np.average(evidence.expected, weights=everyone))
    known = everyone * (evidence.expected - level) / everyone.sum()
    estimate = contrast(
        study, level + evidence.residuals, [(1, weights)], evidence.least_noise(weights), known
    )
    mean, low, high = np.clip(
        [estimate.value, *estimate.interval()], *(0, 1) if is_rate else (-np.inf, np.inf)
    ).tolist()
    found: dict[str, object] = {"mean": mean, "interval": (low, high)}
    if arm == control:
        return found | {"difference": 0.0, "difference_interval": (0.0, 0.0)}
    cells = [(1, weights * study.offered[:, control]), (-1, study.weights(control) * study.offered[:, arm])]
    if control in evidence.reasons or min(study.effective(own) for _, own in cells) < overlap.fewest(study):
        return found | {"reason": "too few users had a fair chance of both it and the control"}
    gap = contrast(study, evidence.residuals, cells, max(evidence.least_noise(own) for _, own in cells))
    return found | {"difference": gap.value, "difference_interval": gap.interval()}


def _subgroup(found: Found, arms: Sequence[str]) -> Subgroup:
    return Subgroup(
        rule=" and ".join(map(wording, found.conditions)),
        covariates=[covariate_of(condition.feature) for condition in found.conditions],
        share=found.share,
        arm=arms[found.comparison.arm],
        against=arms[found.comparison.against[0]],
        difference=found.inside.value,
        interval=found.inside.interval(found.z),
        elsewhere=found.elsewhere.value,
        elsewhere_interval=found.elsewhere.interval(found.z),
    )


def _balance(evidence: Evidence) -> dict[str, dict[str, float]]:
    """The numbers first, then the commonest flags."""
    study, conditions = evidence.study, evidence.conditions
    sizes = dict(zip(conditions.terms, conditions.sums(np.ones(len(study))).tolist(), strict=True))
    ranked = sorted(
        (term for term in sizes if term.condition),
        key=lambda term: -sizes[term] if term.condition and term.condition.is_flag else -np.inf,
    )
    table, weights = {}, {study.arms[arm]: study.weights(arm) for arm in most_played(evidence)}
    for term in list({term.feature: term for term in ranked}.values())[:_MOST_BALANCED]:
        values, missing = (_column(study, name) for name in (term.feature, f"{term.feature} is missing"))
        label = wording(term.condition) if term.condition and term.condition.is_flag else term.feature
        known = {arm: own * (missing == 0) for arm, own in sorted(weights.items())}
        table[label] = {
            arm: float(np.average(values, weights=own))
            for arm, own in known.items()
            if np.count_nonzero(study.by_unit(own)) >= _FEWEST_IN_A_MEAN
        }
    return table


def _column(study: Study, feature: str) -> Floats:
    place = study.users.positions([feature])
    return study.users.design.select(place).dense()[:, 0] if place[0] >= 0 else np.zeros(len(study))


def _about_the_log(whole: Study, assigned: Ints, missing: Ints) -> Iterator[str]:
    if 0 < (lost := missing.sum()) < assigned.sum():
        rate, played = lost / assigned.sum(), assigned > 0
        statistic = np.sum((missing - rate * assigned)[played] ** 2 / (assigned[played] * rate * (1 - rate)))
        differs = (
            played.sum() > 1 and chdtrc(played.sum() - 1, statistic * whole.unit_count / len(whole)) < _RISK
        )
        yield f"{lost:,.0f} rows ({rate:.1%}) have no outcome, and are left out" + (
            "; some arms lack more than others, so the comparison may be biased" * bool(differs)
        )
    fixed = ~whole.logged & ~np.isnan(whole.probabilities)
    if len(counts := np.unique(whole.chosen[fixed], return_counts=True)[1]) > 1:
        statistic = np.sum((counts - counts.mean()) ** 2) / counts.mean() * whole.unit_count / len(whole)
        if chdtrc(len(counts) - 1, statistic) < _RISK:
            yield (
                "the arms are of uneven size, and are taken to have been "
                "drawn in those proportions throughout; "
                "if the chances changed on the way, give each row's probability"
            )
    if whole.other_arms:
        yield f"only the {MOST_ARMS} most played arms are listed, and not the other {whole.other_arms:,}"


def _about_the_evidence(whole: Study, evidence: Evidence) -> Iterator[str]:
    rewarded, used = ~np.isnan(whole.rewards), len(evidence.study)
    drawn = np.count_nonzero(rewarded & ~np.isnan(whole.probabilities))
    if used < drawn:
        yield (
            f"{drawn - used:,} of {drawn:,} rows are from stretches in which "
            "the bandit was too greedy to compare arms, "
            f"and are left out; to use such rows, {overlap.cure(int(drawn), len(whole.arms))}"
        )
    if drawn < rewarded.sum():
        yield (
            f"{rewarded.sum() - drawn:,} rows are left out, as their arm "
            "was not drawn at random, was the only "
            "one on offer, or stood in a later slot"
        )
    for covariate in sorted(evidence.barred)[:10]:
        yield (
            f"the covariate {quoted(covariate)} differs between the arms "
            "by more than chance, and is not used; "
            "it may have been measured after the draw"
        )
