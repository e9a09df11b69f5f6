"""Shows how far a migration has come: as a bar on a terminal, and elsewhere in the log."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.progress import TimeElapsedColumn

from app.cli import logs, terminal
from app.store import schema
from app.store.engine.database import Database
from app.store.schema import Step

_DRAW_EVERY_SECONDS, _LOG_EVERY_SECONDS = 0.1, 10.0
_USUAL_STEP_SECONDS = 2.0


def migrate(database: Database, log_level: str) -> None:
    begun: list[tuple[Step, float]] = []

    def share_done() -> float:
        """The database tells nothing of a statement that runs, so this nears the step's end with time."""
        step, since = begun[-1]
        seconds = time.monotonic() - since
        return step.start + (step.end - step.start) * seconds / (seconds + _USUAL_STEP_SECONDS)

    def report(step: Step) -> None:
        begun.append((step, time.monotonic()))
        if len(begun) == 1:
            display.enter_context(_shown(share_done, log_level))

    with ExitStack() as display:
        schema.migrate(database, report)


@contextmanager
def _shown(share_done: Callable[[], float], log_level: str) -> Iterator[None]:
    bar, ended = terminal.progress(), threading.Event()
    bar.columns = (*bar.columns[:-1], TimeElapsedColumn())
    task = bar.add_task("Migrating the store", total=1)
    # Its own, as the process's log is not set up until the store has opened.
    log = logging.Logger(__name__, logging.WARNING if bar.console.is_terminal else log_level.upper())
    log.addHandler(logs.handler())

    def follow() -> None:
        while not ended.wait(_LOG_EVERY_SECONDS if bar.disable else _DRAW_EVERY_SECONDS):
            bar.update(task, completed=(share := share_done()))
            log.info(f"migrating the store: about {share:.0%} done")

    log.info("migrating the store; it stays as it was if this is interrupted")
    with bar:
        (follower := threading.Thread(target=follow, name="migration", daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            follower.join()
    log.info("migrated the store")
