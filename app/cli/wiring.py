"""Builds the running parts from the settings."""

import gc
import secrets
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import URL

from app.api.access import parse_keys
from app.cli import logs, migrating
from app.cli.remote import Server
from app.cli.settings import Settings, allow_deep_values
from app.service.context import Context
from app.store import schema
from app.store.engine.database import Database, parse_url
from app.store.learning.cache import ModelCache
from gmcp_bandit.errors import ConflictError, NotFoundError, UnavailableError


class StoreInUseError(ConflictError):
    """Another process writes the embedded store. `url` is its address, if it is a server."""

    def __init__(self, file: Path) -> None:
        address = _address_file(file)
        self.file, self.url = file, address.read_text() if address.exists() else None
        holder = f"the server at {self.url}" if self.url else "another gmcp command"
        super().__init__(
            "store_in_use", f"{file} is in use by {holder}; stop it, or choose another --data-dir"
        )


def announce(store: Path, address: str) -> str:
    """Tell other commands where the server is. Returns a key for it that only the store's owner can read.

    The owner could write a key into the store, were the server not holding it.
    """
    key = secrets.token_urlsafe(32)
    _owner_file(store).touch(0o600, exist_ok=False)
    _owner_file(store).write_text(key)
    _address_file(store).write_text(address)
    return key


def owner_key(store: Path) -> str | None:
    with suppress(OSError):
        return _owner_file(store).read_text()
    return None


def _address_file(store: Path) -> Path:
    return store.with_name(store.name + ".address")


def _owner_file(store: Path) -> Path:
    return store.with_name(store.name + ".key")


def _withdraw(store: Path) -> None:
    for file in (_address_file(store), _owner_file(store)):
        file.unlink(missing_ok=True)


def open_context(settings: Settings, writable: bool = True) -> Context:
    if settings.database_url:
        url = parse_url(settings.database_url, writable)
    else:
        url = URL.create("sqlite", database=str(settings.data_dir / "gmcp.sqlite3"))
    return Context(Database(url), ModelCache(settings.redis_url) if settings.redis_url else None)


def prepare_process(settings: Settings) -> None:
    logs.configure(settings.log_level)
    allow_deep_values()
    # A transaction changes hands with the interpreter a dozen times, each a wait of this long at worst.
    sys.setswitchinterval(0.001)
    # What the imports made never becomes garbage, and a batch makes thousands of objects at once.
    gc.freeze()
    gc.set_threshold(20_000)


def open_for_refits(settings: Settings) -> Context:
    """A server's child loads this module to call it, and so has no need to build the routes."""
    prepare_process(settings)
    return open_context(settings)


@contextmanager
def writing(settings: Settings, patience: float = 1) -> Iterator[Context]:
    """The store, migrated, and if it is embedded held by this process alone."""
    with closing(open_context(settings)) as context, _exclusive(context.database.file, patience):
        with _reachable():
            migrating.migrate(context.database, settings.log_level)
        yield context


@contextmanager
def reading(settings: Settings, any_schema: bool = False) -> Iterator[Context]:
    with closing(open_context(settings, writable=False)) as context:
        if (file := context.database.file) and not file.exists():
            raise NotFoundError("no_store", f"there is no store at {file}; give --data-dir or --database-url")
        with _reachable(), context.database.read() as connection:
            if not (any_schema or schema.is_current(connection)):
                raise ConflictError("old_store", "the store's schema is not up to date; run `gmcp migrate`")
        yield context


@contextmanager
def _reachable() -> Iterator[None]:
    """At start-up the reader is an operator, who needs the driver's own words."""
    try:
        yield
    except UnavailableError as error:
        reason = str(error.__cause__ or error).partition("\n")[0]
        raise UnavailableError(
            error.code, f"cannot use the database ({reason}); check GMCP_DATABASE_URL or GMCP_DATA_DIR"
        ) from None


@contextmanager
def _exclusive(file: Path | None, patience: float) -> Iterator[None]:
    if file is None:
        yield
        return
    # The log holds personal data.
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = FileLock(file.with_name(file.name + ".lock"))
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        raise StoreInUseError(file) from None
    try:
        _withdraw(file)
        yield
    finally:
        _withdraw(file)
        lock.release()


def holder(url: str, settings: Settings) -> Server:
    """The server that holds an embedded store."""
    key = settings.owner_key or dict(parse_keys(settings.api_keys)).get("admin")
    return Server(url, key, "it holds this store, so give --api-keys admin:KEY", is_local=True)
