"""Reports that read a live experiment's log. They pause, to leave the interpreter to more urgent work."""

import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.reporting.decisions import LogReader
from app.store.engine.codec import unpack
from app.store.log import contents, decision_log
from app.store.log.rows import DecisionRow, details_of
from app.store.setup import metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.analysis.analysing import analysis_of, without_rows
from gmcp_bandit.analysis.checks.review import review
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.study import Row, Setup, Study, gather
from gmcp_bandit.analysis.findings import Findings, findings_of
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.data import breaks
from gmcp_bandit.data.features import Features
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import Comparison
from gmcp_bandit.evaluation.trial import LoggedChoice, Trial
from gmcp_bandit.report import Report

DEFAULT_DECISIONS = 100_000
MAX_DECISIONS = 1_000_000
_ROWS_BETWEEN_PAUSES = 200
# A later slot has candidates of its own, which an evaluation must hold.
_MOST_LISTED = 2_000_000


class Question(NamedTuple):
    """It travels to a worker as a list."""

    kind: str
    experiment: str
    decisions: int = DEFAULT_DECISIONS
    seconds: float | None = None
    control: str | None = None
    metric: str | None = None
    # The first and the last time, in place of `seconds`.
    period: tuple[float, float | None] | None = None

    def view(self, connection: Connection) -> Experiment:
        return metrics.named(connection, find(connection, self.experiment), self.metric)


def answer(context: Context, question: Question) -> Report:
    return KINDS[question.kind][1](context, question)


def _evaluation(context: Context, question: Question) -> Comparison:
    with context.database.read() as connection:
        experiment = question.view(connection)
        try:
            trial = replace(Trial.of([], _choices(connection, experiment, question.decisions)), is_exact=True)
        except InvalidInputError:
            return Comparison(samples=0, policies={})
    policies, order = {}, {offpolicy.ALWAYS + arm.name: k for k, arm in enumerate(experiment.spec.arms)}
    fixed, best = offpolicy.fixed_policies(trial), offpolicy.best_arm(trial, experiment.spec.lower_is_better)
    cure = overlap.cure(_setup(experiment), len(trial.chosen), len(trial.arms))
    # Only through a unit's later decisions can a log of our own mislead.
    study = _study(context, question, valued=True)[1] if trial.has_repeats else None
    reason = None if study is None else review(study).reason
    for policy in fixed[:2] + sorted(fixed[2:], key=lambda policy: order.get(policy, len(order))):
        found = offpolicy.compare(trial, policy, best=best, cure=cure)
        policies[policy] = found.without_intervals(reason) if reason and policy != "logged" else found
        time.sleep(0.001)
    return Comparison(samples=len(trial.chosen), policies=policies, best_arm=None if reason else best)


def analysis(context: Context, question: Question) -> Analysis:
    experiment, study = _study(context, question, valued=True)
    spec, control = experiment.spec, question.control
    if study is None:
        waits = experiment.spec.reward.settling_seconds is not None
        reason = "no decision's window has closed yet" if waits else "no decision has been made yet"
        return without_rows([arm.name for arm in spec.arms], control, spec.lower_is_better, reason)
    if control is None and spec.holdout and spec.holdout.arm in study.arms:
        control = spec.holdout.arm
    return analysis_of(study, control, spec.lower_is_better)


def _findings(context: Context, question: Question) -> Findings:
    _, study = _study(context, question, valued=False)
    return Findings(findings=[]) if study is None else findings_of(study)


_Kind: TypeAlias = tuple[type[Report], Callable[[Context, Question], Report]]
KINDS: Mapping[str, _Kind] = {
    "evaluation": (Comparison, _evaluation),
    "analysis": (Analysis, analysis),
    "findings": (Findings, _findings),
}


class _Offers:
    """The arms that a decision could have been given."""

    def __init__(self, reader: LogReader) -> None:
        self._reader, self._listed = reader, lru_cache(maxsize=256)(self._read)

    def of(self, row: DecisionRow, above: Collection[str] = ()) -> tuple[str, ...]:
        names = self._listed(row.candidates, row.eligible, row.is_own)
        return tuple(name for name in names if name not in above) if above else names

    def _read(self, candidates: str | None, eligible: bytes | None, is_own: bool) -> tuple[str, ...]:
        # Of a decision from before the upgrade, its own list says more.
        if eligible and not candidates:
            return tuple(unpack(eligible))
        digest = candidates or (contents.BEFORE_UPGRADE if is_own else None)
        return tuple(each.name for each in self._reader.candidates(digest, eligible) or ())


def _choices(connection: Connection, view: Experiment, decisions: int) -> Iterator[LoggedChoice]:
    offers = _Offers(reader := LogReader(connection, view.id))
    lists, listed = set[int](), 0
    for count, entry in enumerate(decision_log.newest_outcomes(connection, view.id, decisions, view.metric)):
        row, sample = entry
        if sample and row.probability and not entry.is_overridden:
            above = details_of(row.details).above
            earned, offered = sample.reward * row.value, offers.of(row, above)
            if above and (key := hash(offered)) not in lists:
                lists.add(key)
                if (listed := listed + len(offered)) > _MOST_LISTED:
                    return
            yield LoggedChoice(reader.name(row.shown), earned, row.probability, offered, unit=row.unit)
        if count % _ROWS_BETWEEN_PAUSES == 0:
            time.sleep(0.001)


def _study(context: Context, question: Question, valued: bool) -> tuple[Experiment, Study | None]:
    since, until = question.period or (context.now() - question.seconds if question.seconds else 0.0, None)
    with context.database.read() as connection:
        experiment = question.view(connection)
        read = partial(_rows, connection, experiment, question.decisions, since, until, valued)
        watch = breaks.Watch()
        with closing(read()) as newest:
            rows, users, _ = gather(
                (row, watch.note(x) if row.probability and not (row.source or row.slot) else x)
                for row, x in newest
            )
        if broken := watch.broken():
            with closing(read()) as newest:
                rows, users, _ = gather((row, breaks.without(x, broken)) for row, x in newest)
    arms = [arm.name for arm in experiment.spec.arms]
    return experiment, Study.of(rows, users, arms, _setup(experiment)) if rows else None


def _setup(experiment: Experiment) -> Setup:
    return Setup(min_exploration=experiment.spec.min_exploration)


def _rows(
    connection: Connection,
    experiment: Experiment,
    limit: int,
    since: float,
    until: float | None,
    valued: bool,
) -> Generator[tuple[Row, Features], None, None]:
    """An override counts for the arm that was drawn. With `valued`, a reward is taken times today's value."""
    offers, spec = _Offers(reader := LogReader(connection, experiment.id)), experiment.spec
    values = {arm.name: arm.value for arm in spec.arms}
    entries = decision_log.newest(connection, experiment.id, limit, since, experiment.metric, until)
    for count, (row, sample) in enumerate(entries):
        if count % _ROWS_BETWEEN_PAUSES == 0:
            time.sleep(0.001)
        if row.closes_at is not None and not (sample and sample.number):
            continue
        arm, details = reader.name(row.shown), details_of(row.details)
        found = Row(
            arm,
            sample and sample.reward * (values.get(arm, row.value) if valued else 1),
            row.probability,
            None if details.above else offers.of(row) or None,
            row.unit,
            details.weight or 1.0,
            row.probability is not None or row.mode == "random",
            len(details.above),
            row.load_id or 0,
            -count,
        )
        yield found, read_logged(decision_log.covariates_of(connection, row), spec.covariate_types).features
