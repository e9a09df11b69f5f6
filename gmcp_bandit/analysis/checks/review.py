"""From a log as it was read to the evidence that it can bear, with what stands against it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmcp_bandit.analysis.checks import carry_over, chances, dependence, losses, outcomes
from gmcp_bandit.analysis.checks.columns import Column, columns_of
from gmcp_bandit.analysis.checks.signs import RISK, Doubt, flag
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.study import Study
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation.means import Cells, critical, signed
from gmcp_bandit.kernel import Floats

# In an estimate's errors. With a bias of so much, a 95% interval still holds the truth 92% of the time.
_MATERIAL = 0.5
_MOST_UNMATCHED, _MOST_NAMED, _MANY_VALUES = 0.05, 10, 20


class Review(NamedTuple):
    # With the strata, the units and the weights that the declared columns call for.
    study: Study
    # Each is the evidence, or why there is none. With the declared columns; with those too that nothing
    # speaks against, for subgroups and rules; and also within the columns by which the arms' shares differ.
    declared: Evidence | str
    usable: Evidence | str
    adjusted: Evidence | str
    # Why no interval can be given.
    reason: str | None
    warnings: list[str]
    # The columns that must not be learned from.
    unused: set[str]

    def assumed(self, evidence: Evidence | str) -> list[str]:
        """The covariates that it may use, though they are not known to have come before the draw."""
        if isinstance(evidence, str) or isinstance(self.declared, str):
            return []
        return sorted(self.declared.barred - evidence.barred)


def review(whole: Study, seed: int = 0) -> Review:
    setup, named = whole.setup, columns_of(whole)
    columns = [column for column in named.values() if column.name not in setup.strata and column.size > 1]
    study, unused, doubts = _stratified(whole, named), set[str](), list[Doubt]()
    has_visits = whole.has_repeats and not setup.has_totals
    if setup.is_table:
        study, unused, doubts = _as_meant(study, list(named.values()), columns)
    is_sticky = has_visits and carry_over.keep_their_arm(whole)
    steady = {c.name for c in named.values() if is_sticky and carry_over.is_steady(whole, c)}

    def is_later(name: str) -> bool:
        """Where one draw serves a unit for good, only what stays the same was surely there before it."""
        return is_sticky and name not in (*setup.before, *setup.strata) and name not in steady

    columns = [column for column in columns if column.name not in unused]
    earlier = [column for column in columns if column.is_time or not is_later(column.name)]
    uneven = chances.uneven(study, earlier)
    lost = losses.predictors(study, [*earlier, *(named[name] for name in setup.strata if name in named)])
    unknown = [column for column in lost if not setup.is_before(column.name)]
    weighed, unmatched = losses.weighed(study, lost)
    study = losses.weighed(study, [c for c in lost if setup.is_before(c.name)])[0] if unknown else weighed
    if unmatched > _MOST_UNMATCHED:
        text = f"for some values of {_names(lost)} all outcomes of an arm are missing; leave those users out"
        doubts.append(Doubt(text))

    left_out, later = unused | {column.name for column in uneven}, set[str]()
    usable = adjusted = declared = Evidence.of(
        study, seed, lambda name: setup.is_before(name) and name not in left_out and not is_later(name)
    )
    if isinstance(declared, Evidence):
        if later := set(filter(is_later, declared.barred)):
            unused |= later & carry_over.changed(declared)
            left_out |= unused
        if declared.barred - left_out or unknown:
            usable = adjusted = Evidence.of(weighed, seed, lambda name: name not in left_out, declared)
        if uneven:
            within = losses.weighed(_within(replace(study, shares=whole.shares), uneven), lost)[0]
            adjusted = Evidence.of(within, seed, lambda name: name not in unused)
        if setup.is_table and is_sticky:
            doubts += dependence.earlier_rows(declared, [c for c in columns if c.name not in steady])
        if has_visits and not is_sticky and isinstance(usable, Evidence):
            doubts += carry_over.carry_over(whole, declared, usable)
    if grave := next((doubt.text for doubt in doubts if doubt.is_grave), None):
        adjusted = grave
    elif isinstance(declared, Evidence) and isinstance(usable, Evidence):
        doubts += _about_shares(declared, study, uneven)
        doubts += _about_losses(declared, weighed, lost, unknown)
        if usable is not declared and not any(doubt.is_grave for doubt in doubts):
            doubts += _about_adjustment(declared, usable, later)
    reason = next((doubt.text for doubt in doubts if doubt.is_grave), None)
    warnings = [doubt.text for doubt in sorted(doubts, key=lambda doubt: not doubt.is_grave)]
    return Review(study, declared, reason or usable, adjusted, reason, warnings, left_out | later)


def _stratified(study: Study, columns: dict[str, Column]) -> Study:
    for name in study.setup.strata:
        if name not in columns and name != study.setup.unit:
            problem = f"strata: no covariate {quoted(name)} has one value in each row; name one that has"
            raise InvalidInputError("invalid_request", problem)
        levels = columns[name].strata() if name in columns else study.units
        # One chance for all rows says less than the strata do.
        study = study.stratified(levels, even_if_logged=not study.is_adaptive)
    return study


def _within(whole: Study, columns: Sequence[Column]) -> Study:
    for column in columns:
        whole = whole.stratified(column.levels(), even_if_logged=True)
    return whole


def _as_meant(
    study: Study, every: list[Column], columns: list[Column]
) -> tuple[Study, set[str], list[Doubt]]:
    """What only someone's table can get wrong. With it come the columns that are of no use."""
    study, doubts = chances.turned(study)
    if not study.has_repeats and not study.setup.unit:
        study, more = (dependence.with_totals if study.setup.has_totals else dependence.with_repeats)(
            study, every
        )
        doubts += more
    doubts += [*chances.undrawn_arms(study), *outcomes.missing_codes(study)]
    doubts += outcomes.censoring(study, columns)
    giveaways = outcomes.giveaways(study, columns)
    if giveaways:
        names = ", ".join(map(quoted, giveaways[:_MOST_NAMED]))
        text = f"the outcome is given away by {names}, which no estimate, subgroup or rule therefore uses"
        doubts.append(Doubt(text, False))
    nested, more = dependence.nested(study, [column for column in columns if column.name not in giveaways])
    return study, {*giveaways, *nested}, doubts + more


def _about_shares(evidence: Evidence, study: Study, uneven: Sequence[Column]) -> Iterator[Doubt]:
    remedies = _remedies(study, [column.name for column in uneven])
    if (
        uneven
        and study.setup.is_table
        and not study.setup.unit
        and len(uneven[0].labels or ()) > _MANY_VALUES
    ):
        remedies += f"; if it says who it was, {flag('--unit', uneven[0].name)}"
    for count in range(1, len(uneven) + 1):
        if _shift(evidence, _within(study, uneven[:count])) > _MATERIAL:
            cause = (
                f"the arms' shares differ by {_names(uneven)}, and so would the estimate within its values"
            )
            yield Doubt(f"{cause}; {remedies}")
            return
    if uneven:
        cause = f"the arms' shares differ by {_names(uneven)}, though that hardly changes the estimate"
        yield Doubt(f"{cause}; {remedies}", False)


def _about_losses(
    evidence: Evidence, weighed: Study, lost: Sequence[Column], unknown: Sequence[Column]
) -> Iterator[Doubt]:
    if unknown:
        before, ignore = (" ".join(flag(name, c.name) for c in unknown) for name in ("--before", "--ignore"))
        yield Doubt(
            f"whose outcome is missing depends on {_names(unknown)}; if that was known before the draw, "
            f"give {before} to weigh for it; if not, {ignore} takes the outcomes as lost by chance",
            _shift(evidence, weighed) > _MATERIAL,
        )
    elif lost:
        yield Doubt(
            f"whose outcome is missing depends on {_names(lost)}, so the rest are weighed by it", False
        )


def _about_adjustment(declared: Evidence, usable: Evidence, later: set[str]) -> Iterator[Doubt]:
    """What the further columns predict is the same in all arms, if they were there before a fair draw."""
    study, more = declared.study, usable.expected - declared.expected
    pairs = [cells for _, cells in _pairs(declared)]
    for cells in pairs:
        gap = study.contrast(more, cells, float(more.var()))
        if gap.z > critical(RISK / len(pairs)) and abs(gap.value) > _MATERIAL * _error(declared, cells):
            conditions = usable.conditions
            spread = conditions.spread(np.ones(len(study)))
            parts = conditions.sums(signed(cells)) * conditions.sums(more - more.mean()) / (spread + 1e-12)
            is_new = conditions.about(declared.barred - usable.barred)
            name = conditions.terms[int(np.argmax(np.abs(parts) * is_new))].covariate
            cause = f"the estimate changes by more than chance once {quoted(name)} is adjusted for"
            remedy = "an arm may have changed it" if name in later else _remedies(study, [name])
            yield Doubt(f"{cause}; {remedy}", name not in later)
            return


def _pairs(evidence: Evidence) -> Iterator[tuple[int, Cells]]:
    """Each of the most played arms against the first of them, where they met."""
    for arm in evidence.most_played[1:]:
        cells = evidence.study.against(arm, evidence.most_played[0])
        if all(own.any() for _, own in cells):
            yield arm, cells


def _error(evidence: Evidence, cells: Cells) -> float:
    return evidence.difference(cells).error + 1e-9 * float(np.ptp(evidence.study.rewards))


def _shift(evidence: Evidence, other: Study) -> float:
    """By how many of its errors an estimate moves at most, if the rows count as they do in the other."""
    other, shifts = other.where(np.isin(other.places, evidence.study.places)), [0.0]

    def value(y: Floats, cells: Cells) -> float:
        return sum(sign * float(np.average(y, weights=own)) for sign, own in cells)

    for arm, then in _pairs(evidence):
        now = other.against(arm, evidence.most_played[0])
        if not all(own.any() for _, own in now):
            return math.inf
        shifts.append(
            abs(value(evidence.residuals, now) - value(evidence.residuals, then)) / _error(evidence, then)
        )
    for arm in evidence.most_played:
        if (weights := other.weights(arm)).any():
            mean, everyone = evidence.mean(arm), other.everyone(arm)
            moved = value(evidence.expected, [(1, everyone)]) + value(evidence.residuals, [(1, weights)])
            shifts.append(abs(moved - mean.value) / (mean.error or math.inf))
    return max(shifts)


def _names(columns: Sequence[Column]) -> str:
    return " and ".join(quoted(column.name) for column in columns)


def _remedies(study: Study, names: Sequence[str]) -> str:
    strata, ignore = (" ".join(flag(option, name) for name in names) for option in ("--strata", "--ignore"))
    if not study.setup.is_table:
        return f"if imported rows had other chances by it, analyse an export with {strata}"
    if study.setup.probability:
        return f"if it was known before the draw, {study.setup.about_probability}; if not, give {ignore}"
    return f"if the arms' chances differed by it, give {strata}; if it was measured after the draw, {ignore}"
