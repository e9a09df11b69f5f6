"""The real service in this process, on a clock that the test moves. Only this file knows how it is wired."""

import asyncio
import random
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from unittest.mock import AsyncMock, Mock, patch

import httpx
from sqlalchemy import inspect

from app.api.access import Access
from app.api.application import create_app
from app.cli.wiring import open_context
from app.service.context import find
from app.service.experiments.catalog import Catalog
from app.service.outcomes import windows
from app.service.service import Service
from app.store import schema
from tests.service import transfers

# Each request takes one. It is exact both as a float and in microseconds, and so is its half.
TICK = 1 / 32


@dataclass
class Clock:
    now: float = 1_800_000_000.0

    def __call__(self):
        return self.now


class Deployment:
    """It has no background work. The game closes windows, and the catalog is loaded where a poll would."""

    def __init__(self, settings, clock):
        self._settings, self.clock, self.rng = settings, clock, random.Random(0)
        self._warehouses = {}
        with closing(open_context(settings)) as context:
            schema.migrate(context.database)
        self._start()

    def _start(self):
        self._context = context = replace(open_context(self._settings), now=self.clock)
        self._service = service = Service(context, Catalog(context), Mock(), self.rng)
        # Rewards then wait in their queue until a read or a write settles them, as they do under load.
        service.recorder._appender._settle = AsyncMock()
        # The API's description would be most of the cost of a restart.
        with patch("fastapi.FastAPI.openapi"), patch("app.api.application._describe_bodies"):
            app = create_app(service, Access({}, [], service.keyring), frozenset())
        self._http = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")
        self._loop = asyncio.new_event_loop()

    def close(self):
        service = self._service
        for part in (
            service.decider.close,
            service.recorder.close,
            service.uploader.close,
            self._http.aclose,
        ):
            self._loop.run_until_complete(part())
        self._loop.close()
        self._context.close()

    def restart(self, name):
        self.close()
        self._start()
        self._service.catalog.load(name)

    def call(self, method, path, body=None):
        """The HTTP status, and the answer's JSON."""
        answer = self._loop.run_until_complete(self._http.request(method, path, json=body))
        return answer.status_code, answer.json() if answer.content else {}

    def get(self, path):
        status, body = self.call("GET", path)
        assert status == 200, (path, body)
        return body

    def close_windows(self, name):
        with self._context.database.read() as connection:
            id = find(connection, name).id
        windows.close_windows(self._context, id)

    def export(self, name):
        return transfers.export(self._context, name)

    def export_changes(self, name, killed=None):
        """Into a warehouse, which then has what a whole export has, unless the run was `killed`."""
        with self._context.database.read() as connection:
            warehouse = self._warehouses.setdefault(find(connection, name).uid, transfers.Warehouse(name))
        warehouse.sync(self._context, killed) if killed else warehouse.check(self._context)

    def load(self, name, records):
        transfers.load(self._context, name, records)
        self._service.catalog.load(name)

    def forget_erased_slots(self):
        """They outlive their experiment, and the next game has the same ids."""
        with self._context.database.write() as connection:
            connection.exec_driver_sql("DELETE FROM erased_slots")

    def dump(self):
        """Every row of every table, as text by the table's name."""
        with self._context.database.read() as connection:
            return {
                table: repr([tuple(row) for row in connection.exec_driver_sql(f"SELECT * FROM {table}")])
                for table in inspect(connection).get_table_names()
            }


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()
