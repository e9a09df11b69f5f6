from contextlib import closing

import pytest

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.store import schema


@pytest.fixture(params=["sqlite", "postgres"])
def context(request, tmp_path):
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else None
    with closing(open_context(Settings(url, data_dir=tmp_path))) as context:
        schema.migrate(context.database)
        yield context
