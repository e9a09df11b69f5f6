"""The work of `gmcp apply`: what a file makes of each experiment, and what of an operator's it leaves."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from app.cli.remote import Server, path_of
from app.lab.reading.declarations import Declared, at_line
from app.service.experiments.edits import edits_between, in_words
from gmcp_bandit.errors import GmcpError, UnavailableError, quoted
from gmcp_bandit.limits import text_problem
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

Options: TypeAlias = dict[str, Any]

# Refusals that no line of the file has caused.
_NOT_THE_FILES = ("unauthorized", "experiment_changed", "overloaded", "database_unavailable", "database_busy")


class Plan(NamedTuple):
    declared: Declared
    # Of the experiment that it was made for. None if there is none yet.
    tag: str | None
    options: Options
    changes: list[str]
    # What only --force would undo.
    kept: list[str]


def plan(server: Server, declared: Declared, force: bool) -> Plan:
    """The server checks it, and stores nothing."""
    name = declared.name
    if not name or text_problem(name) or "/" in name:
        raise at_line(declared.lines[""], f"{quoted(name)} cannot name an experiment; use text without '/'")
    old, tag = _present(server, name)
    options, kept = _merged(old, declared.options), list[str]()
    if old:
        before = _holdout_before(server, name, old) if force else None
        kept += _arms_paused(old, declared.options, options, force)
        kept += _stopped_or_concluded(old, declared.options, options, force, before)
    made = Plan(declared, tag, options, [], kept)
    return made._replace(changes=list(_changes(old, carry_out(server, made, dry_run=True))))


def carry_out(server: Server, made: Plan, dry_run: bool = False) -> Options:
    name, headers = made.declared.name, {"If-Match": made.tag} if made.tag else {}
    body, headers = json.dumps(made.options), headers | {"Content-Type": "application/json"}
    try:
        saved: Options = server.ask(
            "PUT", path_of(name), content=body, headers=headers, params={"dry_run": True} if dry_run else None
        )
    except GmcpError as error:
        if error.code == "experiment_changed":
            raise GmcpError(
                error.code, f"someone has just changed {quoted(name)}; apply the file again"
            ) from None
        if isinstance(error, UnavailableError) or error.code in _NOT_THE_FILES:
            raise
        raise at_line(made.declared.line_of(error.message), f"in {quoted(name)}, {error.message}") from None
    return saved


def _present(server: Server, name: str) -> tuple[Options, str | None]:
    try:
        with server.answer("GET", path_of(name)) as answer:
            if not (tag := answer.headers.get("ETag")):
                raise UnavailableError(
                    "server_unavailable", f"{server.url} is no gmcp server of this release"
                )
            return json.loads(answer.read()), tag
    except GmcpError as error:
        if error.code != "unknown_experiment":
            raise
    return {}, None


def _merged(old: Options, given: Options) -> Options:
    """What is not named stays, in an arm, a metric, the holdout and the constants too. Wrong parts pass."""

    def over(kept: Any, own: Any) -> Any:
        return kept | own if isinstance(kept, dict) and isinstance(own, dict) else own

    new = (
        old | given | {name: over(old.get(name), given[name]) for name in {"holdout", "tuning"} & set(given)}
    )
    if isinstance(arms := new.get("arms"), list):
        known = {arm["name"]: arm for arm in old.get("arms", ())}
        listed = ({"name": arm} if isinstance(arm, str) else arm for arm in arms)
        new["arms"] = [over(known.get(_name(arm)), arm) for arm in listed]
    if isinstance(metrics := new.get("metrics"), dict):
        known = old.get("metrics", {})
        new["metrics"] = {
            name: over(known.get(name), {} if own is None else own) for name, own in metrics.items()
        }
    return new


def _name(arm: Any) -> str | None:
    return name if isinstance(arm, dict) and isinstance(name := arm.get("name"), str) else None


def _arms_paused(old: Options, given: Options, new: Options, force: bool) -> Iterator[str]:
    """Changes `new`."""
    if not isinstance(new["arms"], list):
        return
    wanted = {
        _name(arm) for arm in given.get("arms", ()) if _name(arm) and arm.get("paused") not in (None, False)
    }
    listed = {_name(arm): arm for arm in new["arms"]}
    for arm in (arm for arm in old["arms"] if arm["paused"] and arm["name"] not in wanted):
        if arm["name"] in listed:
            listed[arm["name"]]["paused"] = not force
        elif new["open_arms"] and not force:
            # Or any request could bring it.
            new["arms"].append(arm)
        else:
            continue
        if not force:
            yield f"the pause of {quoted(arm['name'])}"


def _stopped_or_concluded(
    old: Options, given: Options, new: Options, force: bool, before: Any
) -> Iterator[str]:
    """Changes `new`. With `force`, a holdout whose share the file does not name is as it was `before`."""
    is_stop_undone = _share(old) == 1 and not ("holdout" in given and _share(given) == 1)
    is_opened = bool(old["concluded"]) and not given.get("concluded")
    if force and (is_stop_undone or is_opened):
        new["concluded"] = given.get("concluded")
        own = given.get("holdout", {})
        if isinstance(own, dict) and "share" not in own:
            new["holdout"] = (before or {}) | own or None
    elif is_stop_undone or is_opened:
        new["concluded"] = old["concluded"] if is_opened else new["concluded"]
        new["holdout"] = new["holdout"] if _share(given) == 1 else old["holdout"]
        yield from ["the emergency stop"] * is_stop_undone + ["the conclusion"] * is_opened
    if new["concluded"] and "holdout" not in given and 0 < (_share(new) or 0) < 1:
        new["holdout"] = new["holdout"] | {"share": 0}


def _share(options: Options) -> Any:
    return holdout.get("share") if isinstance(holdout := options.get("holdout"), dict) else None


def _holdout_before(server: Server, name: str, old: Options) -> Any:
    """As it was before the present stop and conclusion, by the newest changes."""
    then = dict(old)
    for change in server.ask("GET", f"{path_of(name)}/changes")["changes"]:
        if _share(then) != 1 and not then["concluded"]:
            break
        then |= {edit["option"]: edit["before"] for edit in change["edits"]}
    return then["holdout"]


def _changes(old: Options, new: Options) -> Iterator[str]:
    after = _spec(new)
    before = _spec(old) if old else Spec.model_construct(arms=[])
    if not old:
        yield "created"
    for edit in edits_between(before, after):
        yield from in_words(*edit)
    was, now = ([arm.name for arm in spec.arms] for spec in (before, after))
    if was != now and set(was) == set(now):
        yield "reordered the arms"


def _spec(options: Options) -> Spec:
    return parse(Spec, {name: own for name, own in options.items() if name != "name"})
