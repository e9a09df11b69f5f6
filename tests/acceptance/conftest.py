import re

import pytest
import yaml

from tests.conftest import ROOT


@pytest.fixture(scope="module")
def compose():
    text = re.sub(r"\${\w+:-([^}]*)}", r"\1", (ROOT / "docker-compose.yml").read_text())
    return yaml.safe_load(text)
