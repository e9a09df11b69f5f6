"""A unit is personal data: what is kept of it, how it travels, and how it goes."""

import json
import time

import pytest

from tests.harness.commands import gmcp
from tests.support import Experiment, query, stored_anywhere

WINDOW = {"reward_window_seconds": 600, "default_reward": 0}


def digest_of(shop, decision):
    return query(shop.server.env, f"SELECT unit FROM decisions WHERE id = '{decision['decision_id']}'")[0][0]


def ids_of(shop, unit):
    return [decision["decision_id"] for decision in shop.get(f"units/{unit}")["decisions"]]


def test_only_a_keyed_digest_is_kept_and_erasure_takes_everything(experiment):
    shop, other = (experiment(list("abc"), holdout={"share": 0.5}) for _ in range(2))
    who, env = "ada@example.org", shop.server.env
    shop.post("/feedback", unit=who, reward=1, reward_id="too early")
    page = shop.decide({"town": "Ulverston"}, unit=who, slots=2)
    shop.post("/feedback", unit=who, reward=1, reward_id="order-ada")
    shop.post("/feedback", unit=who, reward=1, arm="a", covariates={"town": "Ulverston"})
    kept, elsewhere = shop.decide(unit="bob"), other.decide(unit=who)
    model, digest = shop.refit(), digest_of(shop, page)
    listed = shop.get(f"units/{who}")
    assert [d["covariates"] for d in listed["decisions"]] == [{"town": "Ulverston"}] * 3
    assert len(shop.get(f"units/{who}?offset=2")["decisions"]) == 1 and listed["next_offset"] is None
    assert digest != digest_of(other, elsewhere) and not stored_anywhere(env, who)
    public = json.dumps([model, shop.get("stats")]) + shop.server.http.get("/metrics").text + shop.server.log
    assert who not in public and digest not in public

    assert [shop.server.http.delete(f"{shop.path}/units/{who}").status_code for _ in range(2)] == [204, 204]
    shop.refit()
    assert not any(stored_anywhere(env, text) for text in (digest, "Ulverston", "order-ada"))
    assert (ids_of(shop, who), ids_of(shop, "bob")) == ([], [kept["decision_id"]])
    assert ids_of(other, who) == [elsewhere["decision_id"]]


@pytest.mark.parametrize("how", ["retention", "deletion"])
def test_units_go_with_their_decisions(experiment, how):
    shop = experiment()
    digest = digest_of(shop, shop.decide(unit="carol"))
    for unit in ("carol", "nobody"):
        shop.post("/feedback", unit=unit, reward=1, reward_id="1")
    [(id,)] = query(shop.server.env, f"SELECT id FROM experiments WHERE name = '{shop.name}'")
    if how == "retention":
        shop.change(retention_days=0.1 / 86_400)
        time.sleep(0.15)
        shop.refit()
    else:
        shop.server.http.delete(shop.path)
    assert not stored_anywhere(shop.server.env, digest)
    assert not query(shop.server.env, f"SELECT * FROM matches WHERE experiment_id = {id}")


@pytest.mark.parametrize(
    ("file", "target"), [("log.jsonl", "new"), ("log.csv", "empty"), ("log.parquet", "busy")]
)
def test_units_survive_a_move_to_another_store(production, embedded, stack, tmp_path, file, target):
    options = WINDOW | {"sticky_seconds": 600, "holdout": {"share": 0.5, "arm": "a"}}
    old = stack.enter_context(Experiment(production, **options))
    requests = [{"covariates": {}, "unit": f"patient-{k}"} for k in range(40)]
    made = old.batches("/decide/batch", requests)
    old.post("/feedback", unit="patient-0", reward=1, reward_id="visit-1")
    assert gmcp("export", tmp_path / file, "--experiment", old.name, env=production.env).returncode == 0
    assert b"patient-" not in (tmp_path / file).read_bytes()
    if target != "new":
        own = Experiment(embedded, name=old.name, **options)
        if target == "busy":
            own.decide(unit="someone")
    done = gmcp("import", tmp_path / file, "--experiment", old.name, env=embedded.env)
    assert done.returncode == 0 and "unit_keys" not in done.stdout + done.stderr
    new = stack.enter_context(Experiment(embedded, name=old.name, **options))

    assert new.batches("/decide/batch", requests) == [d | {"repeat": True} for d in made]
    new.change(sticky_seconds=None)
    sides = [
        [d["mode"] == "holdout" for d in each] for each in (made, new.batches("/decide/batch", requests))
    ]
    assert (sides[0] == sides[1]) == (target != "busy")
    retry = new.post("/feedback", unit="patient-0", reward=1, reward_id="visit-1").json()
    assert retry == {"status": "duplicate", "decision_id": made[0]["decision_id"]}
    assert len(ids_of(new, "patient-1")) == 2
    embedded.http.delete(f"{new.path}/units/patient-1")
    assert embedded.http.get(f"/decisions/{made[1]['decision_id']}").status_code == 404


def test_a_tables_unit_is_no_covariate_and_its_robot_is_held_to_the_quota(experiment, tmp_path):
    shop, path = experiment(family="logistic"), tmp_path / "log.csv"
    rows = [f"{k % 100:03d},{'ab'[k % 2]},{k % 2 * (k % 3 > 0)}" for k in range(300)]
    path.write_text("\n".join(["Who,arm,won", *rows, ",a,0", *["crawler-9,a,1"] * 500]))
    flags = ["--arm", "arm", "--reward", "won", "--unit", "who"]
    for extra in (["--dry-run"], [], ["--replace"]):
        assert (
            gmcp("import", path, "--experiment", shop.name, *flags, *extra, env=shop.server.env).returncode
            == 0
        )
    assert (len(ids_of(shop, "007")), ids_of(shop, 7)) == (3, [])
    assert not stored_anywhere(shop.server.env, "crawler-9")
    shop.refit()
    assert shop.get("stats")["samples"] == 801
    assert shop.server.call("POST", f"{shop.path}/preview", {"covariates": {}})["arm"] == "b"
    with_units, without = (
        json.loads(gmcp("evaluate", path, *own, "--policy", "always:a", "--json").stdout)["policies"][
            "always:a"
        ]
        for own in (flags, flags[:4])
    )
    assert with_units["interval"][0] == 0
    assert with_units["effective_samples"] < 2 and without["effective_samples"] > 600
