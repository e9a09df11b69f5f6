"""Takes a checked log into the store: directly, or through the server that holds an embedded one."""

import hashlib
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import httpx
from rich.progress import Progress

from app.api.access import parse_keys
from app.api.bodies import lines
from app.cli import wiring
from app.cli.settings import Settings
from app.lab.logs import Log
from app.service import importing
from app.service.importing import Imported
from gmcp_bandit.errors import GmcpError, UnavailableError


def load(
    settings: Settings,
    experiment: str,
    file: Path,
    log: Log,
    family: str | None,
    dry_run: bool,
    progress: Progress,
) -> Imported:
    options = next(log.records())[1].options or {"arms": list(log.arms), "family": log.family}
    header = {
        "rows": log.row_count,
        "arms": list(log.arms),
        "options": options | ({"family": family} if family else {}),
    }
    with file.open("rb") as source:
        digest = hashlib.file_digest(source, "sha256").hexdigest()
    with tempfile.TemporaryFile() as stream, tempfile.TemporaryDirectory() as scratch:
        importing.write_stream(
            stream, header, progress.track(log.records(), log.row_count, description="Reading"), digest
        )
        if dry_run and not settings.database_url and not settings.data_dir.exists():
            settings = replace(settings, data_dir=Path(scratch))
        try:
            with wiring.writing(settings) as context:
                advance = partial(progress.advance, progress.add_task("Loading", total=log.row_count))
                return importing.load(context, experiment, lines(stream), dry_run, advance)
        except wiring.StoreInUseError as held:
            if held.url is None:
                raise
            progress.add_task("Loading through the running server", total=None)
            return _send(held.url, settings, experiment, stream, dry_run)


def _send(url: str, settings: Settings, experiment: str, stream: IO[bytes], dry_run: bool) -> Imported:
    headers = {"Content-Type": "application/x-ndjson"}
    if key := dict(parse_keys(settings.api_keys)).get("admin"):
        headers["Authorization"] = f"Bearer {key}"
    try:
        answer = httpx.post(
            f"{url}/experiments/{quote(experiment, safe='')}/import",
            params={"dry_run": dry_run},
            content=stream,
            headers=headers,
            timeout=httpx.Timeout(None, connect=5),
            trust_env=False,
        )
    except httpx.HTTPError as error:
        message = f"the server at {url} did not answer ({type(error).__name__}); it is safe to import again"
        raise UnavailableError("server_unavailable", message) from None
    body: dict[str, Any] = answer.json()
    if answer.status_code in (401, 403):
        raise GmcpError(
            "unauthorized", f"the server at {url} holds this store and needs a key; give --api-keys admin:KEY"
        )
    if answer.is_error:
        raise GmcpError(**body["error"])
    return Imported(**body)
