"""Curves, thresholds and rules."""

import json
import re

import numpy as np
import pytest

from app.lab.simulation import curved, live
from app.lab.simulation.players import Gmcp
from app.lab.simulation.trials import play
from gmcp_bandit import Bandit
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.explaining.choices import explain
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.policy.policy import Request
from tests.support import NEVER_RANDOM, from_model

DRAWS = {
    "linear": lambda rng, mean: rng.normal(mean),
    "logistic": lambda rng, mean: rng.random() < mean,
    "poisson": lambda rng, mean: rng.poisson(mean),
}


def user(rng):
    return {
        "kidney": round(rng.normal(75, 22)),
        "age": int(rng.integers(25, 90)),
        "smoker": bool(rng.random() < 0.4),
        "spent": float(rng.lognormal(3, 2)),
        "hour": int(rng.integers(24)),
        "segment": f"s{rng.integers(4)}",
        "device": ("phone", "desktop")[rng.integers(2)],
    }


def trial(effect, family="linear", count=3_000, seed=0, make=user, **options):
    """`effect` gives η for a user on the arm "a", which has none on "b"."""
    bandit, rng = Bandit(["a", "b"], family, seed=0, **options), np.random.default_rng(seed)
    for t in range(count):
        x, arm = make(rng), "ab"[t % 2]
        mean = FAMILIES[family].mean(np.array([effect(x) * (arm == "a")], float))[0]
        bandit.observe(x, arm, DRAWS[family](rng, mean), randomised=True)
    bandit.refit()
    return bandit


def error(bandit, effect, family="linear", make=user):
    """The share of the variance in the arm's mean that the model misses."""
    rng = np.random.default_rng(99)
    users = [make(rng) for _ in range(500)]
    truth = FAMILIES[family].mean(np.array([effect(x) for x in users], float))
    return np.mean((truth - [bandit.expected_rewards(x)["a"] for x in users]) ** 2) / truth.var()


SHAPES = {
    "threshold": lambda x: -2 * (x["kidney"] < 58),
    "band": lambda x: 2 * (45 < x["age"] < 65) - 1,
    "skewed": lambda x: np.log(x["spent"]).clip(-1, 7) / 2 - 1.5,
    "cyclic": lambda x: 1.5 * np.cos(x["hour"] * np.pi / 12),
    "two categories": lambda x: 2 * ((x["segment"] in ("s0", "s3")) == (x["device"] == "phone")) - 1,
    "category and number": lambda x: 2 * (x["smoker"] and x["age"] > 55) - 1,
    "two numbers": lambda x: 2 * ((x["age"] > 57) == (x["kidney"] > 75)) - 1,
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_it_finds_each_shape_in_each_family(shape, family):
    bandit = trial(SHAPES[shape], family, 6_000 if family == "logistic" else 3_000)
    assert error(bandit, SHAPES[shape], family) < 0.1
    assert 0 < len(bandit.model()["terms"]) <= 15


def test_a_threshold_is_named_in_the_callers_units_and_can_be_forbidden():
    effect = lambda x: -6 * (x["kidney"] < 58)  # noqa: E731
    model = trial(effect).model()
    assert next(iter(model["arms"]["a"]["whole"]["coefficients"].items())) == (
        "kidney < 58",
        pytest.approx(-6, abs=0.3),
    )
    factor = {"feature": "kidney", "of": "user", "operator": "<", "threshold": 58, "fully_at": None}
    assert model["terms"] == {"kidney < 58": {"factors": [factor]}}
    assert trial(effect, terms="linear").model()["terms"] == {}


@pytest.mark.parametrize("size", [0, 2])
def test_a_band_in_one_of_hundreds_of_numbers_is_found_and_none_is_made_up(size):
    bandit = trial(lambda x: size * (abs(x[123]) < 0.7), count=1_500, make=lambda rng: rng.normal(size=400))
    features = {factor["feature"] for term in bandit.model()["terms"].values() for factor in term["factors"]}
    assert features == ({"123"} if size else set())


@pytest.mark.parametrize(("stretch", "gain", "offset"), [(1e-12, 1e-40, 0), (1e15, 1e15, 0), (1, 1, 1e9)])
def test_a_threshold_is_found_in_any_units(stretch, gain, offset):
    bandit, rng = Bandit(["a"]), np.random.default_rng(0)
    for x in rng.integers(30, 100, 400).tolist():
        bandit.observe({"x": x * stretch}, "a", offset + gain * rng.normal(-6 * (x < 58)))
    bandit.refit()
    [[factor]] = (term["factors"] for term in bandit.model()["terms"].values())
    assert factor["threshold"] / stretch == pytest.approx(57.5, abs=0.51)


def test_null_is_below_no_threshold_and_wild_values_move_none():
    def messy(rng):
        kidney = rng.choice([None, 1e6, round(rng.normal(75, 22))], p=[0.3, 0.005, 0.695])
        return user(rng) | {"kidney": kidney}

    def effect(x):
        return -3 * (x["kidney"] is not None and x["kidney"] < 58)

    assert error(trial(effect, make=messy), effect, make=messy) < 0.05


def test_a_curve_that_all_arms_share_makes_no_difference_between_them():
    bandit, rng = Bandit(["young", "old"]), np.random.default_rng(0)
    for _ in range(4_000):
        x = user(rng)
        arm = "old" if rng.random() < (0.9 if x["age"] > 57 else 0.1) else "young"
        bandit.observe(x, arm, rng.normal(-((x["age"] - 57) ** 2) / 200))
    bandit.refit()
    along = bandit.curves("age")["arms"]
    assert np.ptp(along["old"]) > 4 and np.abs(np.subtract(along["old"], along["young"])).max() < 0.4
    assert any(
        "age" in name for name in bandit.model()["shared"]["coefficients"].keys() & bandit.model()["terms"]
    )


def test_a_threshold_that_moves_is_found_anew():
    bandit, rng = Bandit(["a", "b"]), np.random.default_rng(0)
    for t in range(4_000):
        x, arm = user(rng), "ab"[t % 2]
        harmed = x["kidney"] < 58 if t < 3_000 else x["age"] > 70
        bandit.observe(x, arm, rng.normal(-4 * (arm == "a" and harmed)), time=t)
    bandit.refit()
    assert list(bandit.model()["terms"]) == ["age > 70"]


def test_a_bent_line_is_a_slope_and_gradual_terms():
    bandit = trial(lambda x: 0.1 * min(x["age"], 45) - 0.2 * max(x["age"] - 45, 0), count=6_000)
    coefficients = bandit.model()["arms"]["a"]["whole"]["coefficients"]
    assert "age" in coefficients and any("fully" in name for name in coefficients)


def test_it_finds_bends_in_the_arms_features_also_together_with_the_user():
    bandit, rng = Bandit([], open_arms=True), np.random.default_rng(0)

    def mean(age, price, topic):
        return 2 * (20 < price < 50) + 2 * (age < 40 and topic == "games") - 2 * (age > 70 and price > 70)

    def drawn():
        return int(rng.integers(20, 90)), int(rng.integers(100)), str(rng.choice(["games", "news", "sport"]))

    for t in range(4_000):
        age, price, topic = drawn()
        bandit.observe(
            {"age": age},
            f"item-{t}",
            rng.normal(mean(age, price, topic)),
            features={"price": price, "topic": topic},
        )
    bandit.refit()
    model, errors = bandit.model(), []
    for age, price, topic in (drawn() for _ in range(300)):
        offer = [{"name": "new", "features": {"price": price, "topic": topic}}]
        expected = bandit.expected_rewards({"age": age}, arms=offer)["new"]
        shown = {"price": price, f"topic={topic}": 1}
        assert from_model(model, model["shared"], {"age": age}, shown) == pytest.approx(expected)
        request = Request({"age": float(age)}, arms=offer)
        explained = explain(bandit._policy, request).arms["new"]
        assert explained.intercept + sum(explained.features.values()) == pytest.approx(expected)
        errors.append(expected - mean(age, price, topic))
    assert np.mean(np.square(errors)) < 0.1
    assert "arm.price > 20 and arm.price < 50" in model["terms"]
    assert any(re.fullmatch(r"age < \d+.* × arm.topic=games", name) for name in model["terms"])


@pytest.fixture(scope="module")
def ward():
    stream = curved.ward(np.random.default_rng(5), 2_000)
    player = Gmcp(stream, np.random.default_rng(0))
    return stream, player._bandit, play(stream, player).regret


def test_on_the_ward_it_soon_harms_few(ward):
    stream, _, regret = ward
    assert regret[1_000:].mean() < 0.1 * (stream.means.max(1) - stream.means.mean(1)).mean()


def test_the_model_alone_gives_the_expected_rewards_and_so_does_a_saved_bandit(ward, tmp_path):
    stream, bandit, _ = ward
    model = json.loads(json.dumps(bandit.model()))
    bandit.save(tmp_path / "ward")
    loaded = Bandit.load(tmp_path / "ward")
    for x in [*stream.covariates[:30], {}, {"kidney": None, "weight": None, "smoker": None}]:
        features = {f"{k} is missing" if v is None else k: 1 if v is None else v for k, v in x.items()}
        written = {arm: from_model(model, fits["whole"], features) for arm, fits in model["arms"].items()}
        assert bandit.expected_rewards(x) == pytest.approx(written) == loaded.expected_rewards(x)


def test_curves_are_the_mean_prediction_over_recent_users(ward):
    stream, bandit, _ = ward
    assert set(bandit.curves()["covariates"][:4]) == {"kidney", "age", "weight", "smoker"}
    for covariate in ("kidney", "age", "smoker"):
        curves = bandit.curves(covariate)
        for k in (0, len(curves["values"]) // 2):
            each = [
                bandit.expected_rewards(x | {covariate: curves["values"][k]})
                for x in stream.covariates[-1_000:]
            ]
            for arm, along in curves["arms"].items():
                assert along[k] == pytest.approx(np.mean([rewards[arm] for rewards in each]))
        assert sum(curves["shares"]) == pytest.approx(1)
    along = bandit.curves("kidney")
    weak, sound = np.interp([45, 70], along["values"], along["arms"]["treatment-a"])
    assert sound - weak > 6
    with pytest.raises(InvalidInputError, match="no recent sample has 'kidny'"):
        bandit.curves("kidny")


@pytest.mark.parametrize("options", [{}, {"tuning": NEVER_RANDOM}])
def test_curves_of_a_category_and_of_nothing(options):
    assert Bandit(["a"], **options).curves()["values"] == []
    curves = trial(lambda x: 2 * (x["segment"] == "s1"), count=1_000, **options).curves("segment")
    expected = {"s0": 0, "s1": 2, "s2": 0, "s3": 0}
    assert dict(zip(curves["values"], curves["arms"]["a"], strict=True)) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("count", [1, 3, 13])
def test_curves_of_few_users_with_nulls_and_vectors(count):
    named, vectors = Bandit(["a"]), Bandit(["a"])
    for t in range(count):
        named.observe({"x": t + 0.123, "gone": None, "city": f"c{t}"}, "a", t)
        vectors.observe([t + 0.123], "a", t)
    for curves in (*map(named.curves, ("x", "gone", "city")), vectors.curves("0")):
        assert len(curves["values"]) == len(curves["arms"]["a"]) == len(curves["shares"])
        assert all(value % 1 != pytest.approx(0.123) for value in curves["values"])


def test_curves_of_open_arms_hold_their_features():
    bandit, rng = Bandit([], open_arms=True), np.random.default_rng(0)
    for t, age in enumerate(rng.integers(20, 80, 1_200).tolist()):
        topic = ("games", "news")[t % 2]
        reward = rng.normal(3 * (topic == "games" and age < 40))
        bandit.observe({"age": age}, f"item-{t % 20}", reward, features={"topic": topic})
    bandit.refit()
    arms = bandit.curves("age")["arms"]
    assert [arms[arm][end] for arm in ("item-0", "item-1") for end in (0, -1)] == pytest.approx(
        [3, 0, 0, 0], abs=0.7
    )


def test_neither_a_model_nor_a_curve_holds_one_persons_value():
    bandit = trial(SHAPES["skewed"], count=600)
    thresholds = [f["threshold"] for term in bandit.model()["terms"].values() for f in term["factors"]]
    assert thresholds
    assert all(float(f"{value:.4g}") == value for value in thresholds + bandit.curves("spent")["values"])


def test_an_explanation_has_one_line_for_a_covariate():
    bandit = trial(SHAPES["cyclic"])
    assert sum("hour" in name for name in bandit.model()["arms"]["a"]["whole"]["coefficients"]) > 1
    for hour in range(0, 24, 3):
        explained = explain(bandit._policy, Request({"hour": float(hour)})).arms["a"]
        assert sum("hour" in name for name in explained.features) <= 1
        assert explained.intercept + sum(explained.features.values()) == pytest.approx(explained.whole)


def test_a_covariate_that_is_spelt_like_a_rule_stays_apart_from_it():
    def make(rng):
        return user(rng) | {"kidney < 58": float(rng.normal())}

    model = trial(lambda x: x["kidney < 58"] - 6 * (x["kidney"] < 58), make=make).model()
    coefficients = model["arms"]["a"]["whole"]["coefficients"]
    assert (coefficients["kidney < 58"], coefficients["(kidney < 58)"]) == pytest.approx((1, -6), abs=0.3)
    assert list(model["terms"]) == ["(kidney < 58)"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("slope", [0, 0.04])
def test_noise_and_straight_lines_get_next_to_no_rules(family, slope):
    level = {"linear": 0, "logistic": -3, "poisson": 0}[family]
    runs = [
        trial(lambda x: level + slope * (x["age"] - 57), family, 300 * 2 ** (seed % 4), seed)
        for seed in range(12)
    ]
    assert sum(bool(bandit.model()["terms"]) for bandit in runs) <= 1


def test_rare_purchases_get_no_rules_from_a_few_large_baskets():
    for seed in range(4):
        stream, bandit = live.revenue(np.random.default_rng(seed), 2_000), Bandit(["0", "1"])
        for t, x in enumerate(stream.covariates):
            bandit.observe(x, str(t % 2), stream.rewards[t, t % 2])
        assert not bandit.model()["terms"]


def test_hopeless_arms_are_left_alone_however_many_rules_the_others_have():
    rng, bandit, wasted = np.random.default_rng(0), Bandit(list("abcdef"), "logistic", seed=0), 0
    for t, (x, y) in enumerate(rng.uniform(-1, 1, (3_000, 2)).tolist()):
        decision = bandit.decide({"x": x, "y": y})
        bandit.feedback(decision, decision.arm == "ab"[x * x + y * y < 0.6])
        wasted += t >= 500 and decision.arm not in "ab"
    assert len(bandit.model()["terms"]) >= 4 and wasted <= 20
    assert all(re.fullmatch(r"[-xy<>\d. andfulyt()]+", name) for name in bandit.model()["terms"])


def test_an_arm_is_tried_where_it_has_hardly_been():
    bandit, rng = Bandit(["a", "b"], seed=0), np.random.default_rng(0)
    for age in rng.integers(20, 90, 2_000).tolist():
        inside = 50 < age < 60
        bandit.observe({"age": age}, "a", rng.normal(1 - inside))
        if not inside:
            bandit.observe({"age": age}, "b", rng.normal(-0.2))
    bandit.refit()
    assert bandit.probabilities({"age": 55})["b"] > 0.9 > 0.1 > bandit.probabilities({"age": 40})["b"]


def test_no_threshold_is_the_value_of_one_unit_even_after_saving(tmp_path):
    rng, bandit = np.random.default_rng(0), Bandit(["a"], seed=0)
    pays = rng.normal(50_000, 9_000, 60).round(2).tolist()
    for unit in list(range(60)) * 8:
        bandit.observe({"pay": pays[unit]}, "a", rng.normal(5 * (pays[unit] > 55_000)), unit=unit)
    bandit.save(tmp_path / "saved")
    (bandit := Bandit.load(tmp_path / "saved")).refit()
    thresholds = [f["threshold"] for term in bandit.model()["terms"].values() for f in term["factors"]]
    assert thresholds and not {*thresholds, *bandit.curves("pay")["values"]} & set(pays)
