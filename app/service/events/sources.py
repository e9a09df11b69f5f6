"""Which experiments want which events."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from app.service.access.callers import Caller
from app.service.context import Context
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.metric import REWARD_NAME, Source
from gmcp_bandit.options import Spec


def sources_of(spec: Spec) -> dict[str, Source]:
    """By metric. An experiment that has none takes no merges either."""
    further = {name: options.source for name, options in spec.metrics.items() if options.source}
    return {REWARD_NAME: spec.reward_from} | further if spec.reward_from else further


class Listener(NamedTuple):
    """A metric that names an event."""

    experiment_id: int
    metric: str
    source: Source
    family: FamilyName
    # The properties by which other events may follow this one.
    keys: tuple[str, ...]


class Audience(NamedTuple):
    experiment_ids: list[int]
    by_event: dict[str, list[Listener]]

    @classmethod
    def of(cls, listening: Iterable[Experiment]) -> "Audience":
        ids, by_event = [], defaultdict(list)
        for experiment in listening:
            ids.append(experiment.id)
            sources, measured = sources_of(experiment.spec), experiment.spec.measured
            following = {(each.event, each.follows) for each in sources.values() if each.follows}
            followed = {key for _, key in following}
            for metric, source in sources.items():
                keys = () if source.follows else (k for k in followed if (source.event, k) not in following)
                listener = Listener(experiment.id, metric, source, measured[metric].family, tuple(keys))
                by_event[source.event].append(listener)
        return cls(ids, dict(by_event))


class Audiences:
    def __init__(self, context: Context) -> None:
        self._context = context
        # The store's stamp, the experiments that name an event, and their audience by a key's patterns.
        self._known: tuple[object, list[Experiment], dict[object, Audience]] = None, [], {}

    def of(self, caller: Caller) -> Audience:
        """It asks the store each time: an event that an outdated list passed over would be lost for good."""
        known = self._known
        with self._context.database.read() as connection:
            if (stamp := experiments.stamp(connection)) != known[0]:
                listening = [each for each in experiments.every(connection) if sources_of(each.spec)]
                known = self._known = stamp, listening, {}
        _, listening, by_patterns = known
        patterns = None if caller.experiments is None else frozenset(caller.experiments)
        if patterns not in by_patterns:
            by_patterns[patterns] = Audience.of(each for each in listening if caller.sees(each.name))
        return by_patterns[patterns]
