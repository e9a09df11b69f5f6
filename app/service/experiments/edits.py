"""How two sets of options differ, as the list of changes has it; and the options of an earlier time."""

import json
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection

from app.store.setup import changes
from app.store.setup.experiments import Experiment
from gmcp_bandit.options import ArmOptions, Spec
from gmcp_bandit.parsing import field_name, parse

_MOST_UNDONE = 10_000
_PLAIN_ARM = ArmOptions().model_dump()


def edits_between(old: Spec, new: Spec) -> list[list[Any]]:
    before, after = _by_key(old), _by_key(new)
    return [
        [key, before.get(key), after.get(key)] for key in before | after if before.get(key) != after.get(key)
    ]


def in_words(what: str | list[str] | tuple[str, str], before: Any, after: Any) -> Iterator[str]:
    """One edit, in a line for each field that it changes. Users' text is quoted as in JSON."""
    option, arm = (what, None) if isinstance(what, str) else what
    was, now = (own.get("share") if option == "holdout" and own else None for own in (before, after))
    if option == "erased_decisions":
        yield f"erased {after:,} decision{'s' * (after != 1)}" if after else "erased the traces of a person"
    elif option == "pinned_version":
        yield "undid the rollback" if after is None else f"rolled back to model version {after}"
    elif option == "old_rule":
        rules = ("an arm at random" if own is None else _json(own) for own in (before, after))
        yield "the old rule went from {} to {}, so the comparison began anew".format(*rules)
    elif option == "concluded":
        shipped = after and ("the bandit itself" if after["ship"] is None else _json(after["ship"]))
        yield f"concluded, and shipped {shipped}" if after else "opened again"
    elif arm is not None and not (before and after):
        rest = {name: own for name, own in (after or {}).items() if own != _PLAIN_ARM.get(name)}
        yield f"{'added' if after else 'removed'} the arm {_json(arm)}" + f" with {_json(rest)}" * bool(rest)
    else:
        remark = " (the emergency stop)" if now == 1 != was else " (resumed)" if was == 1 != now else ""
        for line in _differences(option if arm is None else f"arm {_json(arm)}", before, after):
            yield line + remark
            remark = ""


def _differences(field: str, before: Any, after: Any) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _differences(f"{field}.{field_name([key])}", before.get(key), after.get(key))
    elif before != after:
        yield f"{field}: {_json(before)} → {_json(after)}"


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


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
