"""The process that refits for a server without workers."""

import os
import re
import signal
from pathlib import Path

import pytest

from tests.harness.backends import eventually
from tests.harness.processes import Server


def children(server):
    return [int(pid) for pid in re.findall(r'refitting process started", "pid": (\d+)', server.log)]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def learned(server):
    return server.call("GET", "/experiments/default/model")["arms"]["a"]["whole"]["samples"]


def observe(server):
    server.call("POST", "/feedback", {"arm": "a", "covariates": {"x": 1}, "reward": 1})


@pytest.mark.parametrize(("store", "ending"), [("sqlite", signal.SIGKILL), ("postgres", signal.SIGTERM)])
def test_it_gives_way_holds_nothing_up_is_replaced_and_ends_with_the_server(request, tmp_path, store, ending):
    env = {"GMCP_DATA_DIR": str(tmp_path)}
    if store == "postgres":
        env["GMCP_DATABASE_URL"] = request.getfixturevalue("postgres").new_database()
    with Server("--arms", "a,b", env=env) as server:
        observe(server)
        eventually(lambda: learned(server) == 1)
        [first] = children(server)
        assert os.getpriority(os.PRIO_PROCESS, first) > os.getpriority(os.PRIO_PROCESS, server.popen.pid)

        os.kill(first, signal.SIGSTOP)
        for _ in range(20):
            server.call("POST", "/decide", {"covariates": {"x": 1}})
        if store == "sqlite":
            observe(server)
            assert learned(server) == 1
        os.kill(first, signal.SIGKILL)
        if store == "postgres":
            observe(server)
        server.call("POST", "/experiments/default/refit")
        assert learned(server) == 2
        assert server.call("GET", "/status")["workers"] == 1
        assert server.call("GET", "/experiments/default/findings")
        # It begins to work before all its kernels are loaded, and says so only then.
        eventually(lambda: len(children(server)) == 2)
        _, second = children(server)

        os.kill(server.popen.pid, ending)
        assert server.popen.wait(60) == (0 if ending == signal.SIGTERM else -ending)
        eventually(lambda: not is_running(second))
        assert "Traceback" not in server.log
        assert server.log.count("starting another") == 1
