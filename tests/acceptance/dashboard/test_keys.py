"""Signing in and out."""

import re
import subprocess

import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import sign_in, turn_to, use
from tests.harness.processes import Server
from tests.support import Experiment


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(
        "--data-dir", tmp_path_factory.mktemp("keyed"), "--api-keys", "read:look,admin:boss"
    ) as server:
        server.http.headers["Authorization"] = "Bearer boss"
        yield server


def test_a_key_then_the_first_commands_by_keyboard(console, server):
    page = console
    page.goto(server.url)
    expect(page.locator("#key")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.locator("#login-hint")).to_contain_text("refused")
    page.keyboard.type("look\n")
    for title in ("There is no experiment yet", "No decisions yet"):
        if title == "No decisions yet":
            page.get_by_role("link", name="default").press("Enter")
        expect(page.locator("#empty-title")).to_have_text(title)
        command = page.locator("#first-command").inner_text().replace("YOUR_KEY", "boss")
        subprocess.run(["sh", "-c", command], check=True, capture_output=True)
    expect(page.locator("#verdict")).to_contain_text("holdout")
    expect(page.locator("#arms tbody tr")).to_have_count(2)
    for action in (
        "New experiment",
        "Pause",
        "Value",
        "Add an arm",
        "Set the holdout",
        "Roll back",
        "Emergency stop",
        "Conclude",
    ):
        assert page.locator("button:not([hidden])", has_text=action).count() == 0
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("Could not refresh")
    server.call("DELETE", "/experiments/default")


def test_nothing_that_a_key_read_outlives_it(console, server, stack):
    page, shop = console, stack.enter_context(Experiment(server))
    decision = shop.decide({"pay": 73_519}, unit="ann@example.com")
    roles = {"first": "admin", "second": "admin", "viewer": "read", "backend": "serve"}
    keys = {k: server.call("POST", "/keys", {"name": k, "role": role})["key"] for k, role in roles.items()}

    def look_up(name):
        sign_in(page, keys[name])
        expect(page.locator("#whose-key")).to_have_text(f"Key: {name} (admin)")
        page.get_by_role("link", name="gmcp-bandit").press("Enter")
        page.get_by_role("link", name=shop.name).press("Enter")
        turn_to(page, "Decisions")
        for label, value in (("Decision id", decision["decision_id"]), ("Their unit", "ann@example.com")):
            page.get_by_label(label).fill(value)
            page.keyboard.press("Enter")
        expect(page.locator("#decision")).to_contain_text("73519")
        expect(page.locator("#unit")).to_contain_text("ann@example.com")

    def is_forgotten():
        typed = page.locator("input").evaluate_all("all => all.map((each) => each.value).join('')")
        return not typed and not re.search("73519|ann@", page.content())

    page.goto(server.url)
    sign_in(page, keys["backend"])
    expect(page.locator("#login-hint")).to_contain_text("refused")
    look_up("first")
    use(page, "Erase this person")
    expect(page.get_by_role("dialog")).to_contain_text("cannot be undone")
    server.call("DELETE", "/keys/first")
    expect(page.locator("#login-hint")).to_contain_text("revoked")
    assert is_forgotten()

    look_up("second")
    use(page, "Sign out")
    expect(page.locator("#login-hint")).to_contain_text("signed out")
    assert page.evaluate("sessionStorage.getItem('key')") is None
    sign_in(page, keys["viewer"])
    expect(page.locator("#whose-key")).to_have_text("Key: viewer (read)")
    expect(page.locator("#overview")).to_be_visible()
    assert is_forgotten()
