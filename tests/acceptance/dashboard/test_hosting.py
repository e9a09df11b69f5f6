"""Pages behind a proxy, and on another origin."""

import re

from playwright.sync_api import expect

from tests.conftest import ROOT
from tests.harness.backends import eventually
from tests.harness.pages import hosted
from tests.harness.processes import Server
from tests.support import Experiment


def test_the_dashboard_and_the_docs_under_a_path_prefix(page, embedded):
    def proxy(route):
        assert "/gmcp/" in route.request.url
        route.fulfill(response=route.fetch(url=route.request.url.replace("/gmcp/", "/", 1)))

    page.route("**/*", proxy)
    with Experiment(embedded) as ads:
        page.goto(f"{embedded.url}/gmcp/?experiment={ads.name}")
        expect(page.locator("#arms tbody tr")).to_have_count(2)
        page.get_by_role("link", name="API").click()
        expect(page.locator('[data-path="/decide"]')).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")


def test_the_how_tos_page_decides_and_reports_from_another_origin(page, tmp_path):
    [html] = re.findall(r"```html\n(.*?)```", (ROOT / "docs/how-to/web-page.md").read_text(), re.DOTALL)
    with (
        hosted(tmp_path) as origin,
        Server(
            "--data-dir", tmp_path / "data", "--api-keys", "admin:boss", "--cors-origins", origin
        ) as server,
    ):
        server.http.headers["Authorization"] = "Bearer boss"
        arms = [{"name": "short", "payload": {"text": "Buy"}}]
        button = Experiment(server, arms, "button", sticky_seconds=600, reward_links={"click": 1})
        key = server.call("POST", "/keys", {"name": "page", "role": "decide", "experiments": ["button"]})[
            "key"
        ]
        (tmp_path / "index.html").write_text(
            html.replace("http://127.0.0.1:8000", server.url).replace("YOUR_KEY", key)
        )
        for _ in range(2):
            page.goto(origin)
            page.get_by_role("button", name="Buy", exact=True).click()
        eventually(lambda: button.get("stats")["feedback"]["duplicate"] == 1)
        assert button.get("stats").items() >= {"decisions": 1, "samples": 1}.items()
