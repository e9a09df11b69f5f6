"""The emergency stop."""

import re

from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import button, confirm, show, use
from tests.harness.processes import Server
from tests.support import Experiment


def test_it_asks_for_an_arm_that_runs_shows_a_banner_and_is_taken_back(console, embedded):
    page, dialog = console, console.get_by_role("dialog")
    arms = ["a", "b", {"name": "off", "paused": True}, {"name": "winter", "ends_at": "2001-03-01T00:00:00Z"}]
    with Experiment(embedded, arms) as shop:
        shop.decide()
        page.set_viewport_size({"width": 360, "height": 640})
        show(page, shop)
        expect(button(page, "Emergency stop")).to_be_in_viewport()
        use(page, "Emergency stop")
        barred = dialog.locator("option:disabled")
        expect(barred).to_have_text(["Always off (paused)", "Always winter (ended)"])
        button(dialog, "Stop it").click()
        assert embedded.call("GET", shop.path)["holdout"] is None
        # A colleague's other change does not hold it up.
        shop.change(min_exploration=0.1)
        dialog.get_by_label("What everyone gets").select_option("b")
        confirm(page, "Stop it")
        assert {each["arm"] for each in shop.decide_many([{}] * 30)} == {"b"}
        expect(page.locator("#stopped")).to_contain_text("Everyone gets “b”")
        expect(page.locator("#stopped")).to_be_in_viewport()
        expect(page.locator("#doing-text")).to_contain_text("The old rule makes every decision")
        expect(button(page, "Emergency stop")).to_be_hidden()
        use(page, "Resume the bandit")
        confirm(page, "Resume")
        expect(page.locator("#stopped")).to_be_hidden()
        assert embedded.call("GET", shop.path)["holdout"] is None


def test_it_works_while_the_reports_fail(console, embedded):
    page = console
    with Experiment(embedded, holdout={"share": 0.2, "arm": "b"}) as shop:
        page.route(re.compile("/(stats|arms)$"), lambda route: route.fulfill(status=504, body="Timed out"))
        page.goto(f"{embedded.url}/?experiment={shop.name}")
        use(page, "Emergency stop")
        confirm(page, "Stop it")
        expect(page.locator("#stopped")).to_contain_text("Everyone gets “b”")
        use(page, "Resume the bandit")
        confirm(page, "Resume")
        assert embedded.call("GET", shop.path)["holdout"] == {"share": 0.2, "arm": "b"}


def leave_a_dialog_open_during_a_stop(page, shop, stop):
    dialog = page.get_by_role("dialog")
    show(page, shop, "settings")
    use(page, "Set the holdout")
    dialog.get_by_label("Share of the traffic").fill("15")
    stop()
    button(dialog, "Save").click()
    expect(dialog.get_by_role("alert")).to_contain_text("not saved")
    expect(dialog).to_contain_text("The bandit is stopped")
    expect(dialog.get_by_label("Share of the traffic")).to_have_value("100")
    assert shop.server.call("GET", shop.path)["holdout"]["share"] == 1


def test_a_dialog_that_was_left_open_does_not_undo_it(console, embedded):
    with Experiment(embedded, holdout={"share": 0.1, "arm": "a"}) as shop:
        leave_a_dialog_open_during_a_stop(console, shop, lambda: shop.change(holdout={"share": 1}))


def test_two_operators_on_two_processes(page, production_env, stack):
    mine, theirs = (stack.enter_context(Server(env=production_env)) for _ in range(2))
    shop, colleague = Experiment(mine, holdout={"share": 0.1, "arm": "a"}), page.context.new_page()
    shop.decide(unit="ann")
    colleague.goto(f"{theirs.url}/?experiment={shop.name}&view=decisions")

    def stop():
        use(colleague, "Emergency stop")
        confirm(colleague, "Stop it")

    leave_a_dialog_open_during_a_stop(page, shop, stop)
    confirm(page, "Cancel")
    assert {each["arm"] for each in shop.decide_many([{}] * 30)} == {"a"}
    use(page, "Resume the bandit")
    confirm(page, "Resume")
    expect(colleague.locator("#stopped")).to_be_hidden()
    colleague.get_by_label("Their unit").fill("ann")
    colleague.keyboard.press("Enter")
    use(colleague, "Erase this person")
    confirm(colleague, "Erase")
    assert shop.get("units/ann")["decisions"] == []
