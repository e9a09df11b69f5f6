"""Logged decisions as records: one by its id, those of a unit, or all for an export."""

from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import structs
from sqlalchemy import Connection

from app.service import reports
from app.service.access.callers import Caller
from app.service.context import Context, find, unknown_decision
from app.service.records import LoggedArm, Measured, Record, Reward
from app.service.reporting.explanations import explained
from app.service.reporting.totals import as_time
from app.store.engine.codec import pack, unpack
from app.store.log import by_unit, contents, decision_log, events
from app.store.log.rows import DecisionRow, Entry, EventRow, Further, Shown, details_of
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from app.store.tracking import people
from gmcp_bandit.limits import text_problem
from gmcp_bandit.metric import REWARD, Metric
from gmcp_bandit.settling import settle

_AT_ONCE = 200
_MOST_LISTED, _MOST_LISTED_BYTES = 10_000, 16 << 20


def decision(context: Context, id: str, caller: Caller, explain: bool = False) -> dict[str, Any]:
    """As `reports.LookedUp`."""
    with context.database.read() as connection:
        entry = None if text_problem(id) else decision_log.entries(connection, [id]).get(id)
        experiment = entry and experiments.get(connection, entry.decision.experiment_id)
        if not (entry and experiment and caller.sees(experiment.name)):
            raise unknown_decision(id)
        [record] = LogReader(connection, experiment.id).records([entry], experiment)
        why = explained(connection, experiment, entry.decision) if explain else None
    if why and why.explanation and not caller.is_admin:
        why = why.model_copy(update={"explanation": why.explanation.impersonal()})
    return plain(_reported(record, experiment, caller.is_admin)) | (dict(why) if why else {})


def of_unit(context: Context, name: str, unit: str, offset: int) -> reports.UnitLog:
    found, size = list[reports.LoggedDecision](), 0
    with context.database.read() as connection:
        experiment = find(connection, name)
        ids = by_unit.ids(
            connection, experiment.id, people.digests(connection, experiment, unit), _MOST_LISTED + 1, offset
        )
        reader, chunks = (
            LogReader(connection, experiment.id),
            (ids[k : k + _AT_ONCE] for k in range(0, len(ids), _AT_ONCE)),
        )
        entries = (list(map(decision_log.entries(connection, chunk).__getitem__, chunk)) for chunk in chunks)
        for record in (record for chunk in entries for record in reader.records(chunk, experiment)):
            if len(found) == _MOST_LISTED or size > _MOST_LISTED_BYTES:
                return reports.UnitLog(decisions=found, next_offset=offset + len(found))
            found.append(_reported(record, experiment, True))
            size += len(pack([record.covariates, record.arms]))
    return reports.UnitLog(decisions=found, next_offset=None)


def plain(found: reports.LoggedDecision) -> dict[str, Any]:
    """An ignored value may be nested deeper than pydantic writes."""
    covariates = {} if found.covariates is None else {"covariates": found.covariates}
    return found.model_dump(mode="json", exclude={"covariates"}) | covariates


def _reported(record: Record, experiment: Experiment, with_covariates: bool) -> reports.LoggedDecision:
    fields, measured = structs.asdict(record), experiment.spec.measured
    rewards, corrections = _said(record.measured, experiment.spec.reward, with_covariates)
    further = dict.fromkeys(list(measured)[1:], Measured()) | (record.metrics or {})
    arms = [
        reports.LoggedArm(name=arm.name, features=arm.features if with_covariates else None, value=arm.value)
        for arm in record.arms or ()
    ]
    return reports.LoggedDecision(
        **{name: value for name, value in fields.items() if name in reports.LoggedDecision.model_fields}
        | {
            "experiment": experiment.name,
            "covariates": record.covariates if with_covariates else None,
            "arms": arms or None,
            "slot": len(record.above or ()) + 1,
            "deferred": bool(record.deferred),
            "defaulted": bool(record.defaulted),
            "rewards": rewards,
            "corrections": corrections,
            "metrics": {name: own.value for name, own in further.items() if not own.removed},
            "metric_details": {
                name: _details(own, measured.get(name, Metric()), with_covariates)
                for name, own in further.items()
            },
        }
    )


def _details(own: Measured, metric: Metric, with_reasons: bool) -> reports.LoggedMetric:
    sent, corrections = _said(own, metric, with_reasons)
    return reports.LoggedMetric(
        value=own.value,
        defaulted=bool(own.defaulted),
        window_closes=own.window_closes,
        unlearned=bool(own.unlearned),
        removed=bool(own.removed),
        events=sent,
        corrections=corrections,
    )


def _said(
    own: Measured, metric: Metric, with_reasons: bool
) -> tuple[list[reports.Reward], list[reports.Correction]]:
    listed = _without_the_plain(own.events or [], metric)
    sent = [
        reports.Reward(time=e.time, reward=e.reward, reward_id=e.reward_id)
        for e in listed
        if not e.correction
    ]
    return sent, [
        reports.Correction(
            time=e.time,
            reward=e.previous,
            corrected_to=e.reward,
            by=e.by,
            reason=e.reason if with_reasons else None,
        )
        for e in listed
        if e.correction
    ]


class LogReader:
    def __init__(self, connection: Connection, experiment_id: int) -> None:
        self._connection, self._contents = connection, contents.Reader(experiment_id)
        self._names = experiments.arm_names(connection, experiment_id)

    def name(self, shown: Shown) -> str:
        return shown.arm or self._names[shown.arm_id]

    def candidates(self, digest: str | None, eligible: bytes | None) -> list[contents.Candidate] | None:
        """Those of the stored list that were eligible."""
        listed = self._contents.candidates(self._connection, digest)
        if listed and eligible:
            names = set(unpack(eligible))
            return [candidate for candidate in listed if candidate.name in names]
        return listed

    def records(self, entries: Sequence[Entry], experiment: Experiment) -> Iterator[Record]:
        """A reward that still waits to be settled is there too, since the reader may be unable to write."""
        connection, metric, ids = self._connection, experiment.spec.reward, [row.id for row, _ in entries]
        views = {v.metric: v for v in metrics.views(connection, experiment, removed_too=True).values()}
        logged, further = (
            events.of_all(connection, ids),
            decision_log.further(connection, ids * (len(views) > 1)),
        )
        windows = decision_log.windows_of(
            connection, [row.id for row, sample in entries if not (sample and sample.number)]
        )
        self._contents.values(connection, (row.candidates for row, _ in entries))
        for entry in entries:
            (row, sample), details, window = (
                entry,
                details_of(entry.decision.details),
                windows.get(entry.decision.id),
            )
            entry = entry.with_any_sample(further[row.id])
            given, candidates = (entry.sample or row).shown, self.candidates(row.candidates, row.eligible)
            features = self._contents.values(
                connection, [given.features, *(c.features for c in candidates or ())]
            )
            own = logged[row.id, REWARD]
            is_listed = any(candidate.name == self.name(given) for candidate in candidates or ())
            yield Record(
                decision_id=row.id,
                time=as_time(row.created_at),
                arm=self.name(row.shown),
                reward=sample.reward if sample else settle(metric, None, [e.event for e in own], 0),
                probability=row.probability,
                mode=row.mode,
                override_arm=self.name(given) if entry.is_overridden else None,
                eligible_arms=unpack(row.eligible) if row.eligible else None,
                model_version=row.model_version,
                covariates=decision_log.covariates_of(connection, row),
                options=None,
                arms=[
                    LoggedArm(name=name, features=features.get(digest or ""), value=value)
                    for name, digest, value in candidates or ()
                ]
                or None,
                features=None if is_listed else features.get(given.features or ""),
                above=details.above or None,
                shadow_arm=details.shadow_arm,
                deferred=row.deferred or None,
                window_closes=window and as_time(window.closes_at),
                default_reward=window and window.default_reward,
                defaulted=(sample and sample.defaulted) or None,
                rewards=_listed(own, metric) or None,
                dated=details.dated,
                weight=details.weight,
                unit=row.unit,
                shown_at=None if row.shown_at is None else as_time(row.shown_at),
                metrics={
                    views[k].metric_name: measured
                    for k, held in sorted(further[row.id].items())
                    if (measured := _measured(experiment, views[k], row, held, logged[row.id, k]))
                }
                if len(views) > 1
                else None,
            )


def _measured(
    experiment: Experiment, view: Experiment, row: DecisionRow, held: Further, rows: list[EventRow]
) -> Measured | None:
    sample, window = held
    is_removed = view.metric_name not in experiment.spec.metrics
    # A window that was open while its metric was removed closes without a sample.
    if is_removed or (row.created_at < view.since and not row.imported):
        window = None
    if sample is None:
        return window and Measured(None, as_time(window.closes_at), window.default_reward)
    return Measured(
        sample.reward,
        window and as_time(window.closes_at),
        window and window.default_reward,
        sample.defaulted or None,
        _listed(rows, view.spec.reward) or None,
        None if window or sample.closes_at is None else as_time(sample.closes_at),
        sample.number,
        not (sample.number or window) or None,
        is_removed or None,
    )


def _listed(rows: list[EventRow], metric: Metric) -> list[Reward]:
    """A decision's only event, if it is a reward without an id, says nothing that its other fields do not."""
    listed = [
        Reward(as_time(e.earned_at), e.reward, e.reward_id, e.correction, e.previous, e.author, e.reason)
        for e in rows
    ]
    return _without_the_plain(listed, metric) if len(listed) == 1 else listed


def _without_the_plain(listed: list[Reward], metric: Metric) -> list[Reward]:
    sent = [event for event in listed if not event.correction]
    is_plain = (
        metric.aggregation == "once" and len(sent) == 1 and sent[0] is listed[0] and not sent[0].reward_id
    )
    return listed[1:] if is_plain else listed
