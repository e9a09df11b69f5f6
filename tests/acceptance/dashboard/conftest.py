"""The dashboard, in a real Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")

expect.set_options(timeout=60_000)


# While Playwright runs, its thread can run no other event loop, so it ends with this package.
@pytest.fixture(scope="package")
def browser():
    if not CHROMIUM:
        pytest.skip("needs Chromium on PATH, or in the variable CHROMIUM")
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


@pytest.fixture
def console(page):
    """A page that draws no charts, since loading Plotly takes most of a test's time."""
    blank = "window.Plotly = { react() {}, purge() {}, Plots: { resize: async () => {} } }"
    page.route("**/plotly.min.js", lambda route: route.fulfill(body=blank, content_type="text/javascript"))
    return page
