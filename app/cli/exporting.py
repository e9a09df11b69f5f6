"""The work of `gmcp export`: from a store or a server into files, and the cursor that goes with them."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from filelock import FileLock, Timeout

from app.cli import wiring
from app.cli.remote import Server, path_of
from app.cli.settings import Settings
from app.lab.writing import Columns, Row, replacing, write_records, write_rows
from app.service.context import Context
from app.service.exporting import increments, whole
from app.service.exporting.layout import Line, Progress, Tombstone, line_of
from app.service.records import Record
from app.service.reporting import history, results
from gmcp_bandit.errors import ConflictError, InvalidInputError, UnavailableError, quoted

Source: TypeAlias = Context | Server

_MOST_CURSOR_BYTES = 1 << 22
_CHANGES: Columns = {
    "time": "time",
    **dict.fromkeys(("role", "by", "reason", "option", "arm"), "text"),
    **dict.fromkeys(("before", "after"), "json"),
}
_RESULTS: Columns = {
    "number": "whole",
    **dict.fromkeys(("started", "ended"), "time"),
    **dict.fromkeys(("why", "ship", "by", "reason", "metric", "against", "verdict"), "text"),
    **dict.fromkeys(("difference", "low", "high", "baseline_reward"), "number"),
    **dict.fromkeys(("decisions", "baseline_decisions"), "whole"),
    **dict.fromkeys(("old_rule", "guardrails"), "json"),
}


class Written(NamedTuple):
    rows: int
    erased: int = 0


@contextmanager
def store(settings: Settings, is_incremental: bool) -> Iterator[Source]:
    """An incremental export notes its run in the store, and only its server may write an embedded one."""
    with ExitStack() as stack:
        source: Source = stack.enter_context(wiring.reading(settings))
        if is_incremental:
            stack.close()
            try:
                source = stack.enter_context(wiring.writing(settings))
            except wiring.StoreInUseError as held:
                if held.url is None:
                    raise
                source = wiring.holder(held.url, replace(settings, owner_key=wiring.owner_key(held.file)))
        yield source


def write_whole(source: Source, name: str, file: Path | None, format: str | None) -> Written:
    lines = _asked(source, "GET", name) if isinstance(source, Server) else whole.records(source, name)
    with closing(lines):
        return Written(write_records((line for line in lines if isinstance(line, Record)), file, format))


def write_increment(source: Source, name: str, file: Path | None, format: str | None, state: Path) -> Written:
    """The state moves on only once the file is there. So a run that is killed loses nothing."""
    cursors, erased = list[str](), 0

    def rows(lines: Iterable[Line]) -> Iterator[Record | Tombstone]:
        nonlocal erased
        for line in lines:
            if not isinstance(line, Progress):
                erased += isinstance(line, Tombstone)
                yield line
                continue
            if not cursors:
                _keep(state, line.cursor)
            cursors.append(line.cursor)
        if len(cursors) < 2:
            raise UnavailableError("server_unavailable", "the export was cut short; it is safe to try again")

    with _alone(state):
        cursor = _kept(state)
        lines = (
            _asked(source, "POST", name, json={"cursor": cursor})
            if isinstance(source, Server)
            else increments.since(source, name, cursor)
        )
        with closing(lines):
            count = write_records(rows(lines), file, format, erasures=True)
        _keep(state, cursors[-1])
    return Written(count - erased, erased)


def write_changes(source: Source, name: str, file: Path) -> None:
    """A row for each edit, oldest first."""
    changes = list(_listed(source, name, "changes"))[::-1]
    _write((change | edit for change in changes for edit in change["edits"]), _CHANGES, file)


def write_results(source: Source, name: str, file: Path) -> None:
    """A row for each metric of each result."""
    rows = (
        lift
        | dict(zip(("low", "high"), lift["interval"] or (None, None), strict=True))
        | result
        | {"metric": metric, "guardrails": [own for own in result["guardrails"] if own["metric"] == metric]}
        for result in _listed(source, name, "results")
        for metric, lift in result["metrics"].items()
    )
    _write(rows, _RESULTS, file)


def _write(rows: Iterable[Row], columns: Columns, file: Path) -> None:
    typed = (
        {
            name: datetime.fromisoformat(row[name]) if kind == "time" else row[name]
            for name, kind in columns.items()
        }
        for row in rows
    )
    write_rows(typed, columns, file)


def _listed(source: Source, name: str, kind: str) -> Iterator[dict[str, Any]]:
    offset: int | None = 0
    while offset is not None:
        if isinstance(source, Server):
            page = source.ask("GET", f"{path_of(name)}/{kind}", params={"offset": offset})
        elif kind == "results":
            page = results.every(source, name, offset).model_dump(mode="json")
        else:
            page = history.changed(source, name, None, offset).model_dump(mode="json")
        yield from page[kind]
        offset = page["next_offset"]


def _asked(server: Server, method: str, name: str, **body: Any) -> Generator[Line, None, None]:
    yield from map(line_of, server.lines(method, f"{path_of(name)}/export", **body))


@contextmanager
def _alone(state: Path) -> Iterator[None]:
    """Of two runs at once, the one with the older rows could end last."""
    if not state.parent.is_dir() or state.is_dir():
        raise InvalidInputError("invalid_option", "--cursor: name a file in a folder that exists")
    try:
        with FileLock(state.with_name(f".{state.name}.lock"), timeout=0):
            yield
    except Timeout:
        raise ConflictError("cursor_in_use", "--cursor: another export is using it; wait for that") from None


def _kept(state: Path) -> str | None:
    if not state.exists():
        return None
    with state.open("rb") as file:
        text = file.read(_MOST_CURSOR_BYTES).decode("utf-8-sig", "replace").strip()
    if text and not text.startswith("gmcp-cursor-"):
        raise InvalidInputError(
            "invalid_cursor", f"--cursor: {quoted(state.name)} is no cursor; name a new file"
        )
    return text or None


def _keep(state: Path, cursor: str) -> None:
    with replacing(state) as draft:
        draft.write_text(cursor + "\n")
