"""Files whose order, spelling or sampling could mislead an evaluation or an import."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from app.lab.evaluate import evaluate_log
from app.lab.logs import Roles, open_log
from app.lab.logs.versions import Earlier, recognise
from app.lab.writing import write_records
from app.service.records import Record
from app.store.log.loads import Source
from gmcp_bandit.errors import InvalidInputError
from tests.harness.commands import gmcp

EVEN = Roles("arm", "reward", randomised=True)
ROLES = ("--arm=arm", "--reward=reward")


@pytest.fixture
def saved(tmp_path):
    def save(lines, name="log.csv"):
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return save


def test_a_file_that_is_sorted_by_a_price_keeps_that_covariate(saved):
    rng = np.random.default_rng(0)
    rents, arms = np.sort(rng.integers(1_200, 4_000, 600)), rng.choice(["a", "b"], 600)
    rows = [
        f"{arm},{int((rent > 2_600) == (arm == 'a'))},{rent}" for arm, rent in zip(arms, rents, strict=True)
    ]
    result = evaluate_log(open_log(saved(["arm,reward,rent", *rows]), EVEN), ["gmcp"])
    assert result.policies["gmcp"].snips > 0.9 and not result.warnings


@pytest.mark.parametrize("total", ["612.00", "61.5", "-12"])
def test_totals_of_amounts_give_no_interval(saved, total):
    path = saved(["arm,reward,visits", f"a,{total},400", "b,30,400"])
    done = gmcp("evaluate", path, *ROLES, "--trials=visits", "--json")
    for policy in json.loads(done.stdout)["policies"].values():
        assert policy["interval"] is None and not any(policy["intervals"].values())
        assert not (policy["lift_over_uniform"] or {}).get("interval") and "variance" in policy["warning"]
    assert "no variance" in gmcp("evaluate", path, *ROLES, "--trials=visits").stdout


def test_which_way_is_better_is_said_and_can_be_turned(saved):
    path = saved(["arm,reward", *(f"drug,{int(t % 5 == 0)}\nplacebo,{int(t % 5 > 1)}" for t in range(100))])
    higher, lower = (
        json.loads(gmcp("evaluate", path, *ROLES, "--json", *flag).stdout)
        for flag in ([], ["--lower-is-better"])
    )
    assert "higher reward is taken for better" in higher["notes"][-1] and lower["lower_is_better"]
    assert [report["policies"]["gmcp"]["snips"] for report in (higher, lower)] == pytest.approx(
        [0.6, 0.2], abs=0.02
    )


def test_cells_that_are_merged_get_a_note(saved):
    path = saved(["arm,reward,build,country,price", "a,1,7.2,NA,1.50", "b,0,7.20,,2.5", "a,0,7.3,DE,3"])
    build, country = open_log(path, EVEN).notes
    assert "'7.2' and '7.20'" in build and "'NA'" in country and "--text" in build and "--text" in country


def event(number, arm, cost, **more):
    label = {"_label_cost": cost, "_label_probability": 0.5, "_labelIndex": arm, "EventId": f"e{number}"}
    return json.dumps(label | {"c": {"_multi": [{"_tag": "x"}, {"_tag": "y"}]}} | more)


def test_a_thinned_log_is_weighted_by_every_estimator(saved):
    clicks = [event(k, k % 2, -1) for k in range(200)]
    others = [event(k, k % 2, 0, pdrop=0.5) for k in range(200, 500)]
    result = evaluate_log(open_log(saved(clicks + others), Roles()), ["logged", "uniform", "always:x"])
    for policy in result.policies.values():
        assert (policy.ips, policy.snips, policy.dr) == pytest.approx([0.25] * 3)
    assert not result.warnings


def test_an_event_that_came_twice_counts_once(saved):
    events = [event(0, 0, None), *(event(k, k % 2, -(k < 2)) for k in (0, 1, 0, 2, 3, 1, 4, 5, 6, 7))]
    result = evaluate_log(open_log(saved(events), Roles()), ["logged"])
    assert (result.samples, result.policies["logged"].snips) == (8, 0.25)


def test_an_export_of_open_windows_says_when_they_close(tmp_path):
    noon = datetime(2030, 1, 2, 12, tzinfo=UTC)
    records = [
        Record(arm="a", covariates={}, probability=1, window_closes=noon + timedelta(k)) for k in (1, 0)
    ]
    write_records(records, tmp_path / "log.jsonl")
    with pytest.raises(
        InvalidInputError, match="still open, and close from 2030-01-02 12:00:00 UTC to 2030-01-03"
    ):
        evaluate_log(open_log(tmp_path / "log.jsonl", Roles()))


def new_rows(saved, *files):
    """How many of the last file's rows are not taken for those of the earlier ones."""
    earlier = []
    for id, rows in enumerate(files):
        file = open_log(saved(["arm,reward,x", *rows]), EVEN, fingerprinted=True).fingerprints
        known = recognise(file, earlier)
        source = Source([], len(rows), file.total, continues=known.continues)
        earlier.append(Earlier(id, source, file.hashes.tobytes()))
    return len(rows) - sum(last - first + 1 for first, last in known.lines)


def drawn(seed, count, values):
    rng = np.random.default_rng(seed)
    return [
        f"{rng.choice(['a', 'b'])},{int(rng.random() < 0.3)},{rng.integers(values)}" for _ in range(count)
    ]


@pytest.mark.parametrize("values", [1, 5, 300, 10**9])
def test_a_later_version_of_a_file_is_told_from_another_sample(saved, values):
    old, more = drawn(0, 400, values), drawn(1, 450, values)
    second = [*old[:100], *more[:3], *old[100:]]
    assert new_rows(saved, old, second) == 3
    assert new_rows(saved, old, second, [*second[:9], more[3], *second[9:]]) == 1
    assert new_rows(saved, old, more) == new_rows(saved, sorted(old), sorted(more)) == 450


def test_rows_that_tell_themselves_apart_are_known_in_any_order_and_window(saved):
    rows = drawn(0, 600, 10**9)
    assert new_rows(saved, rows[:300], sorted(rows[:310])) == 10
    assert new_rows(saved, rows[:300], rows[100:400], rows[200:500], rows) == 100


def test_small_files_that_share_most_rows_are_no_versions_of_one(saved):
    rows = drawn(0, 20, 10**9)
    assert new_rows(saved, rows[:4], [*rows[:3], rows[4]]) == new_rows(saved, rows[:4], rows[1:5]) == 4
    assert new_rows(saved, [*rows[:3], "a,0,5"], [*rows[:3], "a,1,5"]) == 4
    assert new_rows(saved, rows[:3], [rows[0], *rows[3:9], *rows[1:9]]) == 15
    assert new_rows(saved, rows[:14], rows[1:15]) == 14
    assert new_rows(saved, rows[:15], rows[1:16]) == 1
