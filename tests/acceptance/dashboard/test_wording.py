"""The page says what it means. States that take long to reach are put into the answers."""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.operating import MARKUP, Held, edited, refresh, show, turn_to, use
from tests.harness.backends import eventually
from tests.support import Experiment


@pytest.fixture(scope="module")
def clinic(embedded):
    """Less is better, and the drug lowers it by 6 for the old and raises it by 6 for the young."""
    rng = np.random.default_rng(0)
    options = {"lower_is_better": True, "min_exploration": 1, "holdout": {"share": 0.3, "arm": "drug"}}
    with Experiment(embedded, ["drug", "none"], **options) as clinic:
        old = rng.integers(2, size=1_000).tolist()
        decisions = clinic.decide_many([{"old": x} for x in old])
        given = np.array([each["arm"] == "drug" for each in decisions])
        rewards = rng.normal(120 + given * (6 - 12 * np.array(old)))
        clinic.reward_many(decisions, rewards.tolist())
        clinic.held = rewards[[each["mode"] == "holdout" for each in decisions]]
        yield clinic


def test_an_estimate_stands_beside_the_count_and_a_gain_is_not_negative(console, clinic):
    slow = Held(console, "**/analysis")
    show(console, clinic, "arms")
    expect(console.locator("#reward-figures")).to_contain_text(
        f"estimated; counted: {clinic.held.mean():.4g} in its {len(clinic.held)} decisions"
    )
    expect(console.locator("#findings")).to_contain_text("Analysing the log")
    expect(console.locator("#arms")).to_contain_text("analysing")
    slow.release()
    expect(console.locator("#findings")).to_contain_text(
        re.compile(r"beats giving everyone \w+: the reward is [23][.\d]* lower \([23][.\d]* to [23]")
    )
    expect(console.locator("#findings")).to_contain_text("does better there")


def test_the_analysis_gives_its_warnings_and_says_why_an_interval_is_withheld(console, clinic):
    arms = clinic.get("analysis")["arms"]
    arms["drug"] |= {"interval": None, "reason": "'site' predicts who is missing"}
    warning = "880 of 1,000 rows are left out; to use such rows, set min_exploration to 0.15"
    edited(console, "**/analysis", arms=arms, warnings=[warning, MARKUP])
    show(console, clinic, "arms")
    expect(console.locator("#findings .caution")).to_have_text(
        [
            "880 of 1,000 rows are left out; to use such rows, set the share of random draws to 15%.",
            f"{MARKUP}.",
        ]
    )
    expect(console.locator("#arms")).to_contain_text("no interval: 'site' predicts who is missing")


def test_a_verdict_gives_a_size_that_means_something(console, clinic):
    show(console, clinic)
    for baseline, difference, size in (
        (120, -0.3, "0.25%"),
        (120, -0.03, "0.03"),
        (1e-3, -2, "2"),
        (-5, -2, "2"),
    ):
        interval = [1.1 * difference, 0.9 * difference]
        edited(
            console,
            "**/lift",
            verdict="better",
            baseline_reward=baseline,
            difference=difference,
            interval=interval,
        )
        refresh(console)
        expect(console.locator("#verdict")).to_have_text(
            f"Yes. It does better than the old rule, by about {size}."
        )


def test_a_verdict_comes_with_its_caveat(console, clinic):
    edited(console, "**/lift", verdict="better", caveat="units come back")
    edited(console, "**/stats", warnings=[])
    show(console, clinic)
    expect(console.locator("#verdict")).to_contain_text("But units come back.")


def test_no_pace_is_given_once_rewards_have_stopped(console, clinic):
    last = eventually(lambda: clinic.get("history")["points"])[-1]
    edited(
        console,
        "**/lift",
        verdict="unproven",
        interval=[-1, 1],
        waiting_helps=True,
        decisions_to_verdict=6_000,
    )
    show(console, clinic)
    for idle, words in (
        (0, "about 10 minutes at the present pace"),
        (3 * 3_600, "No reward has come for 3 hours"),
    ):
        times = [time.strftime("%FT%TZ", time.gmtime(time.time() - idle - ago)) for ago in (3_600, 0)]
        points = [last | {"time": at, "rewards": n} for at, n in zip(times, (0, 36_000), strict=True)]
        edited(console, "**/history", points=points)
        refresh(console)
        expect(console.locator("#to-verdict")).to_contain_text(words)


def test_a_broken_integration_is_a_line_on_the_first_screen(console, embedded):
    with Experiment(embedded) as shop:
        shop.decide_many([{}] * 300)
        console.set_viewport_size({"width": 360, "height": 640})
        show(console, shop)
        line = console.locator("#warnings li")
        expect(line).to_contain_text("post each reward to /feedback")
        expect(line).to_be_in_viewport(ratio=1)
        expect(console.locator("#verdict")).to_contain_text("No verdict")


def test_a_price_outdates_the_analysis_but_other_changes_do_not_blank_it(console, embedded):
    with Experiment(embedded) as shop:
        shop.reward(shop.decide(), 1)
        show(console, shop, "arms")
        findings = console.locator("#findings")
        expect(findings).to_contain_text("Who does better")
        slow = Held(console, "**/analysis")
        embedded.call("PUT", f"{shop.path}/arms/new", {"value": 5})
        slow.wait()
        expect(findings).to_contain_text("Who does better")
        embedded.call("PATCH", f"{shop.path}/arms/a", {"value": 2})
        refresh(console)
        expect(findings).to_contain_text("Analysing the log")
        slow.release()
        expect(findings).to_contain_text("Who does better")


def test_the_services_sentences_name_options_as_the_page_does(console, embedded):
    capped = [{"name": name, "max_share": 0.3} for name in "ab"]
    floored = [{"name": name, "min_share": 0.6} for name in "ab"]
    refusals = {
        "Their upper limits add up to 60%, but": capped,
        "The lower limits of those that run at one time add up to 120%, which is over 100%;": floored,
        "Payload is over 16 KiB": [{"name": "a", "payload": "x" * 20_000}],
        "Name should have at most 200": ["a" * 300],
        "'burn_in add up to 2' is listed twice": ["burn_in add up to 2"] * 2,
    }
    worded = "async (error) => (await import('./static/problems.js')).refusal(error, 422).message"
    with Experiment(embedded) as shop:
        shop.decide()
        show(console, shop)
        expect(console.locator("#verdict")).to_contain_text("such as 10%, or the share of random draws.")
        for words, arms in refusals.items():
            error = embedded.http.patch(shop.path, json={"arms": arms}).json()["error"]
            assert console.evaluate(worded, error).startswith(words)


def test_carry_over_withholds_the_estimates_and_says_why_once_in_each_card(console, embedded):
    due = np.full(60, 3.0)
    with Experiment(embedded, ["none", "reminder"], min_exploration=1) as shop:
        for _ in range(15):
            requests = [{"unit": k, "covariates": {"due": x}} for k, x in enumerate(due)]
            made = shop.batches("/decide/batch", requests)
            orders = due * [0.6 if each["arm"] == "reminder" else 0.3 for each in made]
            shop.reward_many(made, orders.tolist())
            due += 1 - orders
        show(console, shop)
        expect(console.locator("#verdict")).to_contain_text("no different from picking arms at random")
        assert "E-" not in console.locator("#reward-figures").inner_text()
        turn_to(console, "Arms")
        use(console, "Compare policies")
        for part in ("#no-estimates", "#findings", "#comparison"):
            expect(console.locator(part)).to_contain_text("carry-over")
            assert console.locator(part).inner_text().count("carry-over") == 1
        expect(console.locator("#arms tbody td:nth-child(4)")).to_have_text(["–the log cannot tell"] * 2)
