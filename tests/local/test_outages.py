"""A local client while the service is away, and when its own process dies."""

import json
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest

from gmcp_client import LocalClient, UnavailableError
from tests.harness.backends import eventually
from tests.local.conftest import InNode

JS = Path(__file__).parents[2] / "clients/js"
IMPATIENT = {"deadline": 0.3, "retries": 0}


def chunks(spool):
    return list(spool.glob("*/*-*.v1*"))


def counted(wire):
    """How often each decision reaches the service from now on."""
    seen = Counter()
    wire.refusal = lambda path, body: seen.update(
        each["decision_id"] for each in (body or {}).get("decisions", ())
    )
    return seen


def test_it_goes_on_deciding_and_late_rewards_count_as_of_their_time(connect, ads, wire):
    shop = ads(reward_window_seconds=1, default_reward=0)
    client = connect(wire.url, [shop.name])
    with wire.cut():
        made = [client.decide({}, experiment=shop.name) for _ in range(3)]
        client.feedback(made[0], 5)
        assert not client.flush(1.1)
        client.feedback(made[1], 5)
    assert client.flush() and all(decision.local for decision in made)
    shop.close_windows()
    assert [shop.server.call("GET", f"/decisions/{each.decision_id}")["reward"] for each in made] == [5, 0, 0]
    assert client.uploads.refused == 1


def test_it_stops_after_max_staleness(connect, ads, wire):
    shop = ads()
    client = connect(wire.url, [shop.name], max_staleness=2, retries=0)
    with wire.cut():
        eventually(lambda: client.decide({}, experiment=shop.name, fallback_arm="a").fallback)
    eventually(lambda: client.decide({}, experiment=shop.name).local)


def test_it_starts_from_the_spool_that_either_language_left(connect, ads, wire, tmp_path):
    shop = ads()
    first = LocalClient(wire.url, [shop.name], spool=tmp_path, **IMPATIENT)
    with wire.cut():
        first.feedback(first.decide({}, experiment=shop.name), 1)
        first.close()
        second = connect(wire.url, [shop.name], spool=tmp_path, **IMPATIENT)
        assert second.decide({}, experiment=shop.name).local
        second.close()
        with pytest.raises(UnavailableError):
            connect(wire.url, [shop.name], **IMPATIENT).decide({}, experiment=shop.name)
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}
    with LocalClient(wire.url, [shop.name], spool=tmp_path) as third:
        assert third.flush() and not chunks(tmp_path)
    assert (shop.get("stats")["decisions"], shop.get("stats")["samples"]) == (2, 1)


def test_a_spool_that_was_damaged_or_cannot_be_written_costs_only_what_it_held(connect, ads, wire, tmp_path):
    shop = ads()
    with LocalClient(wire.url, [shop.name], spool=tmp_path, **IMPATIENT) as first, wire.cut():
        for _ in range(3):
            first.decide({}, experiment=shop.name)
            first.flush(0)
        first.close()
    for path in (min(chunks(tmp_path)), *tmp_path.glob("*/snapshot*")):
        path.write_bytes(path.read_bytes()[:150])
    client = connect(wire.url, [shop.name], spool=tmp_path)
    assert client.flush() and (client.uploads.sent, client.uploads.refused) == (2, 1)
    shutil.rmtree(tmp_path)
    assert client.decide({}, experiment=shop.name).local and client.flush()
    assert shop.get("stats")["decisions"] == 3 and "spool cannot be written" in client.warnings()[-1]


@pytest.mark.parametrize("bound", ["memory_bytes", "spool_bytes"])
def test_the_oldest_are_dropped_and_counted_when_there_is_no_room(connect, ads, wire, tmp_path, bound):
    shop = ads()
    client = connect(
        wire.url, [shop.name], **{bound: 40_000} | ({"spool": tmp_path} if "spool" in bound else {})
    )
    with wire.cut():
        for _ in range(12):
            newest = client.decide({"note": "x" * 900, "more": ["y" * 900] * 8}, experiment=shop.name)
            client.flush(0)
        eventually(lambda: client.uploads.dropped >= 6)
    assert client.flush() and client.uploads.dropped + shop.get("stats")["decisions"] == 12
    assert shop.server.call("GET", f"/decisions/{newest.decision_id}")
    client.refresh()
    assert shop.server.call("GET", "/status")["local"][shop.name]["dropped"] == client.uploads.dropped


@pytest.mark.parametrize("step", [0, -1], ids=["stands still", "is set back"])
def test_the_spool_keeps_its_order_whatever_the_clock_does(connect, ads, wire, tmp_path, step):
    shop, made, now = ads(), [], int(time.time())
    client, seen = connect(wire.url, [shop.name], spool=tmp_path, spool_bytes=40_000), counted(wire)
    with wire.cut():
        for turn in range(20):
            client.stopClock(now + turn * step)
            made.append(client.decide({}, experiment=shop.name).decision_id)
            assert not client.flush(0)
        eventually(lambda: client.uploads.dropped >= 6)
    assert client.flush() and len(seen) + client.uploads.dropped == 20
    assert list(seen) == sorted(seen, key=made.index) and list(seen)[-6:] == made[-6:]


def test_what_waits_in_memory_overtakes_nothing_in_the_spool(connect, ads, wire, tmp_path):
    shop, made, spool = ads(), [], tmp_path / "spool"
    client, seen = connect(wire.url, [shop.name], spool=spool), counted(wire)
    with wire.cut():
        for is_writable in (True, False, True, False):
            moved = is_writable or spool.rename(tmp_path / "away")
            made.append(client.decide({}, experiment=shop.name).decision_id)
            client.flush(0)
            if not is_writable:
                moved.rename(spool)
    assert client.flush() and list(seen) == made


def test_an_upload_that_a_proxy_finds_too_large_goes_in_parts(connect, ads, wire):
    shop = ads()
    wire.refusal = lambda path, body: 413 if body and len(body["decisions"] + body["feedback"]) > 7 else None
    client = connect(wire.url, [shop.name])
    for _ in range(20):
        client.feedback(client.decide({}, experiment=shop.name), 1)
    assert client.flush() and shop.get("stats")["samples"] == 20


FORKS = """
import os, sys, time
from gmcp_client import LocalClient
url, name, spool = sys.argv[1:]
client = LocalClient(url, [name], spool=spool, seed=0)
print(client.decide({}, experiment=name).decision_id, flush=True)
child = os.fork()
made = [client.decide({}, experiment=name) for _ in range(50)]
time.sleep(2)
os.write(1, (" ".join(each.decision_id + each.arm for each in made) + "\\n").encode())
if child:
    os.waitpid(child, 0)
os.kill(os.getpid(), 9)
"""


def test_what_killed_forks_and_processes_left_is_sent_once_by_whoever_comes_next(ads, wire, tmp_path, stack):
    shop = ads()
    command = [sys.executable, "-W", "ignore", "-c", FORKS, wire.url, shop.name, tmp_path]
    node = InNode(wire.url, [shop.name], spool=tmp_path)
    stack.callback(node.close)
    with wire.cut(), subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as forks:
        for _ in range(50):
            node.decide({}, experiment=shop.name)
        _, parents, childs = (line.split() for line in forks.communicate()[0].splitlines())
        node.process.kill()
        assert forks.returncode == node.process.wait() == -signal.SIGKILL
    assert [each[-1] for each in parents] != [each[-1] for each in childs]
    seen = counted(wire)
    stack.callback((second := InNode(wire.url, [shop.name], spool=tmp_path)).close)
    with LocalClient(wire.url, [shop.name], spool=tmp_path) as third:
        assert third.flush(60) and second.flush()
    assert shop.get("stats")["decisions"] == len(seen) == seen.total() == 151


def test_a_wrong_clock_follows_the_services(ads, monkeypatch):
    shop, real = ads(), time.time
    monkeypatch.setattr(time, "time", lambda: real() - 86_400)
    with LocalClient(shop.server.url, [shop.name]) as client:
        client.feedback(client.decide({}, experiment=shop.name), 1)
    assert shop.get("stats")["samples"] == 1


def test_a_snapshot_of_a_later_format_sends_it_to_the_service(connect, ads, wire, monkeypatch):
    shop, request = ads(), wire.http.request

    def newer(method, path, **given):
        answer = request(method, path, **given)
        answer._content = answer.content.replace(b'{"format":1', b'{"format":2')
        return answer

    monkeypatch.setattr(wire.http, "request", newer)
    client = connect(wire.url, [shop.name])
    assert not client.decide({}, experiment=shop.name).local and "upgrade" in client.warnings()[0]


PROGRAM = """
import {LocalClient, type Decision} from "gmcp-client";
const client = await LocalClient.connect(URL_, [NAME], {apiKey: undefined});
const decision: Decision = await client.decide({query: "shoes"}, {experiment: NAME});
client.feedback(decision, 1);
// @ts-expect-error
decision.probabilty;
"""


def test_the_packed_package_is_typed_and_a_program_that_just_ends_loses_nothing(ads, tmp_path):
    shop, npm = ads(), ["npm", "--offline", "--no-audit", "--no-fund", "--silent"]
    (tmp_path / "package.json").write_text('{"type": "module"}')
    text = PROGRAM.replace("URL_", json.dumps(shop.server.url)).replace("NAME", json.dumps(shop.name))
    (tmp_path / "program.ts").write_text(text)
    if not (tsc := JS.parents[1] / "node_modules/.bin/tsc").exists():
        pytest.skip("`make lint` installs the type checker")
    for command in (
        [*npm, "pack", JS],
        [*npm, "install", f"./gmcp-client-{version('gmcp-bandit')}.tgz"],
        [tsc, "--strict", "--module", "nodenext", "--target", "es2022", "--lib", "es2022", "program.ts"],
        ["node", "program.js"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    assert shop.get("stats")["samples"] == 1
