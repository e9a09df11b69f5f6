"""The list of experiments, the views' addresses, a conclusion, and why a decision was made."""

import re

from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, button, confirm, show, turn_to, use
from tests.service.test_audit import teach
from tests.service.test_results import HALF, play
from tests.support import Experiment


def test_the_first_page_lists_all_and_every_view_has_an_address(console, embedded, stack):
    page, harm = console, {"harm": {"lower_is_better": True}}
    good, harmful, breached, silent = (
        stack.enter_context(
            Experiment(embedded, name=f"listed {name}", holdout=HALF, min_exploration=1, **more)
        )
        for name, more in {
            MARKUP.replace("/", ""): {},
            "harmful": {"metrics": harm},
            "breached": {"metrics": harm, "guardrails": [{"metric": "harm", "at_most": 0}]},
            "silent": {},
        }.items()
    )
    play(good, 1_000), play(harmful, 1_000, harm=1), play(breached, 1_400, harm=3)
    silent.decide_many([{}] * 300)
    silent.change(holdout={"share": 1})
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(embedded.url)
    page.get_by_label("Find one").fill("listed ")
    expect(page.locator("#experiments tbody tr")).to_have_text(
        [
            re.compile(text)
            for text in (
                "onerror.*Running50% held out1,000 decisionsBetter.*NoneNone",
                "Not on every metric.*worse on “harm”",
                "Beyond its limits.*1 of 1 breached“harm” at most 0",
                "Stopped.*No verdict.*warning",
            )
        ]
    )
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_role("link", name="Summary")).to_be_focused()
    expect(page.locator("#verdict")).to_be_visible()
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    page.reload()
    expect(page.locator("#arms")).to_be_visible()
    expect(page.locator("#verdict")).to_be_hidden()
    page.go_back()
    expect(page.locator("#verdict")).to_be_visible()
    page.go_back()
    expect(page.locator("#experiments")).to_be_visible()
    expect(button(page, "Emergency stop")).to_be_hidden()


def test_it_is_concluded_reported_and_opened_again(console, embedded):
    page, dialog = console, console.get_by_role("dialog")
    with Experiment(embedded, ["a", MARKUP], holdout=HALF, min_exploration=1) as shop:
        play(shop, 1_000)
        show(page, shop, "results")
        use(page, "Conclude")
        dialog.get_by_label("What everyone gets").select_option(MARKUP)
        shop.change(retention_days=9)
        use(dialog, "Conclude")
        expect(dialog.get_by_role("alert")).to_contain_text("was changed while this was open")
        dialog.get_by_label("What everyone gets").select_option(MARKUP)
        dialog.get_by_label("Reason").fill("it won")
        confirm(page, "Conclude")
        assert shop.decide()["arm"] == MARKUP
        expect(page.locator("#concluded")).to_contain_text(f"Everyone who can get “{MARKUP}” gets it.")
        expect(page.locator("#results")).to_contain_text(re.compile("was shipped: “it won”.*Better"))
        with page.expect_download() as download:
            use(page, "Download its report")
        assert "The bandit did better than the old rule" in download.value.path().read_text()
        turn_to(page, "Summary")
        expect(page.locator("#verdict")).to_contain_text("Before it was concluded, it did better")
        use(page, "Open it again")
        confirm(page, "Open it again")
        expect(page.locator("#concluded")).to_be_hidden()
        assert embedded.call("GET", shop.path)["holdout"] == HALF
        assert page.locator("main img, main b").count() == 0


def test_a_decision_is_explained_as_it_was(console, embedded):
    with Experiment(embedded, audit=True) as shop, Experiment(embedded) as other:
        teach(shop, 1, MARKUP)
        made = next(each for each in shop.decide_many([{MARKUP: 1}] * 20) if each["mode"] != "random")
        teach(shop, -5, MARKUP)
        other.post("/feedback", covariates={}, arm="a", reward=1, observation_id=other.name)
        show(console, other, "decisions")
        for id, words in (
            (
                made["decision_id"],
                f"“b” was expected to do best, ahead of “a”. What speaks most for it there: {MARKUP}",
            ),
            (other.name, "That is not known: its arm was chosen elsewhere"),
        ):
            console.get_by_label("Decision id").fill(id)
            console.keyboard.press("Enter")
            expect(console.locator("#decision")).to_contain_text(words)
