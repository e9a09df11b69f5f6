"""The dashboard, in a real Chromium."""

import os
import re
import shutil
import subprocess
from itertools import cycle

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.conftest import ROOT
from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.pages import hosted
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
        expect(page.locator("#verdict")).to_contain_text("holdout")
        expect(page.locator("#arms tbody tr")).to_have_count(2)
        for action in ("New experiment", "Pause", "Reprice", "Add an arm", "Set the holdout", "Roll back"):
            expect(page.get_by_role("button", name=action)).to_have_count(0)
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
        for part in ("#arms", "#findings", "#share-chart-legend"):
            expect(page.locator(part)).to_contain_text(MARKUP)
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
        assert ads.get("stats")["decisions"] == 900
        page.get_by_label("Decision id").fill(ads.decide({MARKUP: 1})["decision_id"])
        page.keyboard.press("Enter")
        expect(page.locator("#decision")).to_contain_text(MARKUP)
        page.get_by_role("button", name="Compare policies").click()
        expect(page.locator("#comparison")).to_contain_text(MARKUP)
        assert page.locator("main img, main b").count() == 0
        expect(page.locator("#traffic-figures dd").first).to_contain_text("901")


def test_an_arm_that_lost_its_traffic_long_ago_is_not_called_steady(page, embedded):
    with Experiment(embedded, ["faded", "new", "same"]) as ads:
        for done, arm in enumerate(["faded", "new", "new", "new"], 1):
            requests = [
                {"experiment": ads.name, "covariates": {}, "eligible_arms": [a]} for a in (arm, "same")
            ]
            embedded.call("POST", "/decide/batch", {"requests": requests * 100})
            eventually(
                lambda n=200 * done: n in [point["decisions"] for point in ads.get("history")["points"]]
            )
        page.goto(f"{embedded.url}/?experiment={ads.name}")
        for arm, trend in (
            ("faded", "▼ Losinglately 0%"),
            ("new", "▲ Gaininglately 50%"),
            ("same", "Steady"),
        ):
            expect(page.locator("#arms tbody tr", has_text=arm)).to_contain_text(trend)


def test_500_arms_at_phone_width(page, embedded):
    with Experiment(embedded, [f"product-{i}-{'x' * 60}" for i in range(500)]) as shop:
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(f"{embedded.url}/?experiment={shop.name}")
        shop.decide_many([{}] * 1000)
        expect(page.locator("#arms tbody tr")).to_have_count(15)
        page.fill("#search", "product-499")
        expect(page.locator("#arms tbody tr")).to_have_count(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_an_operator_runs_an_experiment(page, tmp_path, stack):
    server, path = stack.enter_context(Server("--data-dir", tmp_path)), "/experiments/spring%20sale"
    dialog = page.get_by_role("dialog")

    def act(button, confirm=None, within=page, **fields):
        within.get_by_role("button", name=button, exact=True).click()
        for label, value in fields.items():
            dialog.get_by_label(label).fill(value)
        dialog.get_by_role("button", name=confirm or button, exact=True).click()
        expect(dialog).to_have_count(0)

    page.goto(server.url)
    page.get_by_role("button", name="New experiment").press("Enter")
    page.keyboard.type("spring sale")
    page.keyboard.press("Tab")
    page.keyboard.type("small, banner\n")
    expect(dialog.locator("pre")).to_have_count(2)
    for command in dialog.locator("pre").all_inner_texts():
        subprocess.run(["sh", "-c", command], check=True, capture_output=True)
    page.keyboard.press("Escape")
    made = server.call("GET", path)
    assert (made["family"], made["reward_window_seconds"], made["default_reward"]) == ("logistic", 600, 0)
    server.call(
        "POST", "/feedback", {"experiment": made["name"], "covariates": {}, "arm": "small", "reward": 1}
    )
    server.call("POST", f"{path}/refit")

    banner = page.locator("#arms tr", has_text="banner")
    act("Pause", "Cancel", banner)
    assert server.call("GET", path) == made
    act("Reprice", "Save", banner, Price="2.5")
    act("Pause", within=banner)
    act("Add an arm", "Add", Name=MARKUP.replace("/", ""))
    act("Set the holdout", "Save", Share="25")
    changed = server.call("GET", path)
    assert [(arm["value"], arm["paused"]) for arm in changed["arms"]] == [(1, False), (2.5, True), (1, False)]
    assert changed["holdout"]["share"] == 0.25
    act("Resume", within=banner)
    act("Roll back")
    assert server.call("GET", f"{path}/stats")["pinned_version"]
    act("Undo the rollback", "Undo")
    assert server.call("GET", f"{path}/stats")["pinned_version"] is None
    for change in ("Repriced banner from 1 to 2.5", "Paused banner", "Resumed banner", "Undid", "onerror"):
        expect(page.locator("#changes")).to_contain_text(change)
    assert page.locator("main img, main b").count() == 0


def test_pure_noise_is_not_shown_as_learned(page, embedded):
    rng = np.random.default_rng(0)
    with Experiment(embedded, list("abc")) as ads:
        users = [dict(zip("uvwxyz", row, strict=True)) for row in rng.normal(size=(1_500, 6)).tolist()]
        ads.reward_many(ads.decide_many(users), rng.normal(size=1_500).tolist())
        ads.refit()
        page.goto(f"{embedded.url}/?experiment={ads.name}")
        expect(page.locator("#findings")).to_contain_text("Nothing stands out from noise yet.")
        expect(page.locator("#findings li")).to_have_count(0)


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


def test_it_draws_each_arms_curve_and_names_a_threshold(page, embedded):
    rng = np.random.default_rng(0)
    with Experiment(embedded, [MARKUP, "b"]) as ward:
        samples = zip(
            rng.integers(30, 100, 800).tolist(), cycle([MARKUP, "b"]), rng.normal(size=800).tolist()
        )
        ward.observe(({MARKUP: x}, arm, noise - 6 * (arm == MARKUP and x < 58)) for x, arm, noise in samples)
        ward.refit()
        page.goto(f"{embedded.url}/?experiment={ward.name}")
        expect(page.locator("#curves h3")).to_have_text([MARKUP])
        expect(page.locator("#curves-legend li")).to_have_text([MARKUP, "b"])
        expect(page.locator("#findings")).to_contain_text(f"Where {MARKUP.replace('=', ' is ')} < 5")
        x, y = page.locator("#curves .chart").evaluate("chart => [chart.data[1].x, chart.data[1].y]")
        assert x[np.argmax(np.diff(y))] == 57
        expect(page.locator("#curves-card img")).to_have_count(0)


def test_a_person_is_found_and_erased(page, embedded):
    with Experiment(embedded, sticky_seconds=86_400) as shop:
        shop.reward(shop.decide(unit=f"ann/{MARKUP}"), 12.5)
        page.goto(f"{embedded.url}/?experiment={shop.name}")
        expect(page.locator("#holdout")).to_contain_text("keeps their arm for 24 hours")
        page.get_by_label("Their unit").fill(f"ann/{MARKUP}")
        page.keyboard.press("Enter")
        expect(page.locator("#unit")).to_contain_text("12.5")
        page.get_by_role("button", name="Erase this person").click()
        page.get_by_role("button", name="Erase", exact=True).click()
        expect(page.locator("#unit")).to_contain_text("No decision is logged")
        assert shop.get("stats")["samples"] == 0


def test_limits_are_edited_and_say_why_an_arm_is_not_given(page, embedded):
    arms = [
        "none",
        {"name": "coupon", "max_share": 0.1},
        {"name": "gift", "max_decisions": 5},
        {"name": "summer", "starts_at": "2999-06-01T00:00:00.5Z"},
        {"name": "winter", "ends_at": "2001-03-01T00:00:00Z"},
    ]
    with Experiment(embedded, arms) as shop:
        shop.decide_many([{}] * 400)
        page.goto(f"{embedded.url}/?experiment={shop.name}")
        row = page.locator("#arms tbody tr").filter
        for arm, why in (
            ("coupon", "At its cap"),
            ("gift", "Used up0 of 5"),
            ("summer", "Not yet"),
            ("winter", "Ended"),
        ):
            expect(row(has_text=arm)).to_contain_text(why)
        row(has_text="summer").get_by_role("button", name="Limits").click()
        page.get_by_label("At least, in percent").fill("35")
        page.get_by_label("At most, in percent").fill("30")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("dialog")).to_contain_text("above max_share")
        page.get_by_label("At least, in percent").fill("7")
        page.get_by_label("Payload").fill('{"code": "SUN"}')
        page.get_by_label("Ends", exact=True).fill("2999-09-01T12:00")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#changes")).to_contain_text("at least 7% and at most 30%")
        saved = embedded.call("GET", shop.path)["arms"][3]
        assert saved.items() >= {"min_share": 0.07, "payload": {"code": "SUN"}}.items()
        assert saved["starts_at"] == "2999-06-01T00:00:00.500000Z" and saved["ends_at"].startswith("2999-0")
        page.get_by_role("button", name="Set the random draws").click()
        page.get_by_label("First decisions").fill("1000")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#exploring")).to_contain_text("600 are to go")


def test_an_imported_trial_fills_the_arms_and_a_price_keeps_the_scale(page, embedded, tmp_path):
    rng = np.random.default_rng(0)
    rows = [(k % 2, k // 2 % 2) for k in range(4_000)]
    lines = [f"{'ab'[arm]},{member},{int(rng.random() < 0.2 + 0.3 * arm * member)}" for arm, member in rows]
    (tmp_path / "trial.csv").write_text("\n".join(["arm,member,won", *lines]))
    with Experiment(embedded, family="logistic") as mail:
        flags = ["--experiment", mail.name, "--arm", "arm", "--reward", "won", "--randomised"]
        gmcp("import", tmp_path / "trial.csv", *flags, env=embedded.env)
        mean = f"{100 * mail.get('analysis')['arms']['a']['mean']:.3g}"
        page.goto(f"{embedded.url}/?experiment={mail.name}")
        estimate = page.locator("#arms tbody tr").first.locator("td").nth(3)
        expect(estimate).to_contain_text(f"{mean}%")
        expect(page.locator("#findings")).to_contain_text(
            "Where member = 1 (50% of the users), b against a is +"
        )
        embedded.call("PATCH", f"{mail.path}/arms/b", {"value": 2})
        expect(estimate).to_contain_text(" per 100")
        assert float(estimate.inner_text().split()[0]) == pytest.approx(float(mean), abs=0.5)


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
