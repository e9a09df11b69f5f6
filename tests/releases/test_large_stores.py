"""A million decisions migrate under a bar that moves, and an interruption costs only time."""

import os
import pty
import re
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.harness.processes import GMCP, environment
from tests.releases.aged import fill, log_of, opened


def migrate_on_terminal(env, stop=None, at_percent=0):
    """Its exit code, each percentage that it drew, and its whole output."""
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = subprocess.Popen([*GMCP, "migrate"], env=environment(env | {"TERM": "xterm"}), **streams)
    os.close(theirs)
    output, drawn = b"", []
    with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
        while more := screen.read(1 << 16):
            output += more
            drawn = [int(percent) for percent in re.findall(rb" (\d+)%", output)]
            if stop and drawn and drawn[-1] >= at_percent:
                process.send_signal(stop)
                stop = None
    return process.wait(), drawn, output.decode()


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_million_decisions(store, env):
    with opened(env) as database:
        fill(database, 1_000_000)
    before = log_of(env, "rewards")
    for stop, percent in ((signal.SIGINT, 10), (signal.SIGKILL, 50)):
        code, _, output = migrate_on_terminal(env, stop, percent)
        assert code != 0 and "Traceback" not in output
        assert log_of(env, "rewards") == before
    code, drawn, output = migrate_on_terminal(env)
    assert code == 0 and log_of(env, "events") == before
    assert "Migrating the store" in output and "message" not in output
    # More than there are steps.
    assert drawn == sorted(drawn) and len(set(drawn)) > 20
