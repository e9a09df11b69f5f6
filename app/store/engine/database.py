"""Connections and transactions, the same on Postgres and on SQLite."""

import logging
import math
import re
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import psycopg
from psycopg import pq
from psycopg.adapt import PyFormat
from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url
from sqlalchemy.pool import ConnectionPoolEntry, QueuePool

from app.store.engine.watchdog import HAS_SESSION, Watchdog
from gmcp_bandit.errors import InvalidInputError, UnavailableError

_log = logging.getLogger(__name__)

_LOCK_SECONDS = 8
_BUSY_MILLISECONDS, _SCRUB_MILLISECONDS = 2_000, 50
_TRUSTED_SECONDS = 2.0
_CONNECT = {
    "connect_timeout": "2",
    "keepalives_idle": "10",
    "tcp_user_timeout": "10000",
    "client_encoding": "utf8",
}
_LEAST_SQLITE = (3, 35)
_WRITERS_CACHE = f"PRAGMA cache_size=-{64 << 10}"
# Every query is written for an index. Left to itself, the planner caches scans of the whole log
# that it chose while the log was still small.
_SETTINGS = {
    **dict.fromkeys(
        ("enable_seqscan", "enable_hashjoin", "enable_mergejoin", "enable_bitmapscan", "jit"), "off"
    ),
    # Each statement after a lock must see what its last holder wrote.
    "default_transaction_isolation": "read committed",
    "lock_timeout": f"{_LOCK_SECONDS}s",
    "idle_in_transaction_session_timeout": "60s",
    # With fewer, a number would not come back as it went in.
    "extra_float_digits": "3",
}
_DURABLE = "coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on')"
_SET = ", ".join(f"set_config('{name}', '{value}', {{local}})" for name, value in _SETTINGS.items())
_SET = f"SELECT {_SET}, set_config('synchronous_commit', {_DURABLE}, {{local}})"
_SEVERAL_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^/]*@)?)([^/?@]*,[^/?@]*)(.*)")
_READ_ONLY = "25006"


class RacedError(UnavailableError):
    """Another transaction got there first. Running this one again will see its work."""


def raced() -> RacedError:
    return RacedError("database_busy", "another request wrote the same thing at once; retry")


def parse_url(text: str, writable: bool = True) -> URL:
    """Of several hosts, libpq takes the first that answers, and that is `writable` if that is asked."""
    query = {**_CONNECT, "target_session_attrs": "read-write" if writable else "any"}
    if several := _SEVERAL_HOSTS.fullmatch(text):
        hosts = [re.fullmatch(r"\[?(.*?)\]?(?::(\d+))?", unquote(host)) for host in several[2].split(",")]
        query["host"] = ",".join(host[1] for host in hosts if host)
        query["port"] = ",".join(host[2] or "5432" for host in hosts if host)
        text = several[1] + several[3]
    try:
        url = make_url(text)
    except (exc.ArgumentError, ValueError):
        url = None
    if url and url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg", query={**query, **url.query})
    if url and url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise InvalidInputError(
        "invalid_setting", "GMCP_DATABASE_URL: use postgresql://USER:PASSWORD@HOST/NAME or sqlite:///FILE"
    )


class Database:
    """Any failure of the database leaves here as an UnavailableError."""

    def __init__(self, url: URL) -> None:
        self.file = Path(url.database) if url.drivername == "sqlite" and url.database else None
        self._turn = threading.Lock()
        self._held: Connection | None = None
        # The last process may have ended before it could.
        self._scrub_is_due = True
        self._may_write = True
        if self.file and sqlite3.sqlite_version_info < _LEAST_SQLITE:
            raise InvalidInputError(
                "invalid_setting",
                f"this Python has SQLite {sqlite3.sqlite_version}, and the embedded store needs 3.35; "
                "use a newer Python, or set GMCP_DATABASE_URL",
            )
        if self.file:
            self._reader = _engine(url, 16, _prepare_sqlite)
            # One writing connection: older SQLite builds can corrupt a WAL under several.
            self._writer = _engine(url, 1, _prepare_sqlite)
            event.listen(self._writer, "connect", lambda driver, _: driver.execute(_WRITERS_CACHE))
        else:
            self._writer = _engine(url, 16, _prepare_postgres, isolation_level="READ COMMITTED")
            _watch(self._writer)
            event.listen(self._writer, "checkout", _check_alive)
            self._reader = self._writer.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent view of the data."""
        with self._translated(), self._reader.connect() as connection, _transaction(connection, "BEGIN"):
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction, committed when the block ends."""
        with self._translated(), self._writing() as connection, _transaction(connection, "BEGIN IMMEDIATE"):
            yield connection

    def refuse_writes(self) -> None:
        """For a process that reads the embedded store beside its one writer."""
        self._may_write = self._scrub_is_due = False

    def scrub(self) -> None:
        """Take deleted rows out of SQLite's files. While a reader needs them, that stays due."""
        if self.file:
            with self._translated(), self._my_turn() as connection:
                driver, self._scrub_is_due = driver_of(connection), True
                # Waiting for a long reader would hold up every writer.
                _, written, copied = driver.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
                if copied == written:
                    driver.execute(f"PRAGMA busy_timeout={_SCRUB_MILLISECONDS}")
                    try:
                        self._scrub_is_due = bool(
                            driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                        )
                    finally:
                        driver.execute(f"PRAGMA busy_timeout={_BUSY_MILLISECONDS}")

    def scrub_if_due(self) -> None:
        if self._scrub_is_due:
            self.scrub()

    def check_writable(self) -> None:
        with self.read() as connection:
            # It changes no row, but a read-only node refuses it.
            connection.exec_driver_sql(
                "SELECT 1 FROM workers" if self.file else "DELETE FROM workers WHERE false"
            )

    def copy_to(self, path: Path) -> None:
        """The embedded store as of one moment. SQLite's own backup starts anew at every write."""
        with self._translated(), self._reader.connect() as connection:
            driver_of(connection).execute("VACUUM INTO ?", (str(path),))

    def close(self) -> None:
        if self._turn.acquire(blocking=False):
            self._let_go()
            self._turn.release()
        self._reader.dispose()
        self._writer.dispose()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (exc.DBAPIError, exc.TimeoutError, psycopg.Error, sqlite3.Error) as error:
            cause = getattr(error, "orig", None) or error
            state = getattr(cause, "sqlstate", None) or getattr(cause, "sqlite_errorname", None) or ""
            if state == _READ_ONLY:
                # After a failover. New connections find the node that can be written.
                self._writer.dispose()
            failure = _failure(state, str(cause))
            raise failure from None if isinstance(failure, RacedError) else cause

    def _writing(self) -> AbstractContextManager[Connection]:
        return self._my_turn() if self.file else self._writer.connect()

    @contextmanager
    def _my_turn(self) -> Iterator[Connection]:
        """The embedded store's one writing connection. Its pool would add half to a small commit's cost."""
        assert self._may_write, "another process writes this store"
        if not self._turn.acquire(timeout=_LOCK_SECONDS):
            raise UnavailableError("database_busy", "the store is busy with a long write; retry shortly")
        try:
            self._held = self._held or self._writer.connect()
            yield self._held
        except BaseException:
            self._let_go()
            raise
        finally:
            self._turn.release()

    def _let_go(self) -> None:
        held, self._held = self._held, None
        if held:
            held.close()


@contextmanager
def _transaction(connection: Connection, on_sqlite: str) -> Iterator[None]:
    """Even one that only read is committed: at a rollback, psycopg drops its prepared statements."""
    with connection.begin():
        if connection.dialect.name == "sqlite":
            driver_of(connection).execute(on_sqlite)
        elif connection.info["pooled"]:
            driver_of(connection).execute(_SET.format(local="true"))
            connection.info[HAS_SESSION] = True
        yield


def driver_of(connection: Connection) -> Any:
    return connection.connection.driver_connection


@contextmanager
def before_beginning(connection: Connection) -> Iterator[None]:
    """For reads that take no lock. On Postgres they then cost no BEGIN, and the last writes no COMMIT."""
    driver = driver_of(connection)
    if connection.dialect.name == "sqlite" or driver.pgconn.transaction_status != pq.TransactionStatus.IDLE:
        yield
        return
    driver.autocommit = True
    try:
        yield
    finally:
        if not driver.closed:
            driver.autocommit = False


def _engine(url: URL, connections: int, prepare: Any, **options: Any) -> Engine:
    engine = create_engine(
        url,
        poolclass=QueuePool,
        pool_size=connections,
        max_overflow=0,
        pool_timeout=_LOCK_SECONDS,
        pool_use_lifo=True,
        hide_parameters=True,
        **options,
    )
    event.listen(engine, "connect", prepare, insert=True)
    return engine


def _watch(engine: Engine) -> None:
    watchdog = Watchdog(engine.dialect.create_connect_args(engine.url)[1])
    event.listen(engine, "do_connect", lambda *_: watchdog.check())
    event.listen(engine, "connect", lambda driver, record: watchdog.watch(driver, record.info), insert=True)
    event.listen(engine, "checkin", lambda _, record: record.info.pop(HAS_SESSION, None))
    # Before anything is sent on a connection that was open already.
    event.listen(engine, "checkout", lambda *_: watchdog.check())


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None
    for pragma in (
        f"busy_timeout={_BUSY_MILLISECONDS}",
        "journal_mode=WAL",
        "synchronous=FULL",
        "foreign_keys=ON",
        "secure_delete=ON",
        # Units' digests fall all over their index. In pages, which are copied once however often they change.
        "wal_autocheckpoint=8000",
    ):
        connection.execute(f"PRAGMA {pragma}")


def _prepare_postgres(connection: psycopg.Connection[Any], record: ConnectionPoolEntry) -> None:
    # For a COPY, psycopg would otherwise pick a slower dumper for bytea that is written in Python.
    connection.adapters.register_dumper(bytes, connection.adapters.get_dumper(bytes, PyFormat.BINARY))
    [(process, encoding)] = connection.execute("SELECT pg_backend_pid(), current_setting('server_encoding')")
    if encoding != "UTF8":
        connection.close()
        raise InvalidInputError(
            "invalid_setting",
            f"GMCP_DATABASE_URL: the database's encoding is {encoding}, which cannot hold every name; "
            "use one made with ENCODING 'UTF8' TEMPLATE template0",
        )
    # A pooler such as PgBouncer makes up its own process id, and may change the session after any commit.
    record.info["pooled"] = process != connection.info.backend_pid
    if record.info["pooled"]:
        connection.prepare_threshold = None
    else:
        connection.execute(_SET.format(local="false"))
    connection.commit()


def _check_alive(connection: psycopg.Connection[Any], record: ConnectionPoolEntry, _: object) -> None:
    """A server that ends a session says so, which costs no round trip to see. A firewall does not."""
    used_at, record.info["used_at"] = record.info.get("used_at", math.inf), time.monotonic()
    try:
        if record.info["used_at"] - used_at > _TRUSTED_SECONDS:
            connection.pgconn.exec_(b"")
        # Once for its farewell, and once for the end of the stream.
        connection.pgconn.consume_input()
        connection.pgconn.consume_input()
    except psycopg.Error as error:
        raise exc.InvalidatePoolError from error


def _failure(state: str, message: str) -> UnavailableError:
    # Lines after the first can quote the data.
    reason = message.partition("\n")[0]
    if state in ("23503", "23505", "40P01", "40001"):
        return raced()
    _log.warning("database error", extra={"fields": {"state": state, "reason": reason}})
    if state in ("53100", "SQLITE_FULL") or "No space left" in reason:
        return UnavailableError("storage_full", "the database's disk is full; free some space, then retry")
    if state.startswith("SQLITE_IOERR"):
        return UnavailableError(
            "storage_failed", "the store cannot be written; check that its disk is not full, then retry"
        )
    cause = "takes no writes" if state == _READ_ONLY or "read-only" in reason else "is unavailable"
    return UnavailableError("database_unavailable", f"the database {cause}; retry shortly")
