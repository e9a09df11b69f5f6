"""Further metrics and events on the page."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, confirm, edited, refresh, show, turn_to, use
from tests.support import Experiment

HARM = f"{MARKUP}&a=b"
MONTH = {"window_seconds": 30 * 86_400, "default": 0, "aggregation": "sum"}
METRICS = {
    HARM: {"family": "logistic", "lower_is_better": True},
    "7": {"lower_is_better": True},
    "refund": MONTH,
    "__proto__": {"ratio": ["7", "reward"], "lower_is_better": True},
    "refunded": {"ratio": ["refund", "reward"]},
}


@pytest.fixture(scope="module")
def shop(embedded):
    """A coupon sells more and costs less to ship, and makes people unsubscribe."""
    rng = np.random.default_rng(0)
    options = {"min_exploration": 1, "holdout": {"share": 0.5, "arm": "none"}, "metrics": METRICS}
    with Experiment(embedded, ["none", "coupon"], **options) as shop:
        ages = rng.integers(20, 70, 1_000).tolist()
        shop.made = shop.decide_many([{"age": age} for age in ages])
        sent = []
        for decision, age in zip(shop.made, ages, strict=True):
            coupon = decision["arm"] == "coupon"
            metrics = {
                HARM: int(rng.random() < 0.05 + 0.7 * coupon),
                "7": rng.normal(age / 10 + 100 - 9 * coupon),
            }
            reward = rng.normal(10 + 4 * coupon)
            sent.append({"decision_id": decision["decision_id"], "reward": reward, "metrics": metrics})
        shop.batches("/feedback/batch", sent)
        shop.refit()
        yield shop


def rows(page, table):
    return page.locator(f"#{table} tbody tr")


def test_it_is_not_called_working_while_a_metric_is_worse(console, shop):
    show(console, shop)
    expect(console.locator("#verdict")).to_contain_text(
        f"Not on every metric. It is proven worse than the old rule on “{HARM}”. Weigh that"
    )
    expect(console.locator("#verdict")).to_have_class("bad")
    slow = "Too earlyA decision counts once its window of 30 days has closed."
    for name, text in {
        "reward": r"\+[12].*Better$",
        HARM: r"less is better[\d.]+%\+\d+ points\+\d+ to \+\d+⚠ Worse$",
        "7": r"-[345].*Better$",
        "__proto__": "“7” per “reward”.*Better$",
        "refund": f"final after 30 days––{slow}",
        "refunded": f"“refund” per.*{slow}",
    }.items():
        expect(
            rows(console, "scorecard").filter(has_text=re.compile(f"^{re.escape(name)}.*{text}")).first
        ).to_be_visible()
    expect(rows(console, "scorecard").first).to_contain_text("reward")


def test_a_period_hides_no_harm_that_is_proven_since_the_start(console, shop):
    card = shop.get("scorecard")["metrics"]
    card[HARM]["verdict"] = "unproven"
    edited(console, "**/scorecard?seconds=900", metrics=card)
    show(console, shop)
    console.get_by_label("Period").first.select_option("900")
    expect(console.locator("#verdict")).to_contain_text(
        f"worse than the old rule since the start on “{HARM}”"
    )
    expect(console.locator("#scorecard")).to_contain_text("Not provenIn this period. ⚠ Worse since the start")
    edited(console, "**/stats", metrics={}, warnings=[])
    refresh(console)
    expect(console.locator("#verdict")).to_contain_text("Yes. It does better than the old rule on the reward")


def test_the_arms_curves_and_findings_of_a_chosen_metric(console, shop):
    show(console, shop, "arms")
    choice, coupon = console.locator("#metric"), rows(console, "arms").filter(has_text="coupon").locator("td")
    expect(choice.locator("option")).to_have_text(["reward", "7", HARM, "refund"])
    with console.expect_response(lambda r: "/curves?" in r.url and "metric=7" in r.url and r.ok):
        choice.select_option("7")
    expect(coupon.nth(2)).to_have_text(re.compile(r"^95\.\d"))
    expect(coupon.nth(3)).to_have_text(re.compile(r"^95\.\d"))
    expect(console.locator("#findings")).to_contain_text(re.compile("Where age is .* higher, “7” is"))
    choice.select_option(HARM)
    console.reload()
    expect(console.locator(".of-metric").first).to_have_text(f"Shown for “{HARM}”, where less is better.")
    expect(coupon.nth(3)).to_have_text(re.compile(r"^[678][\d.]+%"))


def test_a_decisions_metrics(console, shop):
    shop.post("/feedback", decision_id=shop.made[0]["decision_id"], metrics={"7": 101}, correct=True)
    show(console, shop, "decisions")
    console.get_by_label("Decision id").fill(shop.made[0]["decision_id"])
    console.keyboard.press("Enter")
    expect(console.locator("#decision")).to_contain_text(re.compile(r"“7”101; corrected from [\d.]+ to 101"))
    expect(console.locator("#decision")).to_contain_text("“refund”None yet; final at")


def test_changes_of_metrics_are_listed_and_no_dialog_drops_them(console, embedded):
    with Experiment(embedded, reward_window_seconds=60) as shop:
        shop.decide()
        show(console, shop)
        for view, part in (
            ("Summary", "#scorecard"),
            ("Settings", "#events-card"),
            ("Arms", "#metric"),
            ("Arms", ".of-metric >> nth=0"),
        ):
            turn_to(console, view)
            expect(console.locator(part)).to_be_hidden()
        shop.change(metrics={"gone": {}, MARKUP: {}}, reward_from={"event": "Paid", "property": "total"})
        refresh(console)
        console.locator("#metric").select_option("gone")
        expect(rows(console, "scorecard").last).to_contain_text("No verdictNo value has come yet.")
        before = shop.change(metrics={MARKUP: MONTH})
        refresh(console)
        expect(console.locator("#metric")).to_have_value("reward")
        for text in (
            f"Added the metric “{MARKUP}”",
            "The reward now comes from the event “Paid”, valued by “total”",
            "Removed the metric “gone”",
            f"Changed the metric “{MARKUP}” (a window of 30 days, a default of 0, the sum counts)",
        ):
            expect(console.locator("#changes")).to_contain_text(text)
        for control in ("Set the holdout", "Set the random draws", "Value", "Limits"):
            turn_to(console, "Settings" if control.startswith("Set") else "Arms")
            use(console, control)
            confirm(console, "Save")
        after = embedded.call("GET", shop.path)
        assert after["holdout"] and all(
            after[option] == before[option] for option in ("metrics", "reward_from")
        )


def test_a_misspelt_event_shows_at_once(console, embedded):
    options = {"reward_window_seconds": 3_600, "reward_from": {"event": "Paid", "property": "total"}}
    with Experiment(embedded, metrics={"refund": MONTH | {"from": {"event": "Refunded"}}}, **options) as shop:
        show(console, shop, "settings")
        expect(rows(console, "events")).to_contain_text(["None seen"] * 2)
        shop.decide(unit="u")
        paid = {"type": "track", "event": "Paid", "userId": "u", "properties": {"total": 5}}
        others = ({}, {"userId": "v"}, {"properties": {}}, {"event": "Refunded "}, {"event": MARKUP})
        embedded.call("POST", "/v1/batch", {"batch": [paid | other for other in others]})
        refresh(console)
        expect(rows(console, "events").first.locator("td").nth(2)).to_have_text("1")
        for text in ("1 without the property that holds the value", "1 from someone who had no decision"):
            expect(rows(console, "events").first).to_contain_text(text)
        expect(rows(console, "events").last).to_contain_text("None seen")
        for text in ("“Paid”: 3", "“Refunded ”: 1, not used here", f"“{MARKUP}”: 1"):
            expect(console.locator("#event-names")).to_contain_text(text)
