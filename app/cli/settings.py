"""The settings. Each is a flag and an environment variable."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

DATA_DIR = Path("gmcp-data")
CACHE_MB = 2_048


def allow_deep_values() -> None:
    """The log can hold a value that is nested almost as deep as Python's default lets a request be."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 1_500))


def _setting(name: str, meaning: str, **options: Any) -> Any:
    variable = f"GMCP_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, help=meaning, **options)


DatabaseUrl = Annotated[
    str | None,
    _setting("database-url", "postgresql://...; by default a SQLite file in the data folder.", metavar="URL"),
]
RedisUrl = Annotated[
    str | None,
    _setting("redis-url", "Serve models from Redis, and leave refits to `gmcp worker`.", metavar="URL"),
]
DataDir = Annotated[Path, _setting("data-dir", "The embedded store's folder.")]
ApiKeys = Annotated[
    str | None,
    _setting("api-keys", "role:key,role:key, with the roles serve, read and admin.", metavar="KEYS"),
]
Url = Annotated[
    str | None, typer.Option("--url", metavar="URL", help="Ask the server there, and not the store.")
]
ApiKey = Annotated[str | None, _setting("api-key", "For the server at --url.", metavar="KEY")]
AllowUnauthenticated = Annotated[
    bool, _setting("allow-unauthenticated", "Listen beyond loopback even without keys.")
]
AllowedHosts = Annotated[
    str | None,
    _setting("allowed-hosts", "Without keys: host names to answer to, besides localhost.", metavar="A,B"),
]
CorsOrigins = Annotated[
    str | None,
    _setting("cors-origins", "The origins whose pages may call the serving routes.", metavar="A,B"),
]
CacheMb = Annotated[int, _setting("cache-mb", "Memory for samples, per refitting process.", min=0)]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], _setting("log-level", "debug logs every request.")
]
Seed = Annotated[
    int | None, _setting("seed", "Seed the random draws, for a run that repeats. One process only.")
]
Family = Literal["linear", "logistic", "poisson"]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")]


@dataclass(frozen=True)
class Settings:
    database_url: str | None = field(default=None, repr=False)
    redis_url: str | None = field(default=None, repr=False)
    data_dir: Path = DATA_DIR
    api_keys: str | None = field(default=None, repr=False)
    allowed_hosts: str | None = None
    cache_mb: int = CACHE_MB
    log_level: str = "info"
    seed: int | None = None
    cors_origins: str | None = None
    # Made at each start of a server on an embedded store. See `wiring.announce`.
    owner_key: str | None = field(default=None, repr=False)
