"""What the page draws and lists."""

from itertools import cycle

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, refresh, show, turn_to, use
from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.support import Experiment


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
        show(page, ads)
        expect(page.locator("#verdict")).to_contain_text("Yes.")
        expect(page.locator("#share-chart-legend")).to_contain_text(MARKUP)
        # Each refresh redraws the chart and clears its label, so the pointer keeps moving.
        moves, label = (
            cycle([{"x": 200, "y": 80}, {"x": 260, "y": 90}]),
            page.locator("#share-chart .hoverlayer"),
        )
        eventually(
            lambda: page.hover("#share-chart", position=next(moves)) or MARKUP[:20] in label.text_content(),
            30,
        )
        turn_to(page, "Decisions")
        page.fill("#covariates", f'{{"{MARKUP}": 1}}')
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("#explanation strong")).to_have_text(MARKUP)
        assert ads.get("stats")["decisions"] == 900
        page.get_by_label("Decision id").fill(ads.decide({MARKUP: 1})["decision_id"])
        page.keyboard.press("Enter")
        expect(page.locator("#decision")).to_contain_text(MARKUP)
        turn_to(page, "Arms")
        page.get_by_role("button", name="Compare policies").click()
        for part in ("#arms", "#findings", "#comparison"):
            expect(page.locator(part)).to_contain_text(MARKUP)
        assert page.locator("main img, main b").count() == 0
        expect(page.locator("#traffic-figures dd").first).to_contain_text("901")


def test_an_arm_that_lost_its_traffic_long_ago_is_not_called_steady(console, embedded):
    page = console
    with Experiment(embedded, ["faded", "new", "same"]) as ads:
        for done, arm in enumerate(["faded", "new", "new", "new"], 1):
            requests = [
                {"experiment": ads.name, "covariates": {}, "eligible_arms": [a]} for a in (arm, "same")
            ]
            embedded.call("POST", "/decide/batch", {"requests": requests * 100})
            eventually(
                lambda n=200 * done: n in [point["decisions"] for point in ads.get("history")["points"]]
            )
        show(page, ads, "arms")
        for arm, trend in (
            ("faded", "▼ Losinglately 0%"),
            ("new", "▲ Gaininglately 50%"),
            ("same", "Steady"),
        ):
            expect(page.locator("#arms tbody tr", has_text=arm)).to_contain_text(trend)


def test_500_arms_at_phone_width(page, embedded):
    with Experiment(embedded, [f"product-{i}-{'x' * 60}" for i in range(500)]) as shop:
        page.set_viewport_size({"width": 360, "height": 740})
        show(page, shop, "arms")
        shop.decide_many([{}] * 1000)
        expect(page.locator("#arms tbody tr")).to_have_count(15)
        page.fill("#search", "product-499")
        expect(page.locator("#arms tbody tr")).to_have_count(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_pure_noise_is_not_shown_as_learned(console, embedded):
    page = console
    rng = np.random.default_rng(0)
    with Experiment(embedded, list("abc")) as ads:
        users = [dict(zip("uvwxyz", row, strict=True)) for row in rng.normal(size=(1_500, 6)).tolist()]
        ads.reward_many(ads.decide_many(users), rng.normal(size=1_500).tolist())
        ads.refit()
        show(page, ads, "arms")
        expect(page.locator("#findings")).to_contain_text("Nothing stands out from noise yet.")
        expect(page.locator("#findings li")).to_have_count(0)


def test_it_draws_each_arms_curve_and_names_a_threshold(page, embedded):
    rng = np.random.default_rng(0)
    with Experiment(embedded, [MARKUP, "b"]) as ward:
        samples = zip(
            rng.integers(30, 100, 800).tolist(), cycle([MARKUP, "b"]), rng.normal(size=800).tolist()
        )
        ward.observe(
            ({MARKUP: x}, arm, noise + (arm == MARKUP) * (-4 if x < 58 else 2)) for x, arm, noise in samples
        )
        ward.refit()
        show(page, ward, "arms")
        expect(page.locator("#curves h3")).to_have_text([MARKUP])
        expect(page.locator("#leading li").first).to_contain_text(f"{MARKUP} < 58 speaks for “b”")
        expect(page.locator("#curves-legend li")).to_have_text([MARKUP, "b"])
        expect(page.locator("#findings")).to_contain_text(f"Where {MARKUP.replace('=', ' is ')} < 5")
        x, y = page.locator("#curves .chart").evaluate("chart => [chart.data[1].x, chart.data[1].y]")
        assert x[np.argmax(np.diff(y))] == 57
        expect(page.locator("#curves-card img")).to_have_count(0)


def test_an_imported_trial_fills_the_arms_and_a_price_keeps_the_scale(console, embedded, tmp_path):
    page = console
    rng = np.random.default_rng(0)
    rows = [(k % 2, k // 2 % 2) for k in range(4_000)]
    lines = [f"{'ab'[arm]},{member},{int(rng.random() < 0.2 + 0.3 * arm * member)}" for arm, member in rows]
    (tmp_path / "trial.csv").write_text("\n".join(["arm,member,won", *lines]))
    with Experiment(embedded, family="logistic") as mail:
        flags = ["--experiment", mail.name, "--arm", "arm", "--reward", "won", "--randomised"]
        gmcp("import", tmp_path / "trial.csv", *flags, env=embedded.env)
        mean = f"{100 * mail.get('analysis')['arms']['a']['mean']:.3g}"
        show(page, mail, "arms")
        estimate = page.locator("#arms tbody tr").first.locator("td").nth(3)
        expect(estimate).to_contain_text(f"{mean}%")
        expect(page.locator("#findings")).to_contain_text(
            "Where member = 1 (50% of the users), b against a is +"
        )
        embedded.call("PATCH", f"{mail.path}/arms/b", {"value": 2})
        expect(estimate).to_contain_text(" per 100")
        assert float(estimate.inner_text().split()[0]) == pytest.approx(float(mean), abs=0.5)


def test_curves_follow_a_price_and_come_back_with_their_experiment(page, embedded):
    with Experiment(embedded) as shop, Experiment(embedded) as idle:
        shop.observe(({"age": 20 + k % 50}, "ab"[k % 3 > 0], 20 + k % 50) for k in range(300))
        shop.refit()
        show(page, shop, "arms")
        chart = page.locator("#curves .chart")
        before = chart.evaluate("chart => chart.data[1].y")
        embedded.call("PATCH", f"{shop.path}/arms/a", {"value": 3})
        refresh(page)
        eventually(lambda: chart.evaluate("chart => chart.data[1].y") == pytest.approx(3 * np.array(before)))
        page.select_option("#experiment", idle.name)
        expect(page.locator("#arms")).to_be_visible()
        expect(chart).to_be_hidden()
        page.select_option("#experiment", shop.name)
        expect(chart).to_be_visible()

        turn_to(page, "Decisions")
        for age, arrow in ((21, "age ▼"), (68, "age ▲")):
            page.fill("#covariates", f'{{"age": {age}}}')
            use(page, "Explain the choice")
            expect(page.locator("#explanation td .faint")).to_have_text([arrow, arrow])
