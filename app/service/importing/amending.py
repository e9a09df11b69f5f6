"""The values that a file brings for decisions which are in the log already."""

from collections import Counter
from collections.abc import Iterable, Sequence

from sqlalchemy import Connection

from app.service.importing.rows import Staged, event_of, seconds
from app.service.outcomes.settler import Settler
from app.service.records import Measured
from app.store.log import decision_log, events
from app.store.log.rows import Entry, EventRow, Further, Shown
from app.store.setup.experiments import Experiment
from gmcp_bandit.metric import REWARD, REWARD_NAME
from gmcp_bandit.settling import Event


class Amendments:
    def __init__(self) -> None:
        # By decision and metric; each with the arm that was given.
        self._values: dict[tuple[str, str], tuple[Shown, Measured]] = {}

    def of_known(
        self, connection: Connection, views: dict[str, Experiment], known: Sequence[tuple[Entry, Staged]]
    ) -> int:
        """Note what the file knows better than these entries. Returns on how many rows it does."""
        ids = [entry.decision.id for entry, staged in known if len(staged.values) > 1]
        further, logged, count = decision_log.further(connection, ids), events.of_all(connection, ids), 0
        for entry, staged in known:
            id, better = entry.decision.id, []
            for name, own in staged.values.items():
                k = views[name].metric
                seen = entry if k == REWARD else further[id].get(k, Further()).entry(entry.decision)
                better += [name] * _knows_better(seen, own, logged[id, k])
            count += self._note(id, staged, better)
        return count

    def of_repeated(self, first: Staged, again: Staged) -> bool:
        """The file has a decision twice. True if the second row has a value that the first lacks."""
        lacking = (name for name in again.values if first.values.get(name, Measured()).value is None)
        return self._note(first.row.id, again, [name for name in lacking if _is_final(again.values[name])])

    def settle(self, settler: Settler) -> None:
        """The log may have learned more meanwhile, so each is judged again."""
        entries = settler.catch_up({id for id, _ in self._values})
        for (id, name), (given, own) in sorted(self._values.items(), key=lambda each: each[1][1].order or 0):
            if not (view := id in entries and settler.views[entries[id].decision.experiment_id].get(name)):
                continue
            entry = settler.entry(id, view)
            if own.value is None or not _knows_better(entry, own, settler.events_of(view, entry)):
                continue
            if own.unlearned and own.window_end:
                entry = Entry(entry.decision._replace(closes_at=seconds(own.window_end)), entry.sample)
            # A file that knows of no override takes back none that another metric's sample has.
            if given[:2] == entry.decision.shown[:2] and not (name == REWARD_NAME and entry.sample):
                given = settler.given(id)
            listed = [(event_of(event), event.by, event.reason) for event in own.events or ()]
            settler.adopt(view, entry, given, own.value, listed)
        settler.write()

    def _note(self, id: str, staged: Staged, names: Sequence[str]) -> bool:
        self._values |= {(id, name): (staged.given, staged.values[name]) for name in names}
        return bool(names)


def _is_final(own: Measured) -> bool:
    return own.value is not None and not own.window_closes and not own.defaulted


def _knows_better(entry: Entry, own: Measured, logged: Iterable[Event | EventRow]) -> bool:
    """Whether the log has no value, or had it from within the window."""
    decision, sample = entry
    if not _is_final(own):
        return False
    if decision.closes_at is None:
        return sample is None and not (decision.deferred and decision.is_own)
    if not decision.imported or sample is None:
        return decision.imported
    if sample.metric == REWARD or sample.defaulted:
        return sample.reward != own.value
    # Its window's end says nothing of which is the later, so the events must.
    said = Counter((event.reward, event.reward_id, event.correction) for event in own.events or ())
    said -= Counter((event.reward, event.reward_id, event.correction) for event in logged)
    return sample.reward != own.value and bool(said)
