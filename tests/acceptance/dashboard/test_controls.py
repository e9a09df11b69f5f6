"""Each control acts on what it names, and says what it did."""

import subprocess

from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, Held, button, confirm, edited, show, turn_to, use
from tests.support import Experiment


def test_an_operator_runs_an_experiment(console, embedded, stack):
    page, server, path = console, embedded, "/experiments/spring%20sale"
    dialog = page.get_by_role("dialog")
    stack.callback(server.http.delete, path)

    def act(control, verb=None, within=page, **fields):
        use(within, control)
        for label, value in fields.items():
            dialog.get_by_label(label).fill(value)
        confirm(page, verb or control)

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
    for arm in ("small", "banner"):
        server.call(
            "POST", "/feedback", {"experiment": made["name"], "covariates": {}, "arm": arm, "reward": 1}
        )
        server.call("POST", f"{path}/refit")

    turn_to(page, "Arms")
    banner = page.locator("#arms tr", has_text="banner")
    act("Pause", "Cancel", banner)
    assert server.call("GET", path) == made
    act("Value", "Save", banner, Value="2.5")
    act("Pause", within=banner)
    act("Add an arm", "Add", Name=MARKUP.replace("/", ""))
    turn_to(page, "Settings")
    act("Set the holdout", "Save", Share="25")
    changed = server.call("GET", path)
    assert [(arm["value"], arm["paused"]) for arm in changed["arms"]] == [(1, False), (2.5, True), (1, False)]
    assert changed["holdout"]["share"] == 0.25
    turn_to(page, "Arms")
    act("Resume", within=banner)
    turn_to(page, "Settings")
    use(page, "Roll back")
    dialog.get_by_label("Version").select_option(index=1)
    confirm(page, "Roll back")
    assert server.call("GET", f"{path}/stats")["pinned_version"]
    act("Undo the rollback", "Undo")
    assert server.call("GET", f"{path}/stats")["pinned_version"] is None
    for change in (
        "Changed the value of banner from 1 to 2.5",
        "Paused banner",
        "Resumed banner",
        "Undid",
        "onerror",
    ):
        expect(page.locator("#changes")).to_contain_text(change)
    assert page.locator("main img, main b").count() == 0


def test_limits_are_edited_and_say_why_an_arm_is_not_given(console, embedded):
    page = console
    arms = [
        "none",
        {"name": "coupon", "max_share": 0.1},
        {"name": "gift", "max_decisions": 5},
        {"name": "summer", "starts_at": "2999-06-01T00:00:00.5Z"},
        {"name": "winter", "ends_at": "2001-03-01T00:00:00Z"},
    ]
    with Experiment(embedded, arms) as shop:
        shop.decide_many([{}] * 400)
        show(page, shop, "arms")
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
        expect(page.get_by_role("dialog")).to_contain_text("The lower limit is above the upper limit")
        page.get_by_label("At least, in percent").fill("7")
        page.get_by_label("Payload").fill('{"code": "SUN"}')
        page.get_by_label("Ends", exact=True).fill("2999-09-01T12:00")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#changes")).to_contain_text("at least 7% and at most 30%")
        saved = embedded.call("GET", shop.path)["arms"][3]
        assert saved.items() >= {"min_share": 0.07, "payload": {"code": "SUN"}}.items()
        assert saved["starts_at"] == "2999-06-01T00:00:00.500000Z" and saved["ends_at"].startswith("2999-0")
        turn_to(page, "Settings")
        page.get_by_role("button", name="Set the random draws").click()
        page.get_by_label("First decisions").fill("1000")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#exploring")).to_contain_text("600 are to go")


def test_a_dialog_opens_once_and_cannot_be_cancelled_while_it_saves(console, embedded):
    page, dialog = console, console.get_by_role("dialog")
    with Experiment(embedded) as shop:
        show(page, shop, "arms")
        slow = Held(page, f"**{shop.path}/arms")
        button(page, "Pause").first.dblclick()
        expect(dialog).to_have_count(1)
        expect(button(dialog, "Pause")).to_be_disabled()
        slow.release()
        button(dialog, "Pause").click(trial=True)
        button(dialog, "Pause").dispatch_event("click", {"detail": 2})
        expect(button(dialog, "Cancel")).to_be_enabled()

        saving = Held(page, "**/arms/a", "PATCH")
        button(dialog, "Pause").click()
        saving.wait()
        expect(button(dialog, "Cancel")).to_be_disabled()
        for _ in range(3):
            page.keyboard.press("Escape")
        expect(dialog).to_be_visible()
        saving.release()
        expect(page.locator("#done")).to_have_text(f"Paused “a” in “{shop.name}”.")
        assert len(shop.get("changes")["changes"]) == 1


def test_failures_are_told_in_plain_words_and_lose_no_input(console, embedded):
    page, dialog = console, console.get_by_role("dialog")
    failures = {
        "perhaps a proxy (HTTP 502)": lambda route: route.fulfill(status=502, body="<h1>Bad Gateway</h1>"),
        "perhaps a proxy (HTTP 200)": lambda route: route.fulfill(body="<h1>Sign in to the hotel</h1>"),
        "perhaps a proxy (HTTP 401)": lambda route: route.fulfill(status=401, json={"error": "who?"}),
        "The server cannot be reached.": lambda route: route.abort(),
    }
    with Experiment(embedded) as shop:
        shop.decide()
        show(page, shop, "arms")
        use(page, "Value")
        dialog.get_by_label("Value", exact=True).fill("7")
        for words, fail in failures.items():
            page.route("**/experiments/**", fail)
            button(dialog, "Save").click()
            expect(dialog.get_by_role("alert")).to_contain_text(words)
            expect(dialog.get_by_role("alert")).to_contain_text("may have been made")
            expect(page.locator("#trouble")).to_contain_text(words)
        expect(dialog.get_by_label("Value", exact=True)).to_have_value("7")
        confirm(page, "Cancel")
        use(page, "Compare policies")
        expect(page.locator("#comparison")).to_have_text("The server cannot be reached.")
        turn_to(page, "Settings")
        use(page, "Set the holdout")
        expect(dialog.get_by_role("alert")).to_have_text("The server cannot be reached.")
        expect(button(dialog, "Save")).to_be_disabled()


def test_a_refusal_names_the_dialogs_fields_and_leaves_an_arms_name_alone(console, embedded):
    with Experiment(embedded, [{"name": "min_share", "max_share": 0.1}, "b"]) as shop:
        show(console, shop, "settings")
        use(console, "Set the random draws")
        console.get_by_label("Least share").fill("50")
        use(console, "Save")
        expect(console.get_by_role("dialog").get_by_role("alert")).to_contain_text(
            "'min_share' has an upper limit of 10%, but the share of random draws gives each arm 25%"
        )


def test_roll_back_suggests_only_a_version_that_is_really_older(console, embedded):
    page, dialog = console, console.get_by_role("dialog")
    times = {9: "12:10:00.9", 8: "12:10:00.1", 7: "12:08:00", 6: "12:00:00.9", 5: "12:00:00.1"}
    versions = [{"version": v, "samples": v, "time": f"2026-01-01T{time}Z"} for v, time in times.items()]
    with Experiment(embedded) as shop:
        shop.observe([({}, "a", 1)])
        shop.refit()
        show(page, shop, "settings")
        for pinned, offered, suggested in ((None, "8765", "7"), (7, "65", "6"), (6, "5", "")):
            edited(page, "**/versions", versions=versions, pinned_version=pinned)
            use(page, "Roll back")
            choice = dialog.get_by_label("Version")
            expect(choice).to_have_value(suggested)
            assert choice.evaluate("choice => [...choice].map((each) => each.value).join('')") == offered
            confirm(page, "Cancel")
