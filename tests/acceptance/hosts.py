"""Two API hosts and three worker hosts in network namespaces. Run it with `make test-hosts`, as root."""

import os
import subprocess
from contextlib import closing

import pytest

from tests.acceptance.load import Load
from tests.harness.backends import Postgres, Redis, eventually
from tests.harness.processes import GMCP, Process, Server
from tests.support import query

HUB, REDIS = "10.213.0.1", "10.213.0.2"
HOSTS = ("api1", "api2", "worker1", "worker2", "worker3")


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def network(stack):
    """This process is in a namespace of its own, whose bridge joins the hosts and the databases."""
    links = subprocess.run(["ip", "-o", "link", "show", "up"], capture_output=True, check=True).stdout
    assert not links, "run it in a new network namespace: make test-hosts"
    ip("link set lo up")
    ip("link add hub up type bridge")
    for address in (HUB, REDIS):
        ip(f"address add {address}/24 dev hub")
    for number, host in enumerate(HOSTS, 10):
        ip(f"netns add {(space := f'gmcp-{os.getpid()}-{host}')}")
        stack.callback(ip, f"netns delete {space}")
        ip(f"link add {host} up master hub type veth peer name eth0 netns {space}")
        ip(f"-n {space} address add 10.213.0.{number}/24 dev eth0")
        ip(f"-n {space} link set eth0 up")
    return lambda host: ["ip", "netns", "exec", f"gmcp-{os.getpid()}-{host}", *GMCP]


def test_a_worker_redis_and_the_primary_are_lost_under_load(network, stack):
    primary = stack.enter_context(closing(Postgres(host=HUB)))
    name = primary.new_database().rpartition("/")[2]
    standby = stack.enter_context(closing(Postgres(host=HUB, primary=primary)))
    redis = stack.enter_context(closing(Redis(host=REDIS)))
    url = f"postgresql://gmcp@{HUB}:{primary.port},{HUB}:{standby.port}/{name}"
    env = {"GMCP_DATABASE_URL": url, "GMCP_REDIS_URL": redis.url}
    flags = ("--arms", "a,b,c,d,e,f", "--allow-unauthenticated", "--host")
    servers = [
        stack.enter_context(Server(*flags, f"10.213.0.{number}", env=env, command=[*network(host), "serve"]))
        for number, host in enumerate(HOSTS[:2], 10)
    ]
    refitters = [stack.enter_context(Process([*network(host), "worker"], env)) for host in HOSTS[2:]]

    def has_workers(count):
        eventually(lambda: servers[0].http.get("/status").json().get("workers") == count, 180)

    def every_arm_keeps_learning():
        """Whichever worker an arm was with, and on both API hosts."""
        load.progresses()
        [(samples,)] = query(env, "SELECT count(*) FROM samples")
        for server in servers:
            eventually(lambda server=server: fitted(server) >= samples, ignoring=AssertionError)

    def fitted(server):
        arms = server.call("GET", "/experiments/default/model")["arms"]
        return sum(arm["whole"]["samples"] for arm in arms.values())

    has_workers(3)
    with Load(*(server.url for server in servers)) as load:
        every_arm_keeps_learning()
        ip("link set worker1 down")
        has_workers(2)
        every_arm_keeps_learning()
        ip(f"address delete {REDIS}/24 dev hub")
        eventually(lambda: servers[0].call("GET", "/status")["redis"] == "down")
        every_arm_keeps_learning()
        primary.crash()
        standby.sql("SELECT pg_promote()")
        every_arm_keeps_learning()
        ip(f"address add {REDIS}/24 dev hub")
        ip("link set worker1 up")
        has_workers(3)
        every_arm_keeps_learning()
    assert load.statuses[503]
    load.audit(servers[1], env)
    assert [process.popen.poll() for process in refitters] == [None] * 3
