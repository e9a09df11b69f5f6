"""The ways in: the README, the wheel, a git URL, the compose file, the demo and the examples."""

import re
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from gmcp_bandit import Client
from tests.conftest import ROOT
from tests.harness.backends import eventually, free_port
from tests.harness.commands import gmcp
from tests.harness.processes import GMCP, Process, Server
from tests.support import Experiment


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source, tmp_path):
    copy, home = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        ROOT,
        copy,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "gmcp-data", "out", "dist", "node_modules"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
        [requirement] = tmp_path.glob("*.whl")
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
            run("git", *command.split(), cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    # The dependencies are borrowed by path, which does not bring the editable checkout along.
    venv.create(home)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python = home / "bin" / "python"
    run(
        python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", requirement
    )
    shutil.rmtree(copy)
    assert run(python, "-c", "import app; print(app.__file__)", cwd=tmp_path).startswith(str(home))
    (caller := tmp_path / "caller" / "app").mkdir(parents=True)
    (caller / "__init__.py").write_text("OWN = True")
    program = (
        "import sys, app; from gmcp_bandit import Client; print(app.OWN, 'numpy' in sys.modules);"
        "from gmcp_bandit import Bandit, TwoStepWeightedLasso; print(Bandit(['a']).decide({}).arm)"
    )
    assert run(python, "-c", program, cwd=caller.parent).split() == ["True", "False", "a"]
    with Server("--arms", "a,b", command=[home / "bin" / "gmcp", "serve"], cwd=tmp_path) as server:
        decision = server.call("POST", "/decide", {"covariates": {"x": 1}})
        assert server.call("POST", "/feedback", {"decision_id": decision["decision_id"], "reward": 1}) == {
            "status": "recorded"
        }
        assert all(
            server.http.get(path).is_success
            for path in ("/", "/static/main.js", "/static/plotly.min.js", "/docs")
        )


def test_the_container_files_are_sound(compose):
    services, dockerfile = compose["services"], (ROOT / "Dockerfile").read_text()
    assert services.keys() == {"postgres", "redis", "migrate", "api", "worker"}
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(volume.split(":")[0] in compose["volumes"] for volume in service.get("volumes", []))
        for name, need in service.get("depends_on", {}).items():
            assert "healthcheck" in services[name] or need["condition"] == "service_completed_successfully"
    assert len(re.findall("^FROM ", dockerfile, re.MULTILINE)) == 2
    assert re.findall(r"^USER (\S+)", dockerfile, re.MULTILINE) == ["10001"]
    sent = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.MULTILINE):
        assert all((ROOT / name).exists() and f"!{name}" in sent for name in line.split())


def test_the_compose_file_passes_each_setting_on_and_puts_decisions_first(compose):
    documented = set(re.findall(r"^\| `(GMCP_\w+)`", (ROOT / "docs/configuration.md").read_text(), re.M))
    passed = set(re.findall(r"(GMCP_\w+): .*\${\1:-", (ROOT / "docker-compose.yml").read_text()))
    # The file sets these itself, or they are not for Postgres and several processes.
    others = {f"GMCP_{name}" for name in ("DATABASE_URL", "REDIS_URL", "HOST", "DATA_DIR", "SEED")}
    assert passed == documented - others <= compose["services"]["api"]["environment"].keys()
    assert (
        compose["services"]["worker"]["cpu_shares"] < compose["services"]["api"].get("cpu_shares", 1024) / 5
    )


def test_the_compose_files_own_commands_and_settings(compose, production_env, stack):
    port, services = str(free_port()), compose["services"]

    def start(name):
        assert services[name]["command"][0] == "gmcp"
        settings = services[name]["environment"]
        assert production_env.keys() <= settings.keys()
        # Only the addresses change, and a test listens on loopback alone.
        env = (
            {name: str(value) for name, value in settings.items()}
            | production_env
            | {"GMCP_HOST": "127.0.0.1", "GMCP_PORT": port}
        )
        return stack.enter_context(Server(command=[*GMCP, *services[name]["command"][1:]], env=env))

    assert start("migrate").popen.wait(120) == 0
    api, refitter = start("api"), start("worker")
    decision = api.call("POST", "/decide", {"covariates": [1]})
    api.call("POST", "/feedback", {"decision_id": decision["decision_id"], "reward": 4})
    eventually(
        lambda: (
            api.call("GET", "/experiments/default/model")["arms"][decision["arm"]]["whole"]["intercept"] == 4
        )
    )
    assert api.http.get("/experiments", headers={"Host": "api:8000"}).is_success
    run(sys.executable, *(part.replace("8000", port) for part in services["api"]["healthcheck"]["test"][2:]))
    assert (api.terminate(), refitter.terminate()) == (0, 0)


def test_the_demo_proves_its_gain_within_its_limit_and_takes_up_the_new_arm():
    with Process([*GMCP, "demo", "--steps", 12_000], {"GMCP_DATABASE_URL": "must not be used"}) as demo:
        assert demo.popen.wait(300) == 0, demo.log
        assert "Dashboard: http://127.0.0.1:" in demo.log and "holdout keeps 20%" in demo.log
        users, _, _, _, _, _, verdict, hid, *_ = demo.log.splitlines()[-1].split()
        assert (users, verdict) == ("12,000", "better") and 3.5 < float(hid.removesuffix("%")) < 7
        assert re.search(r"%  new-arrivals", demo.log), demo.log


def test_the_demo_plays_warfarin_against_a_running_service(embedded, public_file):
    done = gmcp("demo", "--url", embedded.url, "--data", public_file("warfarin.csv"), "--steps", 100)
    name = re.search(r"experiment=(\S+)", done.stdout)[1]
    assert embedded.call("GET", f"/experiments/{name}/stats")["samples"] == 100


def test_the_examples(embedded):
    ads = run(sys.executable, ROOT / "examples" / "ad_server.py", embedded.url)
    assert "dinner: wine earns most" in ads and "from 800 impressions" in ads
    clinic = run(sys.executable, ROOT / "examples" / "clinic.py", embedded.url)
    assert int(re.search(r"low: (\d+)%", clinic)[1]) > 80
    assert int(re.search(r"physician: (\d+)", clinic)[1]) > 0
    assert 2 < int(re.search(r"Bled: (\d+)%", clinic)[1]) < 30


def test_the_news_example(embedded):
    page = run(sys.executable, ROOT / "examples" / "news_page.py", embedded.url)
    assert "fans: sport" in page and "cooks: food" in page


def test_a_fallbacks_reward_reaches_the_real_service(embedded):
    with (
        Experiment(embedded) as ads,
        Client(f"http://127.0.0.1:{free_port()}", retries=0) as cut_off,
        Client(embedded.url) as client,
    ):
        decision = cut_off.decide({"x": 1}, experiment=ads.name, fallback_arm="b")
        assert [client.feedback(decision, 1) for _ in range(2)] == ["recorded", "duplicate"]
        assert client.stats(ads.name)["arms"]["b"]["samples"] == 1


def test_help_loads_nothing_heavy():
    loaded = run(sys.executable, "-c", "import sys, app.cli.main; print(*sys.modules)").split()
    assert not {"numpy", "sqlalchemy", "fastapi", "pydantic"} & set(loaded)
    commands = ("serve", "worker", "migrate", "backup", "demo", "simulate", "evaluate", "import", "export")
    assert all(
        f"gmcp {command}" in re.sub(r"\x1b\[[\d;]*m", "", gmcp(command, "--help").stdout)
        for command in commands
    )


def test_the_light_client_installs_alone_and_needs_only_httpx(tmp_path):
    run(
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--wheel",
        "--outdir",
        tmp_path,
        ROOT / "clients" / "python",
    )
    [wheel] = tmp_path.glob("*.whl")
    program = (
        f"import sys; sys.path.insert(0, {str(wheel)!r}); import "
        "gmcp_client; from importlib.metadata import *;"
        "print(gmcp_client.__file__, *requires('gmcp-client'), "
        "version('gmcp-client') == version('gmcp-bandit'));"
        "print(*{'gmcp_bandit', 'numpy', 'pydantic'} & set(sys.modules))"
    )
    path, *rest = run(sys.executable, "-c", program, cwd=tmp_path).split()
    assert path.startswith(str(wheel)) and rest == ["httpx>=0.27", "True"]
