"""Trials as they are really run: the right interval, or none and the cause."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from benchmarks import untidy
from gmcp_bandit import analyse
from gmcp_bandit.analysis.arms import default_control
from gmcp_bandit.analysis.checks.times import seconds_of
from gmcp_bandit.errors import InvalidInputError

WITHHELD = {
    "chances: a ramp-up": ("--strata at", "--ignore at"),
    "chances: sites with their own ratios": ("--strata site", "--ignore site"),
    "chances: an arm that joined halfway": ("--strata week",),
    "chances: a shared hash": ("--strata other",),
    "rows: 12 clusters": ("--unit school",),
    "rows: half from before the draw": ("'visit' is '1'",),
    "rows: orders pulled forward": ("carry-over",),
    "lost: by a flag": ("--before is_new",),
    "lost: by age, in one arm": ("--before age",),
    "misread: a missing code": ("--missing -99",),
    "misread: censored times": ("censored: 'is_censored'",),
}
WARNED = {
    "later: the sum spent": "given away by 'spent'",
    "later: a total that counts the outcome": "'total'",
    "rows: repeated by a join": "repeat another",
    "misread: one arm's chance on all rows": "'score' holds the chance of 'new'",
}


def is_near(arm, truth):
    """Within three errors, so that no seed has to be picked."""
    return abs(arm.difference - truth) < 0.77 * np.ptp(arm.difference_interval)


def frame_of(name, effect=1):
    return pd.DataFrame(untidy.drawn(name, effect, 0)[0])


@pytest.mark.parametrize("name", untidy.UNTIDY)
def test_an_untidy_trial_gets_the_right_interval_or_none_and_the_cause(name):
    table, truth = untidy.drawn(name, 1, 0)
    report = untidy.report(name, table)
    if name in WITHHELD:
        assert all(arm.interval is None and arm.reason == report.warnings[0] for arm in report.arms.values())
        assert all(words in report.warnings[0] for words in WITHHELD[name])
        assert not report.subgroups and report.personalisation.interval is None
    else:
        assert is_near(report.arms["new"], truth)
        assert WARNED[name] in report.warnings[0] if name in WARNED else not report.warnings
    if untidy.CASES[name].remedy:
        assert is_near(untidy.report(name, table, is_advised=True).arms["new"], truth)


def test_tidy_trials_are_left_in_peace():
    found = [untidy.outcome(name, seed % 2, seed > 2, seed) for name in untidy.TIDY for seed in range(5)]
    given, missed, warned = np.sum(found, axis=0)
    assert given >= 38 and missed <= 5 and warned <= 2


@pytest.mark.parametrize("name", ["rows: orders pulled forward", "rows: half from before the draw"])
def test_visits_raise_no_doubt_where_the_arm_does_nothing(name):
    assert not untidy.report(name, untidy.drawn(name, 0, 0)[0]).warnings


def test_the_headline_uses_only_declared_columns_and_the_rest_says_what_it_assumes():
    frame = frame_of("600 rows")
    frame["y"] += 2 * frame.smoker * (frame.arm == "new")
    plain, declared = analyse(frame, "arm", "y"), analyse(frame, "arm", "y", before="*")
    means = frame.groupby("arm").y.mean()
    assert plain.arms["new"].difference == pytest.approx(means["new"] - means["control"])
    assert plain.arms["new"].adjusted == declared.arms["new"].adjusted
    assert (
        declared.arms["new"].interval == declared.arms["new"].adjusted.interval != plain.arms["new"].interval
    )
    for part in (plain, plain.subgroups[0], plain.personalisation):
        assert part.assumed_before == ["age", "day", "lab", "site", "smoker"]
    assert "smoker were known before the draw" in plain.to_html() and not declared.assumed_before


@pytest.mark.parametrize("before", [(), "*"])
def test_nothing_is_chosen_by_what_gives_the_outcome_away(before):
    report = analyse(frame_of("later: the sum spent"), "arm", "y", before=before)
    assert not report.subgroups and not report.personalisation.assumed_before
    assert report.arms["new"].adjusted.difference_interval == report.arms["new"].difference_interval


def test_a_grade_of_the_outcome_gives_it_away_and_sites_that_lie_far_apart_do_not():
    frame = frame_of("600 rows")
    report = analyse(frame.assign(grade=np.where(frame.y > 3, "high", "low"), power=3**frame.y), "arm", "y")
    assert "'grade'" in report.warnings[0] and not {"grade", "power"} & set(report.assumed_before)
    frame = frame_of("chances: a shared hash")
    assert "--strata other" in analyse(frame.assign(y=frame.y + 20 * frame.other), "arm", "y").warnings[0]


def test_strata_give_the_mean_of_their_own_differences():
    frame = frame_of("chances: sites with their own ratios")
    means = frame.groupby(["site", "arm"]).y.mean().unstack()
    expected = np.average(means.new - means.control, weights=frame.groupby("site").size())
    assert analyse(frame, "arm", "y", strata="site").arms["new"].difference == pytest.approx(expected)
    assert analyse(frame, "arm", "y").arms["new"].adjusted.difference == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "options", [{"unit": "pair"}, {"strata": "pair"}, {"unit": "pair", "strata": "pair"}]
)
def test_pairs_get_the_paired_interval(options):
    frame = frame_of("rows: a crossover")
    gaps = frame.pivot(index="pair", columns="arm", values="y").eval("new - control")
    low, high = analyse(frame, "arm", "y", **options).arms["new"].difference_interval
    assert ((low + high) / 2, (high - low) / 2) == pytest.approx((gaps.mean(), 2.045 * gaps.sem()), rel=0.03)


def test_a_covariate_that_a_units_arm_changes_does_not_take_its_effect_away():
    rng, who, visit = np.random.default_rng(0), np.arange(1_600) // 8, np.arange(1_600) % 8
    arm = (rng.random(200) < 0.5)[who]
    habit = arm * (visit > 0) + rng.normal(size=1_600)
    table = {"arm": 1 * arm, "who": who, "habit": habit, "y": habit + rng.normal(0, 0.5, 1_600)}
    report = analyse(table, "arm", "y", unit="who", before="*")
    assert is_near(report.arms["1"], 7 / 8) and is_near(report.arms["1"].adjusted, 7 / 8)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%b %d, %Y %H:%M:%S.%f+01:00"]
)
def test_times_are_read_as_people_write_them(form):
    times = [datetime(2030, 1, 5) + timedelta(hours=37 * k) for k in range(30)]
    assert np.diff(seconds_of([time.strftime(form) for time in times])).tolist() == [37 * 3_600] * 29
    assert seconds_of(["3:1", "pond-1"]) is None


def test_one_logged_chance_does_not_hide_a_ramp_up():
    frame = frame_of("chances: a ramp-up").assign(p=0.5)
    assert "'at'" in analyse(frame, "arm", "y", "p").arms["new"].reason
    assert is_near(analyse(frame, "arm", "y", "p", strata="at").arms["new"], 0.3)


def test_repeats_count_once_even_under_new_numbers():
    once = frame_of("600 rows")[:200]
    widths = [
        np.ptp(analyse(frame, "arm", "y").arms["new"].difference_interval)
        for frame in (once, pd.concat([once] * 3), pd.concat([once] * 3).assign(row=range(600)))
    ]
    assert widths == pytest.approx([widths[0]] * 3, rel=0.02)


def test_a_time_in_seconds_or_as_a_date_is_a_stratum_too():
    frame = frame_of("chances: a ramp-up")
    for at in (frame["at"].dt.date, (frame["at"] - pd.Timestamp(0)).dt.total_seconds()):
        assert is_near(analyse(frame.assign(at=at), "arm", "y", strata="at").arms["new"], 0.3)


def test_what_only_repeats_the_arm_the_order_or_the_loss_stops_nothing():
    frame = frame_of("a fifth lost by chance").sort_values("arm")
    frame = frame.assign(number=range(600), dose=50 * (frame.arm == "new"), left=frame.y.isna())
    report = analyse(frame, "arm", "y")
    assert is_near(report.arms["new"], 0.3) and "'dose' tells the arm" in report.warnings[0]


@pytest.mark.parametrize(
    ("third", "rows", "is_drawn"),
    [("$multiple", 60, False), ("control,new", 40, False), ("Both", 40, False), ("Both", 200, True)],
)
def test_a_group_that_was_not_drawn_is_told_from_an_arm(third, rows, is_drawn):
    frame = frame_of("600 rows")
    frame.loc[: rows - 1, "arm"] = third
    report = analyse(frame, "arm", "y")
    assert ("no drawn arm" in "".join(report.warnings)) != is_drawn == bool(report.arms["new"].interval)


@pytest.mark.parametrize(
    ("values", "code"),
    [([1, 2, 3, 4, 5, 9], "9"), ([*range(30), -1], "-1"), (range(101), None), ([0, 99], None)],
)
def test_a_missing_code_is_told_from_a_value(values, code):
    rng = np.random.default_rng(0)
    report = analyse({"arm": rng.integers(2, size=400), "y": rng.choice(values, 400)}, "arm", "y")
    assert [text.partition("--missing ")[2] for text in report.warnings] == [code] * bool(code)


@pytest.mark.parametrize(
    "arms",
    [
        ["App", "Waiting list"],
        ["CBT", "usual_care"],
        ["Mens E-Mail", "No E-Mail"],
        ["new", "old"],
        ["no coupon", "ControlGroup"],
        ["drug + diet", "placebo + diet", "placebo + none"],
    ],
)
def test_the_control_is_known_by_its_name(arms):
    assert default_control(arms) == arms[-1] and default_control(["controller", "a"]) == "controller"


def test_factors_combine_and_a_column_for_each_arm_is_refused():
    frame = frame_of("600 rows")
    report = analyse(frame, ["arm", "smoker"], "y", control=("new", True))
    assert (len(report.arms), report.control) == (4, "new + True")
    with pytest.raises(InvalidInputError, match="wide layout"):
        analyse(frame[:40], "lab", "y")


@pytest.mark.parametrize("options", [{"before": "Age"}, {"strata": "y"}, {"before": "age", "ignore": "age"}])
def test_a_design_that_cannot_be_is_refused(options):
    with pytest.raises(InvalidInputError, match=r"no column|two roles"):
        analyse(frame_of("60 rows"), "arm", "y", **options)
