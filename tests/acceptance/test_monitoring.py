"""The metrics, alert rules and Grafana queries, against a real Prometheus."""

import json
import re
import shutil
import subprocess

import httpx
import pytest

from tests.conftest import ROOT
from tests.harness.backends import eventually, free_port
from tests.harness.processes import Process
from tests.support import Experiment

pytestmark = pytest.mark.skipif(
    not shutil.which("promtool"), reason="needs Prometheus: apt-get install prometheus"
)
DEPLOY = ROOT / "deploy"
ODD_NAME = 'say "hi"\\\n} 1'


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_alert_rules():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts_test.yml")


def test_a_scrape_answers_every_panel_and_rule(production, tmp_path, stack):
    ads, port = stack.enter_context(Experiment(production, [ODD_NAME, "b"])), free_port()
    ads.reward(ads.decide(eligible_arms=[ODD_NAME]), 1)
    ads.refit()
    text = production.http.get("/metrics").text
    promtool("check", "metrics", text=text)
    names = set(re.findall(r"^[^#{ ]+", text, re.MULTILINE))
    assert all(name.startswith("gmcp_") for name in names)
    assert set(re.findall(r"gmcp_\w+", (DEPLOY / "alerts.yml").read_text())) <= names

    config = (
        (DEPLOY / "prometheus.yml")
        .read_text()
        .replace("8000", str(production.http.base_url.port))
        .replace("15s", "1s")
    )
    (tmp_path / "prometheus.yml").write_text(config)
    shutil.copy(DEPLOY / "alerts.yml", tmp_path)
    stack.enter_context(
        Process(
            [
                "prometheus",
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                f"--web.listen-address=127.0.0.1:{port}",
            ],
            cwd=tmp_path,
        )
    )
    http = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False))

    def ask(expression):
        ads.reward(ads.decide(eligible_arms=["b"]), 1)
        response = http.get("/api/v1/query", params={"query": expression.replace("$__rate_interval", "1m")})
        return (
            [r for r in response.json()["data"]["result"] if r["value"][1] != "NaN"]
            if response.is_success
            else []
        )

    series = eventually(
        lambda: ask(f'gmcp_decisions_total{{experiment="{ads.name}",arm!="b"}} > 0'),
        ignoring=httpx.TransportError,
    )
    assert [(entry["metric"]["arm"], entry["value"][1]) for entry in series] == [(ODD_NAME, "1")]
    for panel in json.loads((DEPLOY / "grafana.json").read_text())["panels"]:
        eventually(lambda panel=panel: ask(panel["targets"][0]["expr"]))
