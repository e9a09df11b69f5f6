"""The quotas and erasures of a store in which dry runs used up the one, and the other left digests."""

import pytest

from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, query


@pytest.mark.parametrize("release", ["c28b5e3"], indirect=True)
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_the_upgrade_sets_them_right(release, store, env, tmp_path):
    rows = [f"{k % 20},a,1" for k in range(160)] + ["robot,b,0"] * 100
    (path := tmp_path / "log.csv").write_text("\n".join(["who,arm,reward", *rows]))
    command = ["import", path, "--experiment=shop", "--arm=arm", "--reward=reward", "--unit=who"]
    with release.serve(env) as server:
        shop = Experiment(server, name="shop")
        for flags in ([], ["--dry-run", "--replace"]):
            release.python("-m", "app", *command, *flags, env=env)
        for unit in ("ada", "bob"):
            shop.decide(unit=unit)
            paid = shop.post("/feedback", unit=unit, reward=1, reward_id="order", arm="a", override=True)
        server.call("DELETE", f"/decisions/{paid.json()['decision_id']}?reason=asked")
        assert server.terminate() == 0

    with Server(env=env) as server:
        shop = Experiment(server, name="shop")
        assert query(env, "SELECT count(*) FROM matches") == [(1,)]
        [(surplus,)] = query(env, "SELECT count(*) FROM samples WHERE surplus")
        assert query(env, "SELECT surplus FROM arms JOIN fits ON arm_id = id ORDER BY name") == [
            (surplus,),
            (0,),
            (surplus,),
        ]
        [(repeats,)] = query(env, "SELECT repeats FROM experiments")
        assert repeats == pytest.approx(260 - surplus - 21, abs=1)
        gmcp(*command, "--replace", env=env)
        arms = shop.refit()["arms"]
        assert arms["a"]["whole"]["samples"] == 161
        assert arms["b"]["whole"]["samples"] == pytest.approx(100 - surplus, abs=3)
        server.call("DELETE", f"{shop.path}/units/ada")
        changes = shop.get("changes")["changes"]
        assert [c["reason"] for c in changes if c["edits"][0]["option"] == "erased_decisions"] == [
            None,
            "asked",
        ]
