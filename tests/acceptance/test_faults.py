"""Real processes, killed and starved under concurrent load."""

import resource
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from tests.acceptance.load import LiveLoad, Load
from tests.harness.backends import Postgres, Redis, eventually
from tests.harness.commands import gmcp
from tests.harness.processes import Server, worker
from tests.support import Experiment, query, refused


@pytest.fixture
def serve(stack):
    return lambda env, *flags: stack.enter_context(Server("--arms", "a,b", *flags, env=env))


@pytest.fixture(params=["embedded", "production"])
def env(request, tmp_path, stack):
    if request.param == "embedded":
        return {"GMCP_DATA_DIR": str(tmp_path)}
    env = request.getfixturevalue("production_env")
    stack.enter_context(worker(env))
    return env


def version(server):
    return server.call("POST", "/decide", {"covariates": {"x": 1}})["model_version"]


def test_pages_holdouts_and_corrections_survive_kills(env, stack):
    server = stack.enter_context(Server(env=env))
    server.call("PUT", "/experiments/default", LiveLoad.OPTIONS)
    with LiveLoad(server.url) as load:
        for _ in range(2):
            load.progresses(20)
            server.kill()
            load.urls = [(server := stack.enter_context(Server(env=env))).url]
        load.progresses(20)
    assert load.statuses["no answer"]
    load.audit(server, env)


def test_kill_and_sigterm_of_the_api(env, serve):
    server = serve(env)
    with Load(server.url) as load:
        load.progresses()
        seen = eventually(lambda: version(server))
        server.kill()
        load.urls = [(server := serve(env)).url]
        assert version(server) >= seen
        load.progresses()
        assert server.terminate() == 0
        load.urls = [(server := serve(env)).url]
        load.progresses()
    assert load.statuses["no answer"]
    load.audit(server, env)


def test_sigterm_lets_a_request_in_flight_finish(tmp_path, serve):
    server, body = serve(env := {"GMCP_DATA_DIR": str(tmp_path)}), b'{"covariates": {}}'
    address = ("127.0.0.1", server.http.base_url.port)
    with socket.create_connection(address, timeout=60) as connection:
        connection.sendall(
            b"POST /decide HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nExpect: "
            b"100-continue\r\nContent-Length: 18\r\n\r\n"
        )
        assert b"100" in connection.recv(99)
        server.popen.terminate()
        eventually(lambda: refuses_connections(address))
        connection.sendall(body)
        assert connection.recv(99).startswith(b"HTTP/1.1 200")
    assert server.popen.wait(60) == 0
    assert query(env, "SELECT count(*) FROM decisions") == [(1,)]


def refuses_connections(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) != 0


def test_a_second_server_on_one_file_is_refused(tmp_path, serve):
    server = serve(env := {"GMCP_DATA_DIR": str(tmp_path)})
    url, second = server.url, gmcp("serve", "--port", 0, env=env)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert url in second.stderr


def test_a_worker_killed_mid_fit_is_replaced(production_env, serve, stack):
    server, first = serve(production_env), stack.enter_context(worker(production_env))
    with Load(server.url) as load:
        eventually(lambda: version(server))
        with psycopg.connect(production_env["GMCP_DATABASE_URL"]) as connection:
            # This catches the worker inside a job, with its model fitted and not yet stored.
            connection.execute("LOCK models IN SHARE MODE")
            eventually(
                lambda: query(
                    production_env,
                    "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'models'::regclass",
                )
            )
            first.kill()
        load.progresses()
        second = stack.enter_context(worker(production_env, "--concurrency", 2))
        eventually(lambda: second.log.count("worker started") == 2)
        load.progresses()
    load.audit(server, production_env)
    eventually(lambda: server.call("GET", "/status")["workers"] == 2)
    assert second.terminate() == 0
    assert server.call("GET", "/status")["workers"] == 0


def test_redis_flushed_hung_stopped_and_restarted(postgres, serve, stack):
    redis = stack.enter_context(closing(Redis()))
    env = {"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url}
    server, refitter = serve(env), stack.enter_context(worker(env))

    def keeps_learning(server):
        seen = version(server)
        load.progresses()
        eventually(lambda: version(server) > seen)

    def jobs_flow():
        before = redis.client.info("commandstats").get("cmdstat_lpush", {"calls": 0})["calls"]
        eventually(
            lambda: redis.client.info("commandstats").get("cmdstat_lpush", {"calls": 0})["calls"] > before + 3
        )
        eventually(
            lambda: redis.client.info("clients")["blocked_clients"] and not redis.client.keys("gmcp:box:*")
        )

    with Load(server.url) as load:
        keeps_learning(server)
        jobs_flow()
        redis.client.flushall()
        keeps_learning(server)
        redis.process.send_signal(signal.SIGSTOP)
        keeps_learning(server)
        assert server.call("GET", "/status")["redis"] == "down"
        redis.process.send_signal(signal.SIGCONT)
        redis.close()
        keeps_learning(server)
        newcomer = serve(env)
        assert version(newcomer) > 0
        keeps_learning(newcomer)
        redis.start()
        jobs_flow()
    assert load.statuses.keys() == {200}
    load.audit(server, env)
    redis.client.flushall()
    eventually(lambda: [redis.client.hlen(key) for key in redis.client.keys("gmcp:models:*")] == [3])
    assert refitter.popen.poll() is None


def test_a_worker_outlasts_a_database_that_fails_during_its_start(production_env, stack):
    gmcp("migrate", env=production_env)
    with psycopg.connect(production_env["GMCP_DATABASE_URL"], autocommit=True) as store:
        store.execute("ALTER TABLE deployment RENAME TO hidden")
        process = stack.enter_context(worker(production_env))
        process.await_line("database error")
        store.execute("ALTER TABLE hidden RENAME TO deployment")
    process.await_line("worker started")


def test_postgres_hangs_crashes_and_recovers(redis, serve, stack):
    postgres = stack.enter_context(closing(Postgres()))
    env = {"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url}
    server, _ = serve(env), stack.enter_context(worker(env))
    with Load(server.url) as load:
        load.progresses()
        eventually(lambda: server.call("GET", "/status")["workers"])
        with postgres.hung():
            refused(server.http.post("/decide", json={"covariates": {}}), 503, "database_unavailable")
            assert server.http.get("/healthz").is_success
        load.progresses()
        postgres.crash()
        refused(
            response := server.http.post("/decide", json={"covariates": {}}),
            503,
            "database_unavailable",
            "unavailable",
        )
        assert response.headers["Retry-After"]
        assert [server.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
        postgres.start()
        load.progresses()
    load.audit(server, env)


def test_a_full_disk_acknowledges_nothing_falsely(env, serve):
    """Simulated: SQLite's files may not grow, and Postgres raises its disk-full error at commit."""
    server = serve(env)

    def fill(full):
        if "GMCP_DATA_DIR" in env:
            size = (
                (Path(env["GMCP_DATA_DIR"]) / "gmcp.sqlite3").stat().st_size
                if full
                else resource.RLIM_INFINITY
            )
            return resource.prlimit(server.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
        with psycopg.connect(env["GMCP_DATABASE_URL"]) as connection:
            return connection.execute(
                """CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
                CREATE CONSTRAINT TRIGGER no_room AFTER INSERT ON decisions INITIALLY DEFERRED
                FOR EACH ROW EXECUTE FUNCTION no_room()"""
                if full
                else "DROP FUNCTION no_room CASCADE"
            )

    with Load(server.url) as load:
        load.progresses()
        fill(True)
        eventually(lambda: load.statuses[503])
        response = eventually(
            lambda: (r := server.http.post("/decide", json={"covariates": {}})).is_error and r
        )
        assert response.status_code == 503
        assert "disk" in response.json()["error"]["message"]
        fill(False)
        load.progresses()
    load.audit(server, env)


def test_two_api_processes_agree(production_env, serve):
    servers = [serve(production_env), serve(production_env)]
    assert servers[0].url != servers[1].url
    ads = Experiment(servers[0], list("abcdefgh"))

    def everywhere(path, bodies):
        calls = [(server, body) for body in bodies for server in servers]
        with ThreadPoolExecutor(len(calls)) as pool:
            return list(pool.map(lambda call: call[0].http.post(path, json=call[1]), calls))

    for n in range(25):
        answers = everywhere(
            "/decide", [{"experiment": ads.name, "decision_id": f"d{n}", "covariates": [n]}] * 3
        )
        assert {(answer.status_code, answer.text) for answer in answers} == {(200, answers[0].text)}
        receipts = everywhere("/feedback", [{"decision_id": f"d{n}", "reward": reward} for reward in (0, 1)])
        assert sorted(r.json().get("status", "refused") for r in receipts) == [
            "duplicate",
            "recorded",
            "refused",
            "refused",
        ]
    assert ads.get("stats").items() >= {"decisions": 25, "samples": 25}.items()
    # A change made through one process binds the other at once.
    for arm in "xyz":
        ads.change(arms=[arm])
        assert servers[1].call("POST", "/decide", {"experiment": ads.name, "covariates": [1]})["arm"] == arm
    line = 'gmcp_http_requests_total{route="/decide",status="200"} 153.0'
    eventually(lambda: all(line in server.http.get("/metrics").text for server in servers))
    assert servers[1].terminate() == 0
    assert line in servers[0].http.get("/metrics").text
