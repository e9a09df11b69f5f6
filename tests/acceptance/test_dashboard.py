"""The dashboard, in a real Chromium."""

import os
import shutil
import subprocess
from itertools import cycle

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.backends import eventually
from tests.harness.processes import Server
from tests.support import Experiment

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH, or in the variable CHROMIUM")
MARKUP = "<b>x</b><img src=x onerror=alert(1)>"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        page, errors, hosts = context.new_page(), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
        page.on("request", lambda request: hosts.add(request.url.split("/")[2].partition(":")[0]))
        yield page
    assert (errors, hosts) == ([], {"127.0.0.1"})


def test_a_key_then_the_first_commands_by_keyboard(page, tmp_path):
    with Server("--data-dir", tmp_path, "--api-keys", "read:look,admin:boss") as server:
        page.goto(server.url)
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.locator("#login-hint")).to_contain_text("refused")
        page.keyboard.type("look\n")
        for title in ("There is no experiment yet", "No decisions yet"):
            expect(page.locator("#empty-title")).to_have_text(title)
            command = page.locator("#first-command").inner_text().replace("YOUR_KEY", "boss")
            subprocess.run(["sh", "-c", command], check=True, capture_output=True)
        expect(page.locator("#verdict")).to_contain_text("Too early")
        server.kill()
        expect(page.get_by_role("alert")).to_contain_text("Could not refresh")


def test_it_shows_what_was_learned_and_names_stay_text(page, embedded):
    with Experiment(embedded, [MARKUP, "b"], min_exploration=0.3) as ads:
        users = [{MARKUP: i % 2} for i in range(300)]
        for _ in range(3):
            decisions = ads.decide_many(users)
            ads.reward_many(
                decisions,
                [int(x[MARKUP] == (d["arm"] == MARKUP)) for x, d in zip(users, decisions, strict=True)],
            )
            ads.refit()
        page.goto(f"{embedded.url}/?experiment={ads.name}")
        expect(page.locator("#verdict")).to_contain_text("Yes.")
        expect(page.locator("#arms article").first.locator("td")).to_have_text([MARKUP, "", "+1"])
        expect(page.locator("#share-chart-legend li").first).to_have_text(MARKUP)
        # Each refresh redraws the chart and clears its label, so the pointer keeps moving.
        moves, label = (
            cycle([{"x": 200, "y": 80}, {"x": 260, "y": 90}]),
            page.locator("#share-chart .hoverlayer"),
        )
        eventually(
            lambda: page.hover("#share-chart", position=next(moves)) or MARKUP[:20] in label.text_content(),
            30,
        )
        page.fill("#covariates", f'{{"{MARKUP}": 1}}')
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("#explanation strong")).to_have_text(MARKUP)
        assert page.locator("main img, main b").count() == 0
        assert ads.get("stats")["decisions"] == 900
        ads.decide()
        expect(page.locator("#traffic-figures dd").first).to_have_text("901")


def test_500_arms_at_phone_width(page, embedded):
    with Experiment(embedded, [f"product-{i}-{'x' * 60}" for i in range(500)]) as shop:
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(f"{embedded.url}/?experiment={shop.name}")
        shop.decide_many([{}] * 1000)
        expect(page.locator("#arms article")).to_have_count(12)
        page.fill("#search", "product-499")
        expect(page.locator("#arms article")).to_have_count(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
