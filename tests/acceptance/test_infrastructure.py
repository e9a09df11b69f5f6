"""Other people's Postgres, Redis, containers and proxies."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext

import psycopg
import pytest
from sqlalchemy import make_url

from app.store.engine import watchdog
from app.store.engine.database import Database, before_beginning, parse_url
from app.store.learning import workers
from gmcp_bandit.errors import InvalidInputError, UnavailableError
from tests.acceptance.load import Load
from tests.harness.backends import Postgres, Redis, eventually, free_port
from tests.harness.commands import gmcp
from tests.harness.processes import GMCP, Process, Server, worker
from tests.support import NEVER_RANDOM, Experiment, query, refused

PGBOUNCER = shutil.which("pgbouncer", path=os.environ["PATH"] + ":/usr/sbin")


def learns(env, stack):
    server, _ = stack.enter_context(Server("--arms", "a,b", env=env)), stack.enter_context(worker(env))
    with Load(server.url) as load:
        load.progresses()
    load.audit(server, env)
    return server


def test_a_failover_among_several_hosts(redis, stack):
    first = stack.enter_context(closing(Postgres()))
    name = first.new_database().rpartition("/")[2]
    second = stack.enter_context(closing(Postgres(primary=first)))
    url = f"postgresql://gmcp@127.0.0.1:{second.port},127.0.0.1:{first.port}/{name}"
    env = {"GMCP_DATABASE_URL": url, "GMCP_REDIS_URL": redis.url}
    server, _ = stack.enter_context(Server("--arms", "a,b", env=env)), stack.enter_context(worker(env))
    with Load(server.url) as load:
        load.progresses()
        # The old primary keeps its connections, and refuses every write on them.
        first.set("default_transaction_read_only", "on")
        eventually(lambda: server.http.get("/readyz").status_code == 503)
        refused(server.http.post("/decide", json={"covariates": {}}), 503, "database_unavailable")
        second.sql("SELECT pg_promote()")
        load.progresses()
    assert server.http.get("/readyz").is_success
    load.audit(server, env)


def test_a_database_with_habits_and_another_application(production_env, stack):
    url = production_env["GMCP_DATABASE_URL"]
    with psycopg.connect(url) as connection:
        connection.execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET extra_float_digits = 0")
        connection.execute("CREATE TABLE alembic_version AS SELECT 'theirs' AS version_num")
    ads = Experiment(stack.enter_context(Server(env=production_env)))
    decision = ads.decide()
    assert [ads.reward(decision, 0.1 + 0.2).json()["status"] for _ in range(2)] == ["recorded", "duplicate"]
    assert query(production_env, "SELECT * FROM alembic_version") == [("theirs",)]


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_an_encoding_that_cannot_hold_every_name_is_refused_at_the_start(encoding, postgres):
    url = postgres.new_database(f"ENCODING '{encoding}' TEMPLATE template0")
    done = gmcp("migrate", env={"GMCP_DATABASE_URL": url})
    assert done.returncode and encoding in done.stderr and done.stderr.count("\n") == 1


def pgbouncer(url, postgres, stack):
    """The process, and the URL through it."""
    if not PGBOUNCER:
        pytest.skip("needs PgBouncer: apt-get install pgbouncer")
    port, folder = free_port(), postgres.folder
    (folder / "users").write_text('"gmcp" ""')
    (folder / "pooler.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
        f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = {folder / 'users'}\n"
        "pool_mode = transaction\ndefault_pool_size = 4\n"
        # Whatever is left in a session is gone after each transaction.
        "server_reset_query_always = 1\n"
    )
    user = ["--user", "nobody"] if os.geteuid() == 0 else []
    pooler = stack.enter_context(Process([PGBOUNCER, *user, folder / "pooler.ini"]))
    pooler.await_line("process up")
    return pooler, url.replace(f":{postgres.port}/", f":{port}/")


def test_pgbouncer_in_transaction_mode_and_paused(production_env, postgres, stack):
    pooler, url = pgbouncer(production_env["GMCP_DATABASE_URL"], postgres, stack)
    server = learns(production_env | {"GMCP_DATABASE_URL": url}, stack)
    assert "database error" not in server.log

    pooler.popen.send_signal(signal.SIGUSR1)
    pooler.await_line("pausing")
    with ThreadPoolExecutor(25) as pool:
        flags = pool.submit(
            server.http.post, "/ofrep/v1/evaluate/flags", json={"context": {"targetingKey": "u"}}
        )
        answers = pool.map(server.http.get, ["/readyz", "/metrics", "/experiments/default/stats"] * 8)
        assert {answer.status_code for answer in (*answers, flags.result())} == {503}
    pooler.popen.send_signal(signal.SIGUSR2)
    eventually(lambda: server.http.get("/readyz").is_success)


def test_a_hung_postgres_ends_a_query_and_a_slow_one_goes_on(postgres, stack, monkeypatch):
    for name, seconds in (("_LOOK_SECONDS", 0.05), ("_SLOW_SECONDS", 0.1), ("_PROBE_SECONDS", 2)):
        monkeypatch.setattr(watchdog, name, seconds)
    database = stack.enter_context(closing(Database(parse_url(postgres.new_database()))))

    def ask(sql):
        with database.read() as connection:
            return connection.exec_driver_sql(sql).scalar()

    assert ask("SELECT 1 FROM pg_sleep(0.6)") == 1
    with postgres.hung():
        for reason in ("is unavailable", "does not answer"):
            with pytest.raises(UnavailableError, match=reason):
                ask("SELECT 1")
    assert eventually(lambda: ask("SELECT 2"), ignoring=UnavailableError) == 2


@pytest.mark.parametrize("pooled", [False, True])
def test_writes_see_each_others_commits_whatever_the_databases_default(postgres, stack, pooled):
    url = postgres.new_database()
    postgres.sql(f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_isolation = serializable")
    database = Database(parse_url(pgbouncer(url, postgres, stack)[1] if pooled else url))
    stack.callback(database.close)
    levels = []
    for begin, within in (
        (database.write, nullcontext),
        (database.read, nullcontext),
        (database.write, before_beginning),
        (database.write, nullcontext),
    ):
        with begin() as connection, within(connection):
            levels.append(connection.exec_driver_sql("SHOW transaction_isolation").scalar())
    assert levels == ["read committed", "repeatable read", "read committed", "read committed"]


def test_a_shared_redis_on_a_socket_and_anothers_celery(postgres, stack):
    socket = postgres.folder / f"redis-{free_port()}"
    redis = stack.enter_context(closing(Redis("--unixsocket", socket)))
    redis.client.select(3)
    redis.client.hset("unacked", "theirs", "{}")
    redis.client.zadd("unacked_index", {"theirs": 0})
    env = {
        "GMCP_DATABASE_URL": postgres.new_database(),
        "GMCP_REDIS_URL": f"unix://{socket}?db=3",
        "CELERY_BROKER_URL": redis.url,
    }
    server = learns(env, stack)
    eventually(lambda: "gmcp:celery:_kombu" in str(redis.client.keys()))
    assert server.call("GET", "/experiments/default/evaluation")["policies"]["uniform"]
    assert {key for key in redis.client.scan_iter() if not key.startswith(b"gmcp:")} == {
        b"unacked",
        b"unacked_index",
    }
    assert redis.client.info("keyspace").keys() == {"db3"}


@pytest.mark.parametrize("trusted", [True, False])
def test_celery_verifies_rediss_certificate(trusted, tmp_path, stack):
    from kombu import Connection
    from kombu.exceptions import OperationalError

    from worker.broker import _for_celery

    key, certificate, port = tmp_path / "key", tmp_path / "certificate", free_port()
    making = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run([*making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    if not shutil.which("redis-server"):
        pytest.skip("needs a redis-server with TLS on PATH")
    files = ("--tls-cert-file", certificate, "--tls-key-file", key)
    stack.enter_context(closing(Redis("--tls-port", port, *files, "--tls-auth-clients", "no")))
    url, tls = _for_celery(f"rediss://127.0.0.1:{port}/0" + f"?ssl_ca_certs={certificate}" * trusted)
    with Connection(url, ssl=tls) as connection:
        if trusted:
            assert connection.ensure_connection(max_retries=0).connected
        else:
            with pytest.raises(OperationalError, match="certificate verify failed"):
                connection.ensure_connection(max_retries=0)


def test_a_worker_whose_queue_fails_exits_with_an_error(postgres, stack):
    redis = stack.enter_context(closing(Redis()))
    refitter = stack.enter_context(
        worker({"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url})
    )
    binding = eventually(lambda: redis.client.keys("gmcp:celery:_kombu.binding.*"))[0]
    redis.client.lpush(binding.replace(b"_kombu.binding.", b""), "not JSON, which Celery cannot get over")
    assert refitter.popen.wait(60) == 1


def test_a_worker_that_joins_takes_its_share_from_all_and_moves_nothing_else():
    before, after = ([workers.owner(tuple(names), id) for id in range(4_000)] for names in ("abc", "abcd"))
    moved = [new for old, new in zip(before, after, strict=True) if old != new]
    assert set(moved) == {"d"} and len(moved) == pytest.approx(1_000, rel=0.1)


def test_an_idle_worker_takes_the_cold_fits_of_a_busy_one(production_env, tmp_path, stack):
    env, server = production_env, stack.enter_context(Server(env=production_env))
    for _ in range(2):
        stack.enter_context(worker(env)).await_line("worker started")
    ads = Experiment(server, map(str, range(40)), tuning=NEVER_RANDOM)
    busy, idle = names = tuple(sorted(name for (name,) in query(env, "SELECT name FROM workers")))
    arms = query(env, "SELECT id, name FROM arms WHERE name != ''")
    arms = dict([arm for arm in arms if workers.owner(names, arm[0]) == busy][:2])
    (tmp_path / "log.csv").write_text(
        "arm,reward,x\n" + "".join(f"{arm},{i % 3},{i % 3}\n" for arm in arms.values() for i in range(3_100))
    )
    with psycopg.connect(env["GMCP_DATABASE_URL"]) as blocker:
        # Whoever starts a fit gets no further than this table.
        blocker.execute("LOCK TABLE sketches")
        flags = ("--experiment", ads.name, "--arm", "arm", "--reward", "reward")
        assert gmcp("import", tmp_path / "log.csv", *flags, env=env).returncode == 0
        eventually(lambda: dict(query(env, "SELECT name, arm_id FROM workers"))[idle] in arms)
    models = ads.refit()["arms"]
    assert [models[arm]["whole"]["coefficients"] for arm in arms.values()] == [{"x": pytest.approx(1)}] * 2


def test_a_backup_under_load_is_restored(tmp_path, stack):
    env = {"GMCP_DATA_DIR": str(tmp_path / "live")}
    (restored := tmp_path / "restored").mkdir()
    server = stack.enter_context(Server("--arms", "a,b", env=env))
    with Load(server.url) as load:
        load.progresses()
        acknowledged = dict(load.arms), dict(load.rewards)
        assert gmcp("backup", restored / "gmcp.sqlite3", env=env).returncode == 0
        load.progresses()
    load.arms, load.rewards = acknowledged
    env = {"GMCP_DATA_DIR": str(restored)}
    load.audit(stack.enter_context(Server(env=env)), env)


def test_an_old_sqlite_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InvalidInputError, match=r"needs 3\.35"):
        Database(make_url(f"sqlite:///{tmp_path}/store"))


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "twice.py").write_text(
        "from gmcp_bandit.kernel import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    # A file in the folder's place stops root too.
    (blocked := tmp_path / "__pycache__").touch()
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    program = [sys.executable, "-c", "from twice import twice; print(twice(2))"]
    assert subprocess.run(program, cwd=tmp_path, env=env, capture_output=True, check=True).stdout == b"4\n"


def test_kubernetes_own_port_variable_is_not_ours(tmp_path):
    # The host is refused after the flags are read, and before anything listens.
    with Process(
        [*GMCP, "serve", "--host", "0.0.0.0"], {"GMCP_PORT": "tcp://10.0.0.1:80"}, tmp_path
    ) as process:
        process.popen.wait(60)
        assert "beyond loopback" in process.log
