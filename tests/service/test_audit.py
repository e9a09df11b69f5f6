"""A past decision is explained as it was."""

import json

import pytest

from app.service.exporting.layout import from_row
from tests.harness.processes import Server
from tests.service import transfers
from tests.service.clinic import ARMS, OLD, Clinic, options
from tests.support import Experiment, query, refused, stored_anywhere


def looked_up(server, decision):
    return server.call("GET", f"/decisions/{decision['decision_id']}?explain=true")


def teach(experiment, sign, name="x"):
    experiment.observe(({name: x}, arm, sign * x * (arm == "b")) for x in (-1, 1) * 60 for arm in "ab")
    experiment.refit()


def test_under_audit_it_outlives_its_model_and_goes_with_the_decision(server, experiment):
    shop, private = experiment(audit=True), "has_a_private_trait"
    teach(shop, 1)
    other, made = shop.decide({"x": 1}), shop.decide({"x": 1, private: 1}, explain=True, slots=2, unit="ann")
    teach(shop, -5)
    shop.reward(other, 1)
    refused(shop.reward(other, 2, correct=True), 422, "invalid_request", "reason")
    assert shop.reward(other, 2, correct=True, reason="typo").is_success
    for path in (f"/decisions/{other['decision_id']}", f"{shop.path}/units/ann"):
        refused(server.http.delete(path), 422, "invalid_request", "reason")
    # An erasure takes the earlier versions away.
    server.call("DELETE", f"/decisions/{other['decision_id']}?reason=asked")
    shop.change(audit=False, min_exploration=0.5)
    shop.refit()
    for slot in made["slots"]:
        found = looked_up(server, slot)
        assert (found["explanation"], found["explained_by"]) == (made["explanation"], "audit")
    assert made["explanation"]["arms"]["b"]["features"]["x"] > 0.5
    assert "explanation" not in server.call("GET", f"/decisions/{made['decision_id']}")
    server.call("DELETE", f"{shop.path}/units/ann")
    assert not stored_anywhere(server.env, private)
    assert not query(server.env, "SELECT 1 FROM decisions WHERE explanation IS NOT NULL")


def test_without_audit_it_is_made_again_while_its_version_is_kept(server, experiment):
    shop = experiment(holdout={"share": 0.3, "arm": "a"}, min_exploration=0.2)
    teach(shop, 1)
    made = shop.decide_many([{"x": 1}] * 12, explain=True)
    teach(shop, -5)
    shop.change(arms=["a", {"name": "b", "value": 7}, "c"], min_exploration=0, holdout=None)
    for decision in made:
        found = looked_up(server, decision)
        assert found["explained_by"] == "version"
        for arm, then in decision["explanation"]["arms"].items():
            now = found["explanation"]["arms"][arm]
            assert [now[k] for k in ("probability", "whole")] == pytest.approx(
                [then["probability"], then["whole"]]
            )
    shop.reward(made[0], 1)
    server.call("DELETE", f"/decisions/{made[0]['decision_id']}")
    shop.refit()
    found = looked_up(server, made[1])
    assert found["explanation"] is None and "no longer kept" in found["reason"]


@pytest.mark.parametrize("audit", [True, False])
def test_a_read_key_gets_nothing_personal(tmp_path, audit):
    with Server("--data-dir", tmp_path, "--api-keys", "admin:boss,read:look", "--seed", 0) as server:
        server.http.headers["Authorization"] = "Bearer boss"
        ward = Experiment(server, ARMS, audit=audit, **options(0.1, where="old"))
        (clinic := Clinic(ward)).observe()
        ward.refit()
        clinic.run(2)
        made = ward.decide(OLD, explain=True)
        whole = looked_up(server, made)["explanation"]["arms"]["strong"]
        assert whole["charges"] == pytest.approx(made["explanation"]["arms"]["strong"]["charges"])
        server.http.headers["Authorization"] = "Bearer look"
        answer = server.http.get(f"/decisions/{made['decision_id']}?explain=true")
        assert answer.json()["explanation"]["arms"]["strong"]["whole"] == whole["whole"]
        assert "old" not in answer.text and "age" not in answer.text
        assert server.http.get(f"{ward.path}/export").status_code == 403


def test_an_export_carries_it(embedded, context):
    with Experiment(embedded, audit=True) as shop:
        made = shop.decide(explain=True)
        [row] = embedded.http.get(f"{shop.path}/export").content.splitlines()
    transfers.load(context, "copy", [from_row(json.loads(row), all_text=False)])
    assert transfers.export(context, "copy")[0].explanation == made["explanation"]
