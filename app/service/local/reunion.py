"""Gives newly uploaded decisions the feedback that overtook them, and that which came with them."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.covariate_checks import Reviewer
from app.service.events.reports import Miss, tally_name
from app.service.events.sources import sources_of
from app.service.local.rows import Made
from app.service.outcomes.attribution import UnitReward
from app.service.outcomes.intake import Intake
from app.service.outcomes.overtaking import ById, Kept, dated, withdrawn_value
from app.service.replies import ReceiptStatus
from app.service.requests import FeedbackRequest
from app.store.engine.codec import pack, unpack_as
from app.store.local import overtaking
from app.store.local.overtaking import Held
from app.store.log import contents, events, journal
from app.store.setup import metrics
from app.store.setup.experiments import Experiment
from app.store.tracking import keys
from gmcp_bandit import units
from gmcp_bandit.errors import GmcpError

_REASON = "It belongs to a later decision, which a client had yet to upload."


class Reunion:
    """The transaction holds the experiment's lock, and has written the `new` decisions."""

    def __init__(
        self,
        connection: Connection,
        experiment: Experiment,
        new: Sequence[Made],
        feedback: Sequence[ById],
        counts: Counts,
        now: float,
    ) -> None:
        self._connection, self._experiment, self._counts = connection, experiment, counts
        # What became of each of the `feedback`; and the arms that need a refit.
        self.results: list[ReceiptStatus | GmcpError] = []
        self.grown: list[int] = []
        ids, by_unit = {slot.row.id for made in new for slot in made.slots}, dict[Held, UnitReward]()
        # By digest, its unit's first.
        firsts = {
            digest: made.logged
            for made in sorted(new, key=lambda m: -m.logged.time)
            for digest in made.digests
        }
        found = overtaking.find(connection, experiment.id, [*ids, *firsts])
        items = [*feedback, *(self._by_id(held.subject, held) for held in found if held.subject in ids)]
        for held in sorted(found, key=lambda held: held.earned_at):
            if (first := firsts.get(held.subject)) and first.time <= held.earned_at:
                time, unit = datetime.fromtimestamp(held.earned_at, UTC), units.as_text(first.unit)
                request = FeedbackRequest.model_construct(**_kept(held).fields, unit=unit, time=time)
                by_unit[held] = UnitReward(request, experiment.id, is_known=True)
        if not (items or by_unit):
            return
        earlier = [ById(held.went_to, None) for held in by_unit if held.went_to]
        self._intake = Intake(connection, [*items, *by_unit.values(), *earlier], now, Reviewer())
        results = {
            k: self._take(items[k]) for k in sorted(range(len(items)), key=lambda k: items[k].heard_at or 0)
        }
        self.results = [results[k] for k in range(len(feedback))]
        moved = [self._move(held, reward) for held, reward in by_unit.items()]
        overtaking.drop(connection, experiment.id, ids.intersection(held.subject for held in found))
        overtaking.add(connection, [held for held in moved if held not in by_unit], replacing=True)
        self.grown = self._intake.write(contents.Writer())

    def _move(self, held: Held, reward: UnitReward) -> Held:
        """A unit's value goes where it would have gone, had the decisions been uploaded before it came."""
        target, kept, [metric] = self._intake.destination(reward), _kept(held), reward.metric_names
        if not (target and target != held.went_to and self._hand(self._by_id(target, held), held.went_to)):
            return held
        if kept.miss:
            self._recount(metric, kept.miss)
        if kept.keys:
            self._bring_followers(kept.keys, target, held.went_to)
        return held._replace(went_to=target, body=pack(replace(kept, miss=None)))

    def _hand(self, item: ById, taken_from: str | None) -> bool:
        """Give its one value to its decision. False if that refuses it."""
        assert item.request and item.request.metrics
        if isinstance(self._take(item), GmcpError):
            return False
        if taken_from:
            [metric], id = item.request.metrics, item.request.reward_id
            nothing = withdrawn_value(self._experiment.spec.metric_named(metric), id) or 0.0
            self._take(ById(taken_from, _request(metric, nothing, id, correct=True, reason=_REASON)))
        return True

    def _bring_followers(self, digests: Sequence[str], target: str, earlier: str | None) -> None:
        """Those that wait for it; and those that the `earlier` decision has, if they can follow no other."""
        connection, experiment = self._connection, self._experiment
        if earlier and set(keys.of_decisions(connection, [earlier])[earlier]).issubset(digests):
            views = metrics.views(connection, experiment)
            for name in (name for name, source in sources_of(experiment.spec).items() if source.follows):
                rows = events.of(connection, [earlier], views[name].metric)[earlier]
                corrected = {row.reward_id for row in rows if row.correction}
                for row in (row for row in rows if row.reward_id not in corrected):
                    if withdrawn_value(views[name].spec.reward, row.reward_id) is not None:
                        request = _request(name, row.reward, row.reward_id)
                        self._hand(dated(target, request, row.earned_at, experiment), earlier)
        moved = [target, *keys.find(connection, experiment.id, digests).values()]
        journal.add(connection, journal.noted(experiment, moved))
        keys.add(connection, [keys.Key(digest, experiment.id, target) for digest in digests], moving=True)
        for early in keys.waiting_for(connection, experiment.id, digests):
            request = _request(early.metric, early.reward, early.reward_id)
            if self._hand(dated(target, request, early.earned_at, experiment), None):
                self._recount(early.metric, "not_followed")
        keys.drop_waiting(connection, experiment.id, "digest", digests)

    def _recount(self, metric: str, miss: Miss) -> None:
        self._counts.add(self._experiment.id, tally_name(metric, miss), -1)
        self._counts.add(self._experiment.id, tally_name(metric, "matched"))

    def _by_id(self, id: str, held: Held) -> ById:
        fields = _kept(held).fields
        return dated(
            id,
            FeedbackRequest.model_construct(**fields) if fields else None,
            held.earned_at,
            self._experiment,
        )

    def _take(self, item: ById) -> ReceiptStatus | GmcpError:
        try:
            return self._intake.take(item)["status"]
        except GmcpError as error:
            return error


def _request(metric: str, value: float, id: str | None, **more: Any) -> FeedbackRequest:
    return FeedbackRequest.model_construct(metrics={metric: value}, reward_id=id, **more)


def _kept(held: Held) -> Kept:
    return unpack_as(Kept, held.body)
