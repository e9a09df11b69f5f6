"""`gmcp serve`, `gmcp worker`, `gmcp migrate` and `gmcp backup`."""

import logging
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app.cli import settings as s
from gmcp_bandit.errors import InvalidInputError

_log = logging.getLogger(__name__)


def serve(
    host: Annotated[str, typer.Option(envvar="GMCP_HOST", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(envvar="GMCP_PORT", min=0, max=65_535, help="0 takes a free one.")
    ] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="API processes. More than one needs Postgres.")] = 1,
    arms: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,C", help="Create the experiment `default` with these arms, if there is none."
        ),
    ] = None,
    family: Annotated[
        s.Family, typer.Option(help="Its rewards: any number, a click, or a count.")
    ] = "linear",
    database_url: s.DatabaseUrl = None,
    redis_url: s.RedisUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
    api_keys: s.ApiKeys = None,
    allow_unauthenticated: s.AllowUnauthenticated = False,
    allowed_hosts: s.AllowedHosts = None,
    cors_origins: s.CorsOrigins = None,
    cache_mb: s.CacheMb = s.CACHE_MB,
    log_level: s.LogLevel = "info",
    seed: s.Seed = None,
    say_ready: Annotated[
        bool | None,
        typer.Option(
            "--say-ready/--log-only", help="Print a plain line once it answers. Default: on a terminal."
        ),
    ] = None,
) -> None:
    """Serve decisions and the dashboard, after migrating.

    With no settings, everything runs in this one process on a SQLite file.

    Example: gmcp serve --arms small,banner --family logistic
    """
    from app.api.access import parse_keys
    from app.api.origins import parse_origins
    from app.cli import logs, processes, wiring
    from app.service.access import keys
    from app.service.experiments import management
    from gmcp_bandit.options import Spec
    from gmcp_bandit.parsing import parse

    settings = s.Settings(
        database_url, redis_url, data_dir, api_keys, allowed_hosts, cache_mb, log_level, seed, cors_origins
    )
    if workers > 1 or redis_url:
        _require_postgres(settings, "--workers above 1" if workers > 1 else "GMCP_REDIS_URL")
    if workers > 1 and seed is not None:
        raise InvalidInputError(
            "invalid_setting", "--seed would give every process the same draws; use --workers 1"
        )
    may_be_public = bool(parse_keys(api_keys)) or allow_unauthenticated
    parse_origins(cors_origins)
    with (
        wiring.writing(settings) as context,
        processes.listen(host, port, may_be_public or keys.is_closed(context)) as listener,
    ):
        if arms is not None:
            options = {"arms": [arm.strip() for arm in arms.split(",")], "family": family}
            management.ensure(context, "default", parse(Spec, options))
        address = processes.address_of(listener)
        if context.database.file:
            settings = replace(settings, owner_key=wiring.announce(context.database.file, address))
        context.close()
        logs.configure(log_level)
        _log.info(
            f"serving on {address}, once the numerical kernels are loaded", extra={"fields": {"url": address}}
        )
        if sys.stdout.isatty() if say_ready is None else say_ready:
            processes.say_when_ready(address)
        processes.run_several(workers, partial(processes.run_api, settings, listener))


def worker(
    concurrency: Annotated[
        int, typer.Option(min=1, help="Processes; each looks after its own share of the arms.")
    ] = 1,
    database_url: s.DatabaseUrl = None,
    redis_url: s.RedisUrl = None,
    cache_mb: s.CacheMb = s.CACHE_MB,
    log_level: s.LogLevel = "info",
) -> None:
    """Refit models for servers on Postgres and Redis.

    Start as many as you like, anywhere."""
    settings = s.Settings(database_url, redis_url, cache_mb=cache_mb, log_level=log_level)
    if not redis_url:
        raise InvalidInputError(
            "invalid_setting", "a worker needs GMCP_REDIS_URL; without Redis, `gmcp serve` refits by itself"
        )
    _require_postgres(settings, "a worker")

    from app.cli import logs, processes, wiring
    from worker.runner import give_way

    with wiring.writing(settings):
        logs.configure(log_level)
    give_way()
    processes.run_several(concurrency, partial(processes.run_worker, settings))


def migrate(database_url: s.DatabaseUrl = None, data_dir: s.DataDir = s.DATA_DIR) -> None:
    """Bring the store's schema up to date.

    Safe to interrupt, and to run from several processes at once."""
    from app.cli import wiring

    settings = s.Settings(database_url, data_dir=data_dir)
    try:
        with wiring.writing(settings, patience=10):
            pass
    except wiring.StoreInUseError:
        # Whoever holds it has migrated it, unless that is an older release.
        with wiring.reading(settings):
            pass
    typer.echo("The schema is up to date.")


def _require_postgres(settings: s.Settings, what: str) -> None:
    if not (settings.database_url or "").startswith("postgres"):
        raise InvalidInputError(
            "invalid_setting",
            f"{what} needs Postgres, since the embedded SQLite store is for one process; "
            "set GMCP_DATABASE_URL",
        )


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the copy.")],
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
) -> None:
    """Write a consistent copy of the embedded store, while it serves.

    To restore it, put it in an empty data folder as gmcp.sqlite3."""
    from app.cli import wiring
    from app.lab.writing import replacing

    if (database_url or "").startswith("postgres"):
        raise InvalidInputError(
            "invalid_setting", "this copies the embedded store; for Postgres, use pg_dump"
        )
    with wiring.reading(s.Settings(database_url, data_dir=data_dir), any_schema=True) as context:
        assert context.database.file
        if str(file.resolve()).startswith(str(context.database.file.resolve())) and file.exists():
            raise InvalidInputError("invalid_option", "FILE: is part of the store itself; name another file")
        with replacing(file) as draft:
            # The log holds personal data.
            draft.touch(0o600)
            context.database.copy_to(draft)
    typer.echo(f"Wrote {file}.")
