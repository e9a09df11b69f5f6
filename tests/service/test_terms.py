"""Built terms where they meet the log, versions, erasure and options."""

import numpy as np
import pytest

from tests.support import Experiment, from_model, refused


def patients(count=900, harm=6):
    rng = np.random.default_rng(0)
    for t, kidney in enumerate(rng.integers(30, 100, count).tolist()):
        x, arm = {"kidney": kidney, "site": f"s{t % 3}"}, "ab"[t % 2]
        yield x, arm, float(rng.normal(-harm * (arm == "a" and kidney < 58)))


def test_terms_are_served_explained_pinned_and_switched_off(server):
    with Experiment(server) as experiment:
        experiment.observe(patients())
        model = experiment.refit()
        assert list(model["terms"]) == ["kidney < 58"]
        assert experiment.get("stats")["arms"]["a"]["top_features"][0]["name"] == "kidney < 58"
        found = experiment.get("findings")
        assert not any(each["arm"] for each in found["findings"]) and "drawn at random" in found["reason"]
        explained = experiment.decide({"kidney": 57}, explain=True)["explanation"]["arms"]["a"]
        assert explained["whole"] == pytest.approx(
            from_model(model, model["arms"]["a"]["whole"], {"kidney": 57})
        )
        assert explained["whole"] == pytest.approx(-6, abs=0.4)

        server.call("PUT", f"{experiment.path}/pin", {"version": model["version"]})
        experiment.observe(patients(900, harm=-6))
        assert experiment.refit()["terms"] == model["terms"]
        assert experiment.get("curves?covariate=kidney")["arms"]["a"][0] == pytest.approx(-6, abs=0.4)
        server.call("DELETE", f"{experiment.path}/pin")

        experiment.observe(patients(2_700, harm=30))
        assert experiment.refit()["terms"]
        experiment.change(terms="linear")
        assert experiment.refit()["terms"] == {}


def test_curves(server):
    with Experiment(server) as experiment:
        assert experiment.get("curves")["values"] == []
        experiment.observe(patients())
        experiment.refit()
        curves = experiment.get("curves")
        assert (curves["covariate"], curves["values"]) == ("kidney", list(range(30, 100)))
        assert curves["arms"]["a"] == pytest.approx([-6] * 28 + [0] * 42, abs=0.5)
        assert sorted(experiment.get("curves?covariate=site&arms=1")["values"]) == ["s0", "s1", "s2"]
        refused(
            server.http.get(f"{experiment.path}/curves?covariate=age"), 422, "unknown_covariate", "kidney"
        )


def test_a_rule_goes_with_the_samples_that_showed_it(server):
    with Experiment(server) as experiment:
        samples = [(x, arm, 30.0 * (x["kidney"] > 95) + reward) for x, arm, reward in patients(300, harm=0)]
        requests = [
            {"covariates": x, "arm": arm, "reward": reward, "observation_id": f"{experiment.name}-{k}"}
            for k, (x, arm, reward) in enumerate(samples)
        ]
        experiment.batches("/feedback/batch", requests)
        assert "kidney > 95" in experiment.refit()["terms"]
        for request in requests:
            if request["reward"] > 15:
                server.call("DELETE", f"/decisions/{request['observation_id']}")
        assert experiment.refit()["terms"] == {}


@pytest.mark.parametrize("returns", ["as a unit", "in slots"])
def test_curves_show_no_value_of_one_person_however_often_they_came(experiment, returns):
    shop, rng = experiment(list("abcde")), np.random.default_rng(0)
    others = [{"pay": float(rng.normal(40_000, 5_000)), "mail": f"m{k % 3}"} for k in range(60)]
    shop.observe([(x, "a", x["pay"] / 1e4) for x in others])
    rich = {"pay": 91_234.56, "mail": "rich@example.org"}
    if returns == "in slots":
        made = shop.decide(rich, slots=5)["slots"]
    else:
        made = [shop.decide(rich, unit="rich") for _ in range(5)]
    shop.reward_many(made, [9] * 5)
    pay, mail = (shop.get(f"curves?covariate={name}")["values"] for name in rich)
    assert len(pay) > 5 and max(pay) < 90_000 and sorted(mail) == ["m0", "m1", "m2"]

    shop.reward_many([shop.decide(rich, unit=k) for k in range(3)], [9] * 3)
    assert all(rich[name] in shop.get(f"curves?covariate={name}")["values"] for name in rich)


def test_a_robots_surplus_leaves_the_curves_to_the_people_before_it(experiment):
    clinic = experiment()
    clinic.observe(patients(600))
    robot = {"covariates": {"kidney": 1}, "arm": "a", "reward": 0, "unit": "robot"}
    clinic.batches("/feedback/batch", [robot] * 1_100)
    assert len(clinic.get("curves?covariate=kidney")["values"]) > 20
