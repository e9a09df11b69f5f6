"""OpenFeature's JavaScript providers, and a generated TypeScript client. `make test-stacks` runs these."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.conftest import ROOT
from tests.harness.backends import eventually
from tests.harness.pages import hosted
from tests.harness.processes import Server
from tests.support import Experiment

HERE = Path(__file__).parent
IN_NODE, IN_A_PAGE = re.findall(
    r"```js\n(.*?)```", (ROOT / "docs/how-to/openfeature.md").read_text(), re.DOTALL
)
TYPED = """
import createClient from "openapi-fetch";
import type { paths } from "./api.js";

const client = createClient<paths>({ baseUrl: "URL" });
const path = { name: "typed" };
await client.PUT("/experiments/{name}", { params: { path }, body: { arms: ["a", { name: "b" }] } });
const body = { experiment: "typed", covariates: { age: 31 }, unit: 17 };
const { data } = await client.POST("/decide", { body });
const arm: string = data!.arm;
const reward = { decision_id: data!.decision_id, reward: 1, arm };
const receipt = await client.POST("/feedback", { body: reward });
console.log(receipt.data!.status);
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "node_modules").symlink_to(HERE / "node_modules")
    shutil.copy(HERE / "package.json", tmp_path)

    def run(program, *arguments):
        command = [shutil.which(program, path=HERE / "node_modules" / ".bin") or program, *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    return run


def test_the_node_provider(embedded, run, tmp_path):
    errors = """
    for (const [flag, context] of [["none", {}], ["checkout", {}]])
      console.log((await flags.getStringDetails(flag, "", context)).errorCode);
    """
    (tmp_path / "main.js").write_text(IN_NODE.replace("http://127.0.0.1:8000", embedded.url) + errors)
    with Experiment(embedded, ["two-step"], "checkout", sticky_seconds=60) as checkout:
        assert run("node", "main.js").split() == ["two-step", "FLAG_NOT_FOUND", "TARGETING_KEY_MISSING"]
        assert checkout.get("stats")["decisions"] == 1


def test_the_web_provider_polls_without_new_decisions(run, tmp_path, stack):
    origin = stack.enter_context(hosted(tmp_path))
    server = stack.enter_context(
        Server("--data-dir", tmp_path / "data", "--api-keys", "admin:boss", "--cors-origins", origin)
    )
    server.http.headers["Authorization"] = "Bearer boss"
    checkout = Experiment(server, ["two-step"], "checkout", sticky_seconds=600, reward_links={"order": 1})
    key = server.call("POST", "/keys", {"name": "page", "role": "decide"})["key"]
    program = (
        IN_A_PAGE.replace("http://127.0.0.1:8000", server.url)
        .replace("YOUR_KEY", key)
        .replace("60_000", "100")
    )
    (tmp_path / "main.js").write_text(program + "document.title = layout.value; ordered();")
    run("esbuild", "main.js", "--bundle", "--format=esm", "--outfile=bundle.js")
    (tmp_path / "index.html").write_text('<script type="module" src="bundle.js"></script>')
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(origin)
        page.wait_for_function("document.title === 'two-step'")
        eventually(
            lambda: (
                server.call("GET", "/status")["routes"]["/ofrep/v1/evaluate/flags"]["statuses"].get("304", 0)
                > 3
            )
        )
    assert checkout.get("stats").items() >= {"decisions": 1, "samples": 1}.items()


def test_a_generated_typescript_client_compiles_and_decides(embedded, run, tmp_path):
    (tmp_path / "openapi.json").write_text(json.dumps(embedded.call("GET", "/openapi.json")))
    (tmp_path / "main.ts").write_text(TYPED.replace("URL", embedded.url))
    run("openapi-typescript", "openapi.json", "-o", "api.ts")
    run("tsc", "--strict", "--module", "nodenext", "--target", "es2022", "main.ts")
    assert run("node", "main.js") == "recorded"
