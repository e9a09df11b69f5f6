"""`analyse` and the findings: true where there is nothing to find, and finding what is there."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks import lift, trials
from gmcp_bandit import Bandit, analyse
from gmcp_bandit.analysis.analysing import analysis_of
from gmcp_bandit.analysis.evidence.conditions import Conditions
from gmcp_bandit.analysis.evidence.study import Row, Study, gather
from gmcp_bandit.analysis.findings import findings_of
from gmcp_bandit.analysis.subgroups import after_selection
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation.means import critical
from gmcp_bandit.evaluation.planning import decisions_needed

MARKUP = '<script>alert("x")</script>'


def trial(effect=lambda frame: 0, count=1_500, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "arm": rng.choice(["control", "drug"], count),
            "age": rng.integers(30, 86, count),
            "smoker": rng.random(count) < 0.3,
            "site": pd.Categorical(rng.choice(["north", "south", MARKUP], count)),
            "weight": np.where(rng.random(count) < 0.1, np.nan, rng.normal(80, 10, count)),
        }
    )
    return frame.assign(y=0.3 * frame.age + rng.normal(0, 3, count) + (frame.arm == "drug") * effect(frame))


@pytest.mark.parametrize("name", trials.NOTHING_TO_FIND)
def test_nothing_is_claimed_where_there_is_nothing(name):
    assert not trials.outcome(name, 0).claims_anything


def test_false_subgroups_are_rare():
    assert sum(bool(analyse(trial(count=600, seed=seed), "arm", "y").subgroups) for seed in range(100)) <= 5


@pytest.mark.parametrize("name", ["a harm of 6 over 70", "a harm of 5 to smokers, 40% explored"])
def test_what_is_there_is_found_and_its_size_is_right(name):
    found, (_, covariate) = trials.outcome(name, 0), trials.SOMETHING_TO_FIND[name]
    assert (found.subgroups, found.findings) == ({covariate}, {("b", covariate)})
    assert all(found.subgroups_covered)


def test_a_greedy_log_says_so_and_names_the_setting_and_its_cost():
    study = trials.study_of(trials.simulate(trials.WORLDS["curved, greedy"], 1))
    found = findings_of(study)
    assert "min_exploration" in found.reason and "gives up" in found.reason
    assert {each.covariate.split()[0] for each in found.findings} >= {"lab", "smoker"}


def test_the_sums_over_conditions_are_those_of_the_conditions_written_out():
    rng = np.random.default_rng(0)
    users = [
        {"x": float(x), "flag": float(x % 2)} if x > -9 else {"x is missing": 1.0}
        for x in rng.integers(-12, 30, 300)
    ]
    study = Study.of(*gather((Row("a", 0), user) for user in users)[:2])
    conditions, values = Conditions.of(study), rng.normal(size=300)
    for j, term in enumerate(conditions.terms):
        assert conditions.sums(values)[j] == pytest.approx(conditions.column(j) @ values)
        if term.condition:
            assert conditions.column(j).tolist() == list(map(term.condition.value, users))
    assert {term.condition.above for term in conditions.terms if term.condition} == {False, True}


def test_nothing_shows_the_values_of_one_person_who_came_often():
    rng = np.random.default_rng(0)
    users = [(str(k), {"pay": rng.normal(40_000, 9_000), f"mail={k % 3}": 1.0}) for k in range(300)]
    users += [("often", {"pay": 41_234.56, "mail=secret": 1.0, "debt": 777.25})] * 200
    rows = [
        (Row(arm, rng.normal(9 * (who == "often") * (arm == "b")), 0.5, "ab", who), user)
        for (who, user), arm in zip(users, rng.choice(["a", "b"], 500), strict=True)
    ]
    study = Study.of(*gather(rows)[:2])
    shown = [term.condition for term in Conditions.of(study).terms if term.condition]
    said = f"{shown}{analysis_of(study)}{findings_of(study)}"
    assert "pay" in said and not any(secret in said for secret in ("41234.56", "secret", "debt"))


def test_a_winners_interval_narrows_with_its_lead():
    assert [round(after_selection(lead, 3.8), 1) for lead in (0, 1, 2, 3, 9)] == [3.8, 3.8, 2.8, 2.4, 2.2]


@pytest.mark.parametrize("truth", [0, 1, 2, 3, 5])
def test_a_winners_lower_bound_misses_once_in_forty(truth):
    scores, bar = np.random.default_rng(0).normal(size=(6_000, 30)), critical(0.0225 / 30)
    scores[:, 0] += truth
    second, best = np.sort(scores)[:, -2:].T
    bounds = best - [after_selection(lead, bar) for lead in best - second]
    assert np.mean(bounds > truth * (scores.argmax(1) == 0)) < 0.025


@pytest.mark.parametrize(
    ("effect", "rules"),
    [
        (lambda f: 8 * (f.smoker & (f.age > 65)), {"age > 65", "smoker = 1"}),
        (lambda f: 4 * (f.site == "north"), {"site = north"}),
        (lambda f: 5 * f.weight.isna(), {"weight is missing"}),
        (lambda f: 4 * f.smoker - 4 * (f.age < 45), {"smoker = 0", "age < 45"}),
    ],
)
def test_subgroups_are_short_rules(effect, rules):
    report = analyse(trial(effect, 3_000, seed=1), "arm", "y")
    assert {part for group in report.subgroups for part in group.rule.split(" and ")} == rules


@pytest.mark.parametrize("sign", [1, -1])
def test_personalisation_pays_only_where_the_best_arm_differs(sign):
    crossing, alike = (
        analyse(frame.assign(y=sign * frame.y), "arm", "y", lower_is_better=sign < 0).personalisation
        for frame in (trial(lambda f: 2 - 6 * f.smoker), trial(lambda f: 2 + 6 * f.smoker))
    )
    assert (crossing.verdict, crossing.best_arm in ("control", "drug")) == ("better", True)
    assert crossing.interval[0] < sign * 1.2 < crossing.interval[1]
    assert (alike.verdict, alike.best_arm) == ("unproven", "drug")


def test_covariates_narrow_the_intervals_and_repeats_do_not():
    frame = trial().assign(who=range(1_500))

    def width(frame, **options):
        return np.ptp(analyse(frame, "arm", "y", unit="who", **options).arms["drug"].difference_interval)

    assert width(frame, before="age") < 0.6 * width(frame)
    assert width(pd.concat([frame] * 4), before="*") == pytest.approx(width(frame, before="*"), rel=0.05)


def test_neither_the_order_of_the_rows_nor_the_kind_of_table_matters():
    frame = trial(lambda f: 2)
    arrow, columns = pa.Table.from_pandas(frame), {name: frame[name].to_numpy() for name in frame}
    plain, *others = (
        analyse(each, "arm", "y") for each in (frame, arrow, columns, frame.sort_values(["arm", "y"]))
    )
    assert others[:2] == [plain, plain]
    assert others[2].arms["drug"].difference == pytest.approx(plain.arms["drug"].difference, abs=0.05)


def test_what_was_not_randomised_gets_no_estimate_and_what_came_after_is_not_used():
    frame = trial(count=20_000)
    chosen = analyse(frame.assign(arm=np.where(frame.age + frame.y > 75, "drug", "control")), "arm", "y")
    assert all(arm.mean is None and "differ by 'age'" in arm.reason for arm in chosen.arms.values())
    frame["y"] += frame.arm == "drug"
    frame["relapsed"] = frame.y - 0.3 * frame.age > 7
    for before in ("age", "*"):
        after = analyse(frame, "arm", "y", before=before).arms["drug"]
        assert after.difference is None and "--strata relapsed" in after.reason and "--ignore" in after.reason
    advised = analyse(frame, "arm", "y", before="*", ignore="relapsed")
    assert advised.arms["drug"].difference == pytest.approx(1, abs=0.1) and not advised.warnings


def test_missing_outcomes_and_uneven_arms_are_reported():
    frame = trial()
    frame.loc[(frame.arm == "drug") & (frame.index % 4 == 0), "y"] = None
    report = analyse(frame.drop(frame[frame.arm == "control"].index[::2]), "arm", "y")
    assert report.arms["drug"].missing == frame.y.isna().sum() and report.arms["control"].missing == 0
    assert "some arms lack more" in report.warnings[0] and "uneven size" in report.warnings[1]
    assert report.arms["drug"].interval[0] < 0.3 * 57.5 < report.arms["drug"].interval[1]


@pytest.mark.parametrize(
    "frame",
    [
        {"arm": ["a"], "y": [1]},
        {"arm": ["a", "b"] * 50, "y": [0] * 100},
        {"arm": [1.0, 2.0] * 50, "y": [None] * 100},
        {"arm": ["a", "b"] * 50, "y": [0, 1] * 50, "x": [0] * 100},
        {"arm": ["a"] * 99 + ["b"], "y": range(100), "when": pd.date_range("2020", periods=100)},
        {"arm": range(300), "y": range(300), "id": map(str, range(300))},
        {"arm": ["a", "b"] * 50, "y": [1e18, -1e18, 0, 1] * 25, "x": [1e18, 1e-300, 3, np.inf] * 25},
    ],
)
def test_a_degenerate_table_gives_a_report_that_claims_nothing(frame):
    report = analyse({name: list(column) for name, column in frame.items()}, "arm", "y")
    assert (
        json.loads(json.dumps(report.to_dict(), allow_nan=False))["personalisation"]["verdict"] == "unproven"
    )
    assert "The method" in report.to_html() and (not report.subgroups or "x" in frame)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reward": "Y"}, "no column 'Y'"),
        ({"reward": "site"}, "not a number"),
        ({"probability": "age"}, "at most 1"),
        ({"control": "placebo"}, "is not an arm"),
        ({"unit": "arm"}, "two roles"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(InvalidInputError, match=words):
        analyse(trial(count=50), **{"arm": "arm", "reward": "y"} | options)


def test_the_page_stands_alone_and_its_texts_stay_text():
    frame = trial(lambda f: 5 * (f.site == MARKUP)).replace({"arm": {"drug": MARKUP}})
    report = analyse(frame, "arm", "y")
    page = report.to_html()
    assert report.subgroups[0].rule == f"site = {MARKUP}" and report._repr_html_() in page
    assert not any(text in page for text in ("<script", "http", "src=")) and page.count("<circle") == 4


def test_hillstroms_trial(public_file):
    frame = pd.read_csv(public_file("hillstrom.csv"))
    report = analyse(frame, "segment", "visit", control="No E-Mail", ignore=["spend"])
    [group] = report.subgroups
    assert (group.rule, group.arm, group.against) == ("womens = 1", "Womens E-Mail", "No E-Mail")
    assert (group.difference, group.elsewhere) == pytest.approx((0.073, 0.011), abs=0.002)
    assert report.arms["Mens E-Mail"].mean == pytest.approx(0.183, abs=0.001)
    assert (report.personalisation.best_arm, report.personalisation.verdict) == ("Mens E-Mail", "unproven")


def test_a_plan_agrees_with_simulated_runs():
    assert 12 <= sum(lift.is_proven(100, 5, 0.3, 10, seed) for seed in range(20)) <= 19
    assert decisions_needed(0.05, 0.01, 0.1) > 2 * decisions_needed(0.05, 0.01, 0.5)


def test_the_lift_says_how_many_more_decisions_a_verdict_takes():
    bandit, made = Bandit(["old", "new"], seed=0, holdout={"share": 0.5, "arm": "old"}, refit_growth=1), 0
    expected = None
    while made < 1_000 or bandit.lift()["verdict"] == "unproven":
        decisions, made = [bandit.decide({}) for _ in range(100)], made + 100
        for held in (False, True):
            for k, decision in enumerate(d for d in decisions if (d.arm == "old") == held):
                bandit.feedback(decision, (k % 2 * 2 - 1) + 0.06 * (not held))
        if made == 1_000:
            expected = made + bandit.lift()["decisions_to_verdict"]
    assert made > 2_000 and made / 3 < expected < 3 * made
