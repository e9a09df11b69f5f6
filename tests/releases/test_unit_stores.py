"""A release's store of people who come back: sides, standing decisions, stocks, keys, links and rules."""

import time
from collections import Counter

import psutil
import pytest

from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.releases.conftest import since
from tests.releases.test_stores import FORMATS, by_id, leaves
from tests.service.test_sticky import decide_for, held_out
from tests.service.test_terms import patients
from tests.support import Experiment, query, refused

UNITS = range(150)
SHOP = {
    "arms": ["none", {"name": "gift", "max_decisions": 20, "payload": {"code": "GIFT"}}],
    "open_arms": True,
    "holdout": {"share": 0.4, "arm": "none"},
    "sticky_seconds": 86_400,
    "reward_window_seconds": 86_400,
    "default_reward": 0,
    "reward_aggregation": "sum",
    "reward_links": {"click": 1},
}
KEYS = {
    "root": {"role": "admin"},
    "page": {"role": "decide", "rate": 7},
    "nurse": {"role": "read", "experiments": ["clin*"]},
    "left": {"role": "serve"},
}
ORDER = {"experiment": "shop", "unit": 1, "reward": 40, "reward_id": "order"}


class Stored(Experiment):
    """One that is there already."""

    def __init__(self, server, name):
        self.server, self.name, self.path = server, name, f"/experiments/{name}"


def make_keys(server):
    keys = {}
    for name, grant in KEYS.items():
        keys[name] = {"X-API-Key": server.call("POST", "/keys", {"name": name, **grant})["key"]}
        server.http.headers.update(keys["root"])
    server.call("DELETE", "/keys/left")
    return keys


def fill_shop(server):
    """Returns the units' decisions."""
    shop = Experiment(server, name="shop", **SHOP)
    made = decide_for(shop, UNITS)
    assert Counter(decision["arm"] for decision in made)["gift"] == 20
    server.call("PATCH", f"{shop.path}/arms/gift", {"max_decisions": 23})
    decide_for(shop, "abcd", arms=["coupon"])
    decide_for(shop, "ef", arms=["coupon"], deferred=True)
    server.call("POST", "/feedback", ORDER)
    server.call("POST", made[2]["links"]["click"])
    shop.post("/feedback", unit="nobody", reward=1, reward_id="lost")
    shop.decide(unit="gone", eligible_arms=["none"])
    server.call("DELETE", f"{shop.path}/units/gone?reason=asked")
    return made


def fill_clinic(server, env):
    """A pinned rule, and a correction that no fit has taken up."""
    clinic = Experiment(server, name="clinic")
    clinic.observe(patients())
    clinic.reward(wrong := clinic.decide({"kidney": 40}, eligible_arms=["a"], decision_id="wrong"), -9)
    model = clinic.refit()
    assert list(model["terms"]) == ["kidney < 58"]
    server.call("PUT", f"{clinic.path}/pin", {"version": model["version"]})

    def is_corrected():
        """Not if the child was stopped while it held the experiment's lock."""
        for child in psutil.Process(server.popen.pid).children():
            child.resume()
            time.sleep(0.05)
            child.suspend()
        return clinic.reward(wrong, 3, correct=True, reason="misread").is_success

    eventually(is_corrected)
    assert query(env, "SELECT 1 FROM amendments")


def answers(server):
    paths = [
        "/keys",
        *(f"/experiments/shop{what}" for what in ("", "/arms", "/changes", "/units/1", "/units/2")),
        *(f"/experiments/clinic/{what}" for what in ("model", "curves")),
        "/decisions/wrong",
    ]
    return leaves({path: server.call("GET", path) for path in paths})


@since(3)
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_store_of_units_and_its_exports(release, store, env, tmp_path):
    with release.serve(env) as server:
        keys, made = make_keys(server), fill_shop(server)
        fill_clinic(server, env)
        then = answers(server)
    for kind in FORMATS if store == "sqlite" else FORMATS[:1]:
        release.python("-m", "app", "export", tmp_path / f"log.{kind}", "--experiment", "shop", env=env)

    with Server(env=env) as server:
        keys_hold(server, keys)
        now = answers(server)
        assert {path: now.get(path, "gone") for path in then} == pytest.approx(then)
        shop_goes_on(Stored(server, "shop"), made)
        server.call("DELETE", "/experiments/clinic/pin")
        learned = Stored(server, "clinic").refit()
        afresh = Experiment(server, name="afresh")
        afresh.observe(patients())
        afresh.reward(afresh.decide({"kidney": 40}, eligible_arms=["a"]), 3)
        for model in (learned, afresh.refit()):
            assert list(model["terms"]) == ["kidney < 58"]
        step, expected = (m["arms"]["a"]["whole"]["coefficients"] for m in (learned, afresh.get("model")))
        assert step == pytest.approx(expected, abs=0.01)
        for name in ("page", "nurse", "root"):
            server.call("DELETE", f"/keys/{name}")
        assert server.http.get("/experiments", headers={"X-API-Key": ""}).status_code == 401

    for log in tmp_path.glob("log.*"):
        empty = {"GMCP_DATA_DIR": str(tmp_path / log.suffix[1:])}
        assert gmcp("import", log, "--experiment", "shop", env=empty).returncode == 0
        again = gmcp("export", "--experiment", "shop", env=empty)
        old, new = map(by_id, ((tmp_path / "log.jsonl").read_text(), again.stdout))
        assert old.items() <= new.items()
    if store == "sqlite":
        with Server(env=empty) as server:
            keep_their_sides(Stored(server, "shop"), made)


def keys_hold(server, keys):
    paths = ("/experiments/clinic", "/experiments/shop")
    statuses = {
        name: [server.http.get(path, headers=headers).status_code for path in paths]
        for name, headers in (keys | {"none": {}}).items()
    }
    assert statuses == {
        "root": [200, 200],
        "page": [403, 403],
        "nurse": [200, 403],
        "left": [401] * 2,
        "none": [401] * 2,
    }
    server.http.headers.update(keys["root"])


def keep_their_sides(shop, made):
    shop.change(sticky_seconds=None)
    assert held_out(shop, UNITS) == {unit for unit in UNITS if made[unit]["mode"] == "holdout"} != set()


def shop_goes_on(shop, made):
    server = shop.server
    assert decide_for(shop, UNITS) == [decision | {"repeat": True} for decision in made]
    clicks = [server.call("POST", made[unit]["links"]["click"])["status"] for unit in (1, 2)]
    assert clicks == ["recorded", "duplicate"]
    assert server.call("POST", "/feedback", ORDER)["status"] == "duplicate"
    assert server.call("GET", f"/decisions/{made[1]['decision_id']}")["reward"] == 41

    decide_for(shop, "xyz", eligible_arms=["gift"])
    refused(shop.post("/decide", covariates={}, unit="late", eligible_arms=["gift"]), 422, "no_eligible_arm")
    server.call("PUT", f"{shop.path}/arms/coupon", {"max_decisions": 10})
    assert shop.get("arms")["arms"]["coupon"]["remaining"] == 4
    keep_their_sides(shop, made)
