import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def public_file():
    """Finds a public data file by name, or skips the test."""
    folder = Path(os.environ.get("GMCP_PUBLIC_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; docs/benchmarks.md says where to get it")
        return folder / name

    return find
