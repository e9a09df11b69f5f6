"""Short `gmcp` commands, each in a real process."""

import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from tests.harness.forked import Forked
from tests.harness.processes import environment


def gmcp(*arguments: object, env: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    words = list(map(str, arguments))
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(words, environment(env), stdout, stderr, None)
        try:
            code = process.wait(400)
        finally:
            process.kill()
        return subprocess.CompletedProcess(["gmcp", *words], code, stdout.read_text(), stderr.read_text())
