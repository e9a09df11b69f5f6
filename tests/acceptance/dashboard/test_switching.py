"""Nothing of one experiment stands, or is written, under another's name."""

import re

from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import Held, confirm, refresh, show, turn_to, use
from tests.support import Experiment


def test_late_answers_are_dropped_and_a_dialog_has_the_new_experiments_settings(console, embedded):
    page = console
    with (
        Experiment(embedded, ["old-a", "old-b"], holdout={"share": 0.3, "arm": "old-a"}) as first,
        Experiment(embedded, holdout={"share": 0.05}) as second,
    ):
        first.reward(first.decide(unit="ann"), 1)
        second.decide()
        late = Held(page, re.compile(f"{first.path}/(analysis|units|evaluation)"))
        show(page, first, "decisions")
        page.get_by_label("Their unit").fill("ann")
        page.keyboard.press("Enter")
        turn_to(page, "Arms")
        use(page, "Compare policies")
        slow = Held(page, f"**{second.path}/stats")
        page.select_option("#experiment", second.name)
        slow.wait()
        expect(page.locator("#report")).to_be_hidden()
        slow.release()
        turn_to(page, "Settings")
        use(page, "Set the holdout")
        expect(page.get_by_role("dialog")).to_contain_text(second.name)
        expect(page.get_by_label("Share of the traffic")).to_have_value("5")
        confirm(page, "Save")
        late.release()
        assert "old-a" not in page.locator("main").text_content()
        assert page.locator(".result").all_text_contents() == [""] * 4
        assert first.get("changes")["changes"] == second.get("changes")["changes"] == []


def test_an_experiment_that_is_unknown_or_deleted_is_not_replaced_by_another(console, embedded):
    page = console
    with Experiment(embedded), Experiment(embedded) as doomed:
        page.goto(f"{embedded.url}/?experiment=typo")
        expect(page.locator("#unknown")).to_contain_text("no experiment named “typo”")
        assert page.get_by_role("button").all_inner_texts() == ["New experiment"]
        page.select_option("#experiment", doomed.name)
        turn_to(page, "Arms")
        use(page, "Add an arm")
        expect(page.get_by_label("Value", exact=True)).to_be_visible()
        embedded.call("DELETE", doomed.path)
        refresh(page)
        expect(page.locator("#unknown")).to_contain_text(doomed.name)
        assert page.get_by_role("button").all_inner_texts() == ["New experiment"]
