"""OpenFeature's providers, the tracking libraries and a generated client. `make test-stacks` runs these."""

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
from tests.service.tracking import ORDERS, REFUNDS, logged
from tests.support import Experiment

HERE = Path(__file__).parent
IN_NODE, IN_A_PAGE = re.findall(
    r"```js\n(.*?)```", (ROOT / "docs/how-to/openfeature.md").read_text(), re.DOTALL
)
[TRACKING] = re.findall(r"```js\n(.*?)```", (ROOT / "docs/events.md").read_text(), re.DOTALL)
LISTED = {"name": "a", "payload": [2]}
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


def test_the_node_provider_reads_booleans_and_arrays(embedded, run, tmp_path):
    reads = """
    const read = [await flags.getBooleanValue("switch", false), await flags.getObjectValue("list", [])];
    console.log(JSON.stringify(read));
    """
    (tmp_path / "main.js").write_text(IN_NODE.replace("http://127.0.0.1:8000", embedded.url) + reads)
    with Experiment(embedded, ["true"], "switch"), Experiment(embedded, [LISTED], "list"):
        assert run("node", "main.js").split()[-1] == "[true,[2]]"


@pytest.mark.parametrize("library", ["segment", "rudderstack"])
def test_a_tracking_library(library, run, tmp_path, stack, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    server = stack.enter_context(
        Server("--data-dir", tmp_path / "data", "--api-keys", "admin:boss,serve:YOUR_KEY")
    )
    server.http.headers["Authorization"] = "Bearer boss"
    shop = Experiment(server, **ORDERS, metrics={"refund": REFUNDS})
    decision = shop.decide(unit="cookie-17")
    more = """
    analytics.page({ userId: "c-4711", name: "Home" });
    analytics.alias({ previousId: "c-4711", userId: "ann" });
    const properties = { total: "2.50", order_id: "93" };
    analytics.track({ userId: "ann", event: "Order Refunded", properties });
    const again = { anonymousId: "cookie-17", messageId: "m",
                    event: "Order Completed", properties: { total: 1 } };
    analytics.track(again);
    analytics.track(again);
    analytics.track({ ...again, messageId: "n", timestamp: new Date(Date.now() - 3600_000) });
    await analytics.flush();
    """
    program = TRACKING if library == "segment" else re.sub(r".*\n// or: ", "", TRACKING)
    (tmp_path / "main.js").write_text(program.replace("http://127.0.0.1:8000", server.url) + more)
    run("node", "main.js")
    found = logged(shop, decision)
    assert (found["reward"], found["metrics"]) == (13.5, {"refund": 2.5})


@pytest.fixture
def site(run, tmp_path, stack):
    """A server, and a function that opens a program as a page of another origin."""
    origin = stack.enter_context(hosted(tmp_path))
    server = stack.enter_context(
        Server("--data-dir", tmp_path / "data", "--api-keys", "admin:boss", "--cors-origins", origin)
    )
    server.http.headers["Authorization"] = "Bearer boss"
    key = server.call("POST", "/keys", {"name": "page", "role": "decide"})["key"]
    playwright = stack.enter_context(sync_playwright())

    def open_page(program):
        program = program.replace("http://127.0.0.1:8000", server.url).replace("YOUR_KEY", key)
        (tmp_path / "main.js").write_text(
            program + "window.flags = OpenFeature.getClient(); ordered(); document.title = layout.value;"
        )
        run("esbuild", "main.js", "--bundle", "--format=esm", "--outfile=bundle.js")
        (tmp_path / "index.html").write_text('<script type="module" src="bundle.js"></script>')
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(origin)
        return page

    return server, open_page


def title_of(page):
    return page.wait_for_function("document.title").json_value()


def bulk_statuses(server):
    return server.call("GET", "/status")["routes"].get("/ofrep/v1/evaluate/flags", {}).get("statuses", {})


def test_the_web_provider_polls_without_new_decisions(site):
    server, open_page = site
    checkout = Experiment(server, ["two-step"], "checkout", sticky_seconds=600, reward_links={"order": 1})
    Experiment(server, ["true"], "switch", sticky_seconds=600)
    Experiment(server, [LISTED], "list", sticky_seconds=600)
    page = open_page(IN_A_PAGE.replace("headers, ", "headers, pollInterval: 100, "))
    assert title_of(page) == "two-step"
    read = page.evaluate("[flags.getBooleanValue('switch', false), flags.getObjectValue('list', [])]")
    assert read == [True, [2]]
    eventually(lambda: bulk_statuses(server).get("304", 0) > 3)
    assert checkout.get("stats").items() >= {"decisions": 1, "samples": 1}.items()


def test_a_visitor_who_returns_sees_the_arm_that_is_logged(site):
    server, open_page = site
    checkout = Experiment(server, ["old"], "checkout", sticky_seconds=600, reward_links={"order": 1})
    page = open_page(IN_A_PAGE)
    assert title_of(page) == "old"
    checkout.change(arms=["unseen"])
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    page.wait_for_timeout(300)
    checkout.change(arms=["new"])
    page.reload()
    assert title_of(page) == "new"
    eventually(lambda: checkout.get("stats")["samples"] == 2)
    assert [(d["arm"], d["reward"]) for d in checkout.get("units/c-17")["decisions"]] == [
        ("old", 1),
        ("new", 1),
    ]
    server.terminate()
    page.reload()
    assert title_of(page) == "one-page"


def test_a_generated_typescript_client_compiles_and_decides(embedded, run, tmp_path):
    (tmp_path / "openapi.json").write_text(json.dumps(embedded.call("GET", "/openapi.json")))
    (tmp_path / "main.ts").write_text(TYPED.replace("URL", embedded.url))
    run("openapi-typescript", "openapi.json", "-o", "api.ts")
    run("tsc", "--strict", "--module", "nodenext", "--target", "es2022", "main.ts")
    assert run("node", "main.js") == "recorded"
