"""How two sets of options differ, as the list of changes has it; and the options of an earlier time."""

from typing import Any

from sqlalchemy import Connection

from app.store.setup import changes
from app.store.setup.experiments import Experiment
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

_MOST_UNDONE = 10_000


def edits_between(old: Spec, new: Spec) -> list[list[Any]]:
    before, after = _by_key(old), _by_key(new)
    return [
        [key, before.get(key), after.get(key)] for key in before | after if before.get(key) != after.get(key)
    ]


def options_at(connection: Connection, experiment: Experiment, time: float) -> Spec:
    """The later changes are undone. An arm that was removed since comes last."""
    options = _by_key(experiment.spec)
    for change in changes.newest(connection, experiment.id, time, _MOST_UNDONE):
        for what, before, _ in change.edits:
            if not isinstance(what, str) or what in options:
                options[what if isinstance(what, str) else tuple(what)] = before
    arms = [{"name": key[1], **own} for key, own in options.items() if isinstance(key, tuple) and own]
    return parse(Spec, {key: own for key, own in options.items() if isinstance(key, str)} | {"arms": arms})


def _by_key(spec: Spec) -> dict[Any, Any]:
    arms = {("arms", arm.name): arm.model_dump(exclude={"name"}) for arm in spec.arms}
    return {**spec.model_dump(exclude={"arms"}), **arms}
