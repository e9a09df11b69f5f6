"""The goal and the guardrails on the page."""

import re

import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, button, confirm, edited, refresh, show, turn_to, use
from tests.harness.backends import eventually
from tests.service.clinic import ARMS, BLED, Clinic, options
from tests.support import Experiment

HOLDOUT = {"share": 0.3, "arm": "mild"}


@pytest.fixture(scope="module")
def clinic(embedded):
    with Experiment(embedded, ARMS, holdout=HOLDOUT, goal={"reward": 2}, **options(0.2)) as experiment:
        patients = Clinic(experiment)
        patients.observe()
        experiment.refit()
        patients.run(6, 300)
        yield experiment


def test_a_limit_that_steers(page, clinic):
    show(page, clinic)
    expect(page.locator("#verdict")).to_contain_text(
        re.compile(
            r"^At a price that you allowed. It does better .* goal.* worse on “bled”, with no guardrail"
        )
    )
    expect(page.locator("#scorecard tbody tr").last).to_contain_text(re.compile("^goal2 × “reward”.*Better$"))
    expect(page.locator("#metric option")).to_have_text(["reward", "bled"])
    turn_to(page, "Guardrails")
    row = page.get_by_role("region", name="“bled” at most 20%")
    expect(row).to_contain_text(re.compile(r"The mean is [12][\d.]+% over 1,\d+ decisions \(95%"))
    expect(row).to_contain_text(re.compile(r"looser by 10 points would improve the goal by about 0\.[1-6]"))
    expect(row.locator(".chart").last.locator(".point")).to_have_count(1)
    over_time, curve = row.locator(".chart").evaluate_all("(charts) => charts.map((chart) => chart.data)")
    assert set(over_time[-1]["y"]) == {0.2} and curve[1]["x"] == [0.2]
    assert curve[0]["y"][0] < curve[1]["y"][0] < curve[0]["y"][-1]
    page.set_viewport_size({"width": 360, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")


def test_the_preview_tells_the_charges(console, clinic):
    answer = clinic.server.call("POST", f"{clinic.path}/preview", {"covariates": {"age": 85, "old": 1}})
    edited(console, "**/preview", explanation=answer["explanation"] | {"passed_over": MARKUP})
    show(console, clinic, "decisions")
    use(console, "Explain the choice")
    expect(console.locator("#explanation .caution")).to_have_text(MARKUP)
    strong = console.locator(".charges tr").filter(has_text="strong")
    expect(strong).to_contain_text(re.compile(r"bled: [56][\d.]+%goal: [12][\d.]*[\d.]+bled at most 0.2"))


@pytest.mark.parametrize(
    ("other", "start"),
    [
        ({"state": "breached"}, "No. The guardrail “bled” at most 20% is breached."),
        ({"state": "unproven", "mean": 0.23}, "Not on every metric."),
        ({"where": "old"}, "Not on every metric."),
        ({"at_most": None, "at_least": 0.01}, "Not on every metric."),
    ],
)
def test_a_harm_that_no_limit_allows_is_not_called_working(console, clinic, other, start):
    edited(console, "**/stats", guardrails=[clinic.get("stats")["guardrails"][0] | other])
    show(console, clinic)
    expect(console.locator("#verdict")).to_contain_text(re.compile(f"^{re.escape(start)}"))
    expect(console.locator("#verdict")).to_have_class("bad")
    expect(console.locator("#scorecard")).to_contain_text("⚠ Worse")


def test_limits_are_added_changed_and_removed(console, embedded):
    goal, dialog = {"reward": 1, MARKUP: -0.5}, console.get_by_role("dialog")
    with Experiment(embedded) as shop:
        show(console, shop, "guardrails")
        expect(button(console, "Add a guardrail")).to_have_count(0)
        shop.change(metrics={MARKUP: BLED}, goal=goal)
        refresh(console)
        use(console, "Add a guardrail")
        dialog.get_by_label("At most, in percent").fill("4")
        dialog.get_by_label("Once a breach").select_option("stop")
        for where, refusal in (
            ("a or b", "cannot read 'a or b'"),
            ("age >= 75", "This guardrail needs an old"),
        ):
            dialog.get_by_label("For the users where").fill(where)
            use(dialog, "Add")
            expect(dialog.get_by_role("alert")).to_contain_text(refusal)
        dialog.get_by_label("Once a breach").select_option("warn")
        confirm(console, "Add")
        first = f"“{MARKUP}” at most 4% where age >= 75"
        expect(console.locator("#done")).to_contain_text(f"Added the guardrail {first}")

        use(console.get_by_role("region", name=first), "Change")
        expect(dialog.get_by_label("At most")).to_have_value("4")
        others = [{"metric": "reward", "at_least": 1}, *embedded.call("GET", shop.path)["guardrails"]]
        shop.change(guardrails=others, holdout={"share": 0.1, "arm": "a"})
        use(dialog, "Save")
        expect(dialog.get_by_role("alert")).to_contain_text("was changed while this was open")
        dialog.get_by_label("The limit on its mean").select_option("holdout")
        dialog.get_by_label("At most, times the holdout's mean").fill("1.1")
        confirm(console, "Save")
        for view, control in (
            ("Settings", "Set the holdout"),
            ("Settings", "Set the random draws"),
            ("Arms", "Value"),
        ):
            turn_to(console, view)
            use(console, control)
            confirm(console, "Save")
        turn_to(console, "Guardrails")
        use(console.get_by_role("region", name="“reward” at least 1"), "Remove")
        confirm(console, "Remove")

        saved = embedded.call("GET", shop.path)
        assert saved["goal"] == goal
        assert [(g["at_most"], g["times"], g["where"]) for g in saved["guardrails"]] == [
            (1.1, "holdout", "age >= 75")
        ]
        for text in (
            f"Set the goal to “reward” − 0.5 × “{MARKUP}”",
            f"Changed the guardrail {first} to “{MARKUP}” at most 1.1 times the holdout's where age >= 75",
            "Removed the guardrail “reward” at least 1",
        ):
            expect(console.locator("#changes")).to_contain_text(text)


def test_a_guardrails_stop_says_why_and_can_be_resumed(console, embedded):
    with Experiment(embedded, ARMS, holdout=HOLDOUT, **options(on_breach="stop")) as experiment:
        patients = Clinic(experiment)
        patients.risk = lambda user, arm: 0.6
        patients.treat(300)
        eventually(lambda: embedded.call("GET", experiment.path)["holdout"]["share"] == 1)
        show(console, experiment)
        why = "A guardrail stopped it. The guardrail on 'bled' (at most 0.1) is breached: against a limit"
        expect(console.locator("#stopped")).to_contain_text(why)
        expect(console.locator("#verdict")).to_contain_text(
            "No. The guardrail “bled” at most 10% is breached"
        )
        turn_to(console, "Guardrails")
        expect(console.locator("#guardrails")).to_contain_text("⚠ Breached.")
        expect(console.locator("#changes")).to_contain_text("Stopped the bandit, by a guardrail")
        use(console, "Resume the bandit")
        expect(console.get_by_role("dialog")).to_contain_text(why)
        confirm(console, "Resume")
        assert embedded.call("GET", experiment.path)["holdout"] == HOLDOUT
