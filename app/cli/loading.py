"""Takes a log into the store: directly, or through the server that holds an embedded one."""

import gc
import hashlib
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import msgspec
from rich.progress import Progress

from app.cli import wiring
from app.cli.settings import Settings
from app.lab.logs import Log, Roles, diagnostics, open_log
from app.lab.logs.report import direction, printable
from app.lab.logs.versions import Earlier, recognise
from app.lab.reading import ReadOptions
from app.service.importing import loading
from app.service.importing.rows import unknown_metric
from app.service.importing.stream import Header, Imported, Line
from app.service.records import Record
from app.store.log import loads, vocabulary
from app.store.setup import experiments
from gmcp_bandit.data.types import CovariateType
from gmcp_bandit.errors import ConflictError, GmcpError, NotFoundError, quoted
from gmcp_bandit.limits import MAX_ARMS, text_problem
from gmcp_bandit.options import Spec

_encoder = msgspec.json.Encoder()
# Of a longer file, later versions are recognised only if they add rows at an end.
_MOST_HASHED_ROWS = 4_000_000


class Request(NamedTuple):
    experiment: str
    file: Path
    roles: Roles
    options: ReadOptions
    family: str | None
    replace: bool
    dry_run: bool
    append: bool = False


class _Target(NamedTuple):
    """What the experiment has already."""

    spec: Spec | None = None
    loads: Sequence[Earlier] = ()
    # By covariate, the forms in which live requests have had it.
    forms: Mapping[str, set[str]] = {}


class Loaded(NamedTuple):
    log: Log
    imported: Imported
    notes: list[str]
    warnings: list[str]


def load(settings: Settings, request: Request, progress: Progress) -> Loaded:
    # A batch of rows is no garbage, but would set off one search after another through all the libraries.
    gc.freeze()
    gc.set_threshold(200_000)
    with tempfile.TemporaryFile() as stream, tempfile.TemporaryDirectory() as scratch:
        if request.dry_run and not settings.database_url and not settings.data_dir.exists():
            settings = replace(settings, data_dir=Path(scratch))
        target, reading = _target(settings, request.experiment), progress.add_task("Reading", total=None)
        if target.spec:
            _check_roles(request.roles, target.spec)
        # The digest of the records, by which the first release knew a file that was saved again.
        content = hashlib.sha256() if any(load.source.flags is None for load in target.loads) else None

        def spool(batch: Sequence[tuple[int, Record]]) -> None:
            stream.write(_encoder.encode_lines([Line(*pair) for pair in batch]))
            for _, record in batch if content else ():
                assert content
                content.update(
                    _encoder.encode(
                        {k: v for k, v in msgspec.structs.asdict(record).items() if v is not None}
                    )
                )
            progress.advance(reading, len(batch))

        log = open_log(
            request.file,
            replace(request.roles, types=_known_types(target, request.replace)),
            request.options,
            open_arms=bool(target.spec and target.spec.open_arms),
            fingerprinted=True,
            take=spool,
        )
        progress.remove_task(reading)
        digests = [log.source.digest() + f":{request.options.sheet}"[:100] * bool(request.options.sheet)]
        digests += [content.hexdigest()] if content else []
        task = progress.add_task("Loading", total=log.row_count)
        while True:
            header, warnings = _header(request, log, target, digests)
            stream.seek(0)
            try:
                imported = _load(
                    settings, request, header, stream, lambda rows: progress.update(task, completed=rows)
                )
                break
            except GmcpError as error:
                if error.code != "imports_changed":
                    raise
                target = _target(settings, request.experiment)
    options = dict(target.spec) if target.spec else log.options
    notes = [*log.notes, direction(options)]
    if header.known_lines:
        notes.append("rows of an earlier import were recognised; if they only look alike, give --append")
    return Loaded(log, imported, notes, [*warnings, *log.warnings, *_about_learning(log, options)])


def _check_roles(roles: Roles, spec: Spec) -> None:
    if roles.lower_is_better and not spec.lower_is_better:
        raise ConflictError(
            "experiment_conflict",
            '--lower-is-better: the experiment has it false; first PATCH its "lower_is_better"',
        )
    for name in roles.all_metrics:
        if name not in spec.metrics or spec.metrics[name].ratio:
            raise unknown_metric(spec, name, "--metric")
        if name in roles.lower_metrics and not spec.metrics[name].lower_is_better:
            raise ConflictError(
                "experiment_conflict",
                f'--lower-metric: {quoted(name)} has lower_is_better false; first PATCH the "metrics"',
            )


def _about_learning(log: Log, options: Mapping[str, Any]) -> Iterator[str]:
    if options.get("tuning", "auto") == "auto":
        yield from diagnostics.about_left_out(log.sample, log.layout.types)
    if log.layout.averaged:
        yield "totals of amounts hold no variance, so the learner will be too sure of these arms"
    if len({record.weight for record in log.sample}) > 1:
        yield "the log was thinned unevenly (pdrop), but the learner counts each row once, and is biased"


def _target(settings: Settings, name: str) -> _Target:
    if settings.database_url or settings.data_dir.exists():
        # To migrate it. Whoever holds it has done so.
        with suppress(wiring.StoreInUseError), wiring.writing(settings, patience=0):
            pass
    with suppress(NotFoundError), wiring.reading(settings) as context, context.database.read() as connection:
        if not text_problem(name) and (experiment := experiments.named(connection, name)):
            forms = defaultdict(set)
            for covariate, form in vocabulary.known(connection, experiment.id):
                forms[covariate].add(form)
            return _Target(
                experiment.spec,
                [
                    Earlier(load.id, load.source, loads.row_hashes(connection, load.id))
                    for load in loads.of(connection, experiment.id)
                    if load.is_shown
                ],
                forms,
            )
    return _Target()


def _known_types(target: _Target, replacing: bool) -> dict[str, CovariateType]:
    """Codes that live requests send as text are no numbers, though a file cannot show that."""
    dropped = {name for load in target.loads for name in load.source.declared if replacing}
    as_text: dict[str, CovariateType] = {
        name: "category"
        for name, forms in target.forms.items()
        if "number as text" in forms and "number" not in forms
    }
    declared = target.spec.covariate_types if target.spec else {}
    return as_text | {name: kind for name, kind in declared.items() if name not in dropped}


def _header(request: Request, log: Log, target: _Target, digests: list[str]) -> tuple[Header, list[str]]:
    flags, earlier = list(log.layout.flags), [] if request.replace or request.append else target.loads
    has_metrics = bool(log.layout.metric_columns)
    known, hashes, warnings = recognise(log.fingerprints, earlier, has_metrics), log.fingerprints.hashes, []
    for id, source, _ in earlier:
        if (id in known.loads or set(digests) & set(source.digests)) and source.flags not in (None, flags):
            warnings = [
                "these rows were loaded otherwise "
                f"({printable(' '.join(source.flags or ())) or 'with no flags'}), and stay as "
                "they were; to load them this way instead, give --replace"
            ]
    if known.changed:
        warnings.append(
            f"rows whose reward{' or metric' * has_metrics} has changed since they were loaded: "
            f"{known.changed:,}; they stay as they were, unless you give --replace"
        )
    if known.doubtful:
        warnings.append(
            f"rows that an earlier import has too: {known.doubtful:,}, too few to take this file for a later "
            "version of that one, so they count again; if it is one, give --replace"
        )
    # A type must not change what live requests mean, or have them refused.
    types = {
        name: kind for name, kind in log.layout.types.items() if target.forms.get(name, set()) <= _FORMS[kind]
    }
    header = Header(
        digests,
        log.row_count,
        dict(log.options) | ({"family": request.family} if request.family else {}),
        [] if log.options.get("open_arms") or len(log.arms) > 10 * MAX_ARMS else list(log.arms),
        types,
        replace=request.replace,
        append=request.append,
        restores=log.layout.kind == "export",
        file_rows=len(hashes),
        fingerprint=log.fingerprints.total,
        flags=flags,
        continues=known.continues,
        row_hashes=hashes.tobytes() if len(hashes) <= _MOST_HASHED_ROWS else None,
        known_lines=known.lines,
        known_loads=[load.load_id for load in target.loads],
    )
    return header, warnings


_FORMS = {
    "number": {"number", "boolean", "missing"},
    "boolean": {"boolean", "boolean as text", "missing"},
    "category": {"missing", "number as text", "boolean as text", "sentence", "list", "other"},
    "text": {"missing", "number as text", "boolean as text", "sentence", "list", "other"},
    "words": {"missing", "sentence", "list", "other"},
    "ignore": set(),
}


def _load(
    settings: Settings, request: Request, header: Header, stream: IO[bytes], progress: Callable[[int], None]
) -> Imported:
    try:
        with wiring.writing(settings) as context:
            return loading.load(context, request.experiment, header, stream, request.dry_run, progress)
    except wiring.StoreInUseError as held:
        if held.url is None:
            raise
        ended = threading.Event()
        watcher = threading.Thread(target=_watch, args=(settings, ended, progress))
        watcher.start()
        try:
            body = chain([_encoder.encode(header) + b"\n"], iter(partial(stream.read, 1 << 20), b""))
            return _send(held.url, settings, request, body)
        finally:
            ended.set()
            watcher.join()


def _watch(settings: Settings, ended: threading.Event, progress: Callable[[int], None]) -> None:
    with suppress(GmcpError), closing(wiring.open_context(settings)) as context:
        while not ended.wait(0.5):
            with context.database.read() as connection:
                progress(max((load.progress for load in loads.unfinished(connection)), default=0))


def _send(url: str, settings: Settings, request: Request, body: Iterator[bytes]) -> Imported:
    path = f"/experiments/{quote(request.experiment, safe='')}/import"
    headers = {"Content-Type": "application/x-ndjson"}
    options = {"params": {"dry_run": request.dry_run}, "content": body, "headers": headers}
    return Imported(**wiring.holder(url, settings).ask("POST", path, **options))
