"""What a breach leads to, the warnings about guardrails, and the room that their totals take."""

import pytest

from app.service.experiments import management
from app.service.steering import watching
from app.service.steering.periods import merged
from app.store.learning import fits, models, prices
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.evaluation.sums import ONE
from gmcp_bandit.options import Spec
from tests.harness.backends import eventually
from tests.harness.processes import Server, worker
from tests.service.clinic import ARMS, BLED, OLD, Clinic, guardrail, options, warnings
from tests.support import Experiment

STOPPING = options(on_breach="stop") | {"holdout": {"share": 0.1, "arm": "mild"}}


def harmful(own):
    clinic = Clinic(own)
    clinic.risk = lambda user, arm: 0.7
    return clinic


def share(own):
    return own.server.call("GET", own.path)["holdout"]["share"]


def stops(own):
    return [change for change in own.get("changes")["changes"] if change["role"] == "guardrail"]


def steered(own):
    """Waits until a worker has looked at everything so far."""
    for _ in range(2):
        before = own.get("versions")["versions"][:1]
        own.decide(OLD)
        eventually(lambda before=before: own.get("versions")["versions"][:1] != before)


def test_a_breach_stops_it_once_and_only_later_decisions_stop_it_again(experiment):
    own = experiment(ARMS, **STOPPING)
    tag, unheard = own.server.http.get(own.path).headers["ETag"], own.decide_many([OLD] * 50)
    (clinic := harmful(own)).treat(300)
    eventually(lambda: share(own) == 1)
    assert {(d["mode"], d["arm"]) for d in own.decide_many([OLD] * 20)} == {("holdout", "mild")}
    [stop] = stops(own)
    assert "'bled' (at most 0.1) is breached" in stop["reason"]
    assert [(edit["option"], edit["after"]["share"]) for edit in stop["edits"]] == [("holdout", 1)]
    assert warnings(own)["guardrail_breached"]["metric"] == "bled"
    assert own.server.http.patch(own.path, json=STOPPING, headers={"If-Match": tag}).status_code == 412
    own.change(holdout={"share": 0.1})
    own.batches(
        "/feedback/batch", [{"decision_id": d["decision_id"], "metrics": {"bled": 1}} for d in unheard]
    )
    own.refit()
    steered(own)
    assert (share(own), guardrail(own)["state"]) == (0.1, "breached")
    clinic.treat(300)
    eventually(lambda: len(stops(own)) == 2)


def test_two_workers_stop_two_servers_once(production_env):
    with Server(env=production_env) as first, Server(env=production_env) as second:
        own = Experiment(first, ARMS, **STOPPING)
        harmful(own).treat(300)
        with worker(production_env), worker(production_env):
            eventually(lambda: share(own) == 1)
            own.server = second
            assert {decision["mode"] for decision in own.decide_many([OLD] * 20)} == {"holdout"}
            own.refit()
        assert len(stops(own)) == 1


def test_it_does_not_stop_to_an_arm_that_is_paused(experiment):
    own = experiment([{"name": "mild", "paused": True}, "strong"], **STOPPING)
    harmful(own).treat(300)
    own.refit()
    steered(own)
    assert {"nothing_to_stop_to", "guardrail_breached", "limit_out_of_reach"} <= warnings(own).keys()
    assert share(own) == 0.1
    own.change(arms=ARMS)
    eventually(lambda: share(own) == 1)


def test_a_misspelt_group_is_warned_of(experiment):
    groups = [{"metric": "bled", "at_most": 0.1, "where": where} for where in ("agee >= 75", "age >= 75")]
    own = experiment(ARMS, metrics={"bled": BLED}, guardrails=groups)
    own.decide_many([OLD] * 199)
    assert "guardrail_for_nobody" not in warnings(own)
    own.decide(OLD)
    [found] = [each for each in own.get("stats")["warnings"] if each["code"] == "guardrail_for_nobody"]
    assert "'agee >= 75'" in found["message"]


@pytest.mark.parametrize("server", ["embedded"], indirect=True)
def test_a_guarded_metric_that_falls_silent_is_warned_of(experiment):
    own = experiment(ARMS, **options(bled=BLED | {"window_seconds": 2, "default": 0}))
    Clinic(own).treat(200)
    eventually(lambda: any(point["rewards"] == 200 for point in own.get("history")["points"]))
    assert "guarded_feedback_stopped" not in warnings(own)

    def is_warned():
        own.reward_many(own.decide_many([OLD] * 5), [1] * 5)
        return "guarded_feedback_stopped" in warnings(own)

    eventually(is_warned)
    assert "rewards_stopped" not in warnings(own)


def test_old_periods_are_joined_and_late_values_follow_them():
    totals = {}
    for period in range(2_000):
        totals |= {f"k:bandit:made@{period}": 100 * ONE, "bandit:made@x/count": 7}
        if period % 50 == 0:
            totals = merged(totals)
    late = {
        f"k:{side}:heard@{period}": 100 * ONE for period in range(2_000) for side in ("bandit", "holdout")
    }
    totals = merged(totals | late)
    made = {name: n for name, n in totals.items() if name.startswith("k:bandit:made")}
    assert 10 < len(made) < 25 and len(totals) == 3 * len(made) + 1
    assert sum(made.values()) == 200_000 * ONE and made["k:bandit:made@1999"] == 100 * ONE
    assert all(totals[name.replace("made", "heard")] == n for name, n in made.items())


def test_the_holdouts_decisions_while_the_bandit_rested_stay_apart():
    totals = {}
    for period in range(500):
        # It only watches at first, is stopped twice, and now and then has no decision by chance.
        is_resting = period // 100 % 2 == 0
        new = {f"k:holdout:made@{period}": (1_000 if is_resting else 1) * ONE}
        new |= {} if is_resting or period % 10 == 5 else {f"k:bandit:made@{period}": 10 * ONE}
        totals = merged(totals | new)
    shared = [name.replace("bandit", "holdout") for name in totals if "bandit" in name]
    assert sum(totals[name] for name in shared) == 200 * ONE and len(shared) < 12
    assert totals.keys() - shared - {name for name in totals if "bandit" in name} == {
        f"k:holdout:made@{k}" for k in (0, 200, 400)
    }


def test_tidying_leaves_the_totals_and_no_tally(context):
    id = management.ensure(context, "clinic", Spec(arms=ARMS, **options())).id
    with context.database.write() as connection:
        for _ in range(2):
            tallies.add(connection, {(id, 0, f"{watching.TALLIED}k:made"): 3, (id, 0, "warned:x"): 1})
            watching.tidy(connection, id)
        assert watching.totals(connection, id) == {"k:made": 6 * ONE}
        assert tallies.totals(connection, id) == {(0, "warned:x"): 2}


def test_prices_crowd_no_models_out_and_go_with_their_versions(context):
    id = management.ensure(context, "clinic", Spec(arms=ARMS, **options())).id
    with context.database.write() as connection:
        fit = fits.get(connection, experiments.get(connection, id).shared_id, 1)
        for version in range(1, 301):
            if version % 100 == 5:
                models.publish(connection, fit, models.Stamp(fit.arm_id, version, 0.0, 1), 0, b"")
            else:
                prices.publish(connection, id, version, 0, 0.0, b"")
        models.prune(connection, id, pinned=50)
        kept = [each.version for each in models.kept_versions(connection, id)]
        assert kept == [*range(300, 200, -1), 105, 50, 5]
        found = [prices.at(connection, id, version).version for version in (5, 49, 50, 105, 200, 300)]
        assert found == [4, 4, 50, 104, 104, 300]
