"""From a study to its analysis. The function, the command, the route and the dashboard all come here."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from gmcp_bandit.analysis.arms import default_control
from gmcp_bandit.analysis.checks.review import review
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.conditions import wording
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.study import MOST_ARMS, Study
from gmcp_bandit.analysis.personalisation import personalisation
from gmcp_bandit.analysis.presenting.results import ArmResult, Design, Estimates, Personalisation, Subgroup
from gmcp_bandit.analysis.presenting.wording import percent
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.analysis.subgroups import Comparison, Found, search
from gmcp_bandit.kernel import Ints
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.rules import MISSING_SUFFIX
from gmcp_bandit.terms import covariate_of

STEPS = 3
_MOST_BALANCED, _FEWEST_IN_A_MEAN, _RISK = 12, 5, 0.001


def analysis_of(
    whole: Study,
    control: str | None = None,
    lower_is_better: bool = False,
    seed: int = 0,
    step_done: Callable[[], object] = lambda: None,
) -> Analysis:
    if control is not None and control not in whole.arms:
        raise unknown_arm("control", control, whole.arms)
    found = review(whole, seed)
    step_done()
    declared, usable = found.declared, found.usable
    if control is None:
        judged = [] if isinstance(declared, str) else [whole.arms[arm] for arm in declared.arms]
        control = default_control(judged or whole.arms)
    base, known = whole.arms.index(control), whole.rewards[~np.isnan(whole.rewards)]
    counts = whole.by_arm(), whole.by_arm(np.isnan(whole.rewards))
    design = Design(
        rows=len(whole),
        units=found.study.unit_count,
        allocation="adaptive" if found.study.is_adaptive else "fixed",
        lower_is_better=lower_is_better,
        is_rate=bool(len(known) and np.isin(known, (0, 1)).all()),
        outcome=whole.setup.outcome,
        strata=list(whole.setup.strata),
    )
    arms, headline = {}, found.reason or declared
    for k, name in enumerate(whole.arms):
        own = _arm(headline, k, base, design.is_rate)
        adjusted = own if found.adjusted is headline else _arm(found.adjusted, k, base, design.is_rate)
        arms[name] = ArmResult(**dict(own), adjusted=adjusted, assigned=counts[0][k], missing=counts[1][k])
    subgroups, assumed = [], found.assumed(found.adjusted)
    if isinstance(usable, str):
        personal = Personalisation(reason=usable)
    else:
        searched, earlier = usable.most_played, found.assumed(usable)
        against = base if base in usable.arms or not searched else searched[0]
        comparisons = [Comparison(arm, [against]) for arm in searched if arm != against]
        subgroups = [_subgroup(each, whole.arms, earlier) for each in search(usable, comparisons)]
        step_done()
        personal = personalisation(usable, lower_is_better, seed).model_copy(
            update={"assumed_before": earlier}
        )
    step_done()
    about_rows = [declared] if isinstance(declared, str) else _about_the_evidence(found.study, declared)
    return Analysis(
        samples=0 if isinstance(declared, str) else len(declared.study),
        control=control,
        arms=arms,
        personalisation=personal,
        subgroups=subgroups,
        warnings=[*found.warnings, *about_rows, *_about_the_log(found.study, *counts)],
        design=design,
        balance={} if isinstance(declared, str) else _balance(declared),
        assumed_before=assumed,
    )


def without_rows(
    arms: Sequence[str],
    control: str | None,
    lower_is_better: bool,
    reason: str = "no decision has been made yet",
) -> Analysis:
    if control is not None and control not in arms:
        raise unknown_arm("control", control, arms)
    return Analysis(
        samples=0,
        control=control,
        arms=dict.fromkeys(
            arms[:MOST_ARMS],
            ArmResult(assigned=0, missing=0, reason=reason, adjusted=Estimates(reason=reason)),
        ),
        personalisation=Personalisation(reason=reason),
        subgroups=[],
        warnings=[reason],
        design=Design(rows=0, units=0, allocation="fixed", lower_is_better=lower_is_better, is_rate=False),
    )


def _arm(evidence: Evidence | str, arm: int, control: int, is_rate: bool) -> Estimates:
    if isinstance(evidence, str) or arm in evidence.reasons:
        return Estimates(reason=evidence if isinstance(evidence, str) else evidence.reasons[arm])
    study, estimate = evidence.study, evidence.mean(arm)
    mean, low, high = np.clip(
        [estimate.value, *estimate.interval()], *(0, 1) if is_rate else (-np.inf, np.inf)
    ).tolist()
    if arm == control:
        return Estimates(mean=mean, interval=(low, high), difference=0.0, difference_interval=(0.0, 0.0))
    cells = study.against(arm, control)
    if control in evidence.reasons or not all(overlap.is_enough(study, own) for _, own in cells):
        reason = "too few users had a fair chance of both it and the control"
        return Estimates(mean=mean, interval=(low, high), reason=reason)
    gap = evidence.difference(cells)
    return Estimates(
        mean=mean, interval=(low, high), difference=gap.value, difference_interval=gap.interval()
    )


def _subgroup(found: Found, arms: Sequence[str], assumed: list[str]) -> Subgroup:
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
        assumed_before=assumed,
    )


def _balance(evidence: Evidence) -> dict[str, dict[str, float]]:
    """The numbers first, then the commonest flags."""
    study, conditions = evidence.study, evidence.conditions
    sizes = dict(zip(conditions.terms, conditions.sums(np.ones(len(study))).tolist(), strict=True))
    ranked = sorted(
        (term for term in sizes if term.condition),
        key=lambda term: -sizes[term] if term.condition and term.condition.is_flag else -np.inf,
    )
    table, weights = {}, {study.arms[arm]: study.weights(arm) for arm in evidence.most_played}
    for term in list({term.feature: term for term in ranked}.values())[:_MOST_BALANCED]:
        values, missing = study.column(term.feature), study.column(term.feature + MISSING_SUFFIX)
        label = wording(term.condition) if term.condition and term.condition.is_flag else term.feature
        known = {arm: own * (missing == 0) for arm, own in sorted(weights.items())}
        table[label] = {
            arm: float(np.average(values, weights=own))
            for arm, own in known.items()
            if np.count_nonzero(study.by_unit(own)) >= _FEWEST_IN_A_MEAN
        }
    return table


def _about_the_log(whole: Study, assigned: Ints, missing: Ints) -> Iterator[str]:
    if 0 < (lost := missing.sum()) < assigned.sum():
        rate, played = lost / assigned.sum(), assigned > 0
        statistic = np.sum((missing - rate * assigned)[played] ** 2 / (assigned[played] * rate * (1 - rate)))
        differs = (
            played.sum() > 1 and chdtrc(played.sum() - 1, statistic * whole.unit_count / len(whole)) < _RISK
        )
        yield f"{lost:,.0f} rows ({percent(rate, 1)}) have no outcome, and are left out" + (
            "; some arms lack more than others, so the comparison may be biased" * bool(differs)
        )
    fixed = ~whole.logged & ~np.isnan(whole.probabilities) & (not whole.setup.strata)
    if len(counts := np.unique(whole.chosen[fixed], return_counts=True)[1]) > 1:
        statistic = np.sum((counts - counts.mean()) ** 2) / counts.mean() * whole.unit_count / len(whole)
        if chdtrc(len(counts) - 1, statistic) < _RISK:
            yield (
                "the arms are of uneven size, and are taken to have been "
                "drawn in those proportions throughout; "
                "if the chances changed on the way, give --strata, or each row's probability"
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
            f"and are left out; to use such rows, {overlap.cure(whole.setup, int(drawn), len(whole.arms))}"
        )
    if drawn < rewarded.sum():
        yield (
            f"{rewarded.sum() - drawn:,} rows are left out, as their arm "
            "was not drawn at random, was the only "
            f"one {'in its stratum' if whole.setup.strata else 'on offer'}, or stood in a later slot"
        )
