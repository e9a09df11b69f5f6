"""The person who is erased is the one who is named."""

from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, Held, confirm, show, use
from tests.support import Experiment


def find(page, unit):
    page.get_by_label("Their unit").fill(unit)
    page.keyboard.press("Enter")


def decisions_of(experiment, *units):
    return [len(experiment.get(f"units/{unit}")["decisions"]) for unit in units]


def test_a_person_is_found_and_erased(console, embedded):
    page, dialog, ann = console, console.get_by_role("dialog"), f"ann/{MARKUP}"
    with Experiment(embedded, sticky_seconds=86_400, audit=True) as shop, Experiment(embedded):
        shop.reward(decision := shop.decide(unit=ann), 12.5)
        version = shop.refit()["version"]
        embedded.call("PUT", f"{shop.path}/pin", {"version": version})
        show(page, shop, "decisions")
        expect(page.locator("#holdout")).to_contain_text("keeps their arm for 24 hours")
        page.get_by_label("Decision id").fill(decision["decision_id"])
        page.keyboard.press("Enter")
        expect(page.locator("#decision")).to_contain_text("12.5")
        find(page, f"{ann} ")
        expect(page.locator("#unit")).to_contain_text("12.5")
        use(page, "Erase this person")
        expect(dialog.get_by_role("heading")).to_have_text(f"Erase “{ann}” from “{shop.name}”?")
        for words in (
            "1 decision in this",
            "Other experiments (“",
            "earlier versions",
            f"version {version},",
        ):
            expect(dialog).to_contain_text(words)
        expect(dialog.get_by_label("Reason")).to_have_js_property("required", True)
        dialog.get_by_label("Reason").fill("asked & confirmed")
        confirm(page, "Erase")
        expect(page.locator("#done")).to_have_text(f"Erased “{ann}” from “{shop.name}”.")
        expect(page.locator("#unit")).to_contain_text("No decision is logged")
        expect(page.locator("#decision")).to_be_empty()
        expect(page.locator("#changes")).to_contain_text(
            "Erased 1 decision, without a key: asked & confirmed"
        )
        assert shop.get("stats")["samples"] == 0


def test_another_id_takes_the_first_persons_answer_and_button_away(console, embedded):
    page, answer = console, console.locator("#unit")
    with Experiment(embedded) as shop:
        for unit in ("ann", "bob", "bob "):
            shop.decide(unit=unit)
        show(page, shop, "decisions")
        find(page, "ann")
        expect(answer).to_contain_text("“ann” has 1 decision")
        page.get_by_label("Their unit").fill("bob")
        expect(answer).to_be_empty()

        slow = Held(page, "**/units/ann")
        find(page, "ann")
        slow.wait()
        find(page, "bob ")
        expect(answer).to_contain_text("“bob ” has")
        slow.release()
        use(page, "Erase this person")
        confirm(page, "Erase")
        assert decisions_of(shop, "ann", "bob", "bob%20") == [1, 1, 0]
        find(page, "nobody")
        use(page, "Remove any traces")
        confirm(page, "Erase")
        expect(page.locator("#done")).to_contain_text("had no decision of “nobody”")
