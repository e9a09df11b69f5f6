"""Arms with features, candidates that come with the request, and slots."""

from collections import Counter

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.policy.scores import BONUS, score
from tests.support import NEVER_RANDOM

TOPICS = ("sport", "food", "music")


def story(name, topic):
    return {"name": str(name), "features": {"topic": topic}}


@pytest.fixture(scope="module")
def editor():
    """It has seen that fans like sport, and that half of the users see the second slot."""
    bandit, rng = Bandit([], "logistic", seed=0, open_arms=True), np.random.default_rng(100)
    for t in range(4_000):
        segment = ("fans", "others")[t % 2]
        stories = [story(k, TOPICS[k % 3]) for k in rng.choice(600, 4, replace=False).tolist()]
        for slot, decision in enumerate(bandit.rank({"segment": segment}, 2, arms=stories)):
            rate = 0.6 if (segment, int(decision.arm) % 3) == ("fans", 0) else 0.2
            bandit.feedback(decision, rng.random() < rate / (1 + slot))
    bandit.refit()
    return bandit


def test_what_is_known_of_its_features_holds_for_a_new_arm(editor):
    expected = editor.expected_rewards({"segment": "fans"}, arms=[story(topic, topic) for topic in TOPICS])
    assert expected == pytest.approx({"sport": 0.6, "food": 0.2, "music": 0.2}, abs=0.08)
    shared = editor.model()["shared"]
    assert shared["coefficients"]["position=2"] == pytest.approx(-1, abs=0.35)
    assert any("× arm.topic=sport" in name for name in shared["coefficients"])
    assert len(shared["arms"]) == 50


def test_each_slots_probability_is_its_frequency_given_the_slots_before():
    bandit, rng = (
        Bandit(list("abcd"), seed=0, min_exploration=0.4, holdout={"share": 0.3, "arm": "c"}),
        np.random.default_rng(100),
    )
    for t in range(200):
        bandit.observe({}, "abcd"[t % 4], rng.normal(t % 4))
    seen, stated = Counter(), {}
    for _ in range(20_000):
        ranking = bandit.rank({}, 2)
        seen[key := tuple(decision.arm for decision in ranking)] += 1
        stated[key] = ranking[0].probability * ranking[1].probability
    assert len(seen) == 12 and sum(stated.values()) == pytest.approx(1)
    assert {key: count / 20_000 for key, count in seen.items()} == pytest.approx(stated, abs=0.01)


def test_a_value_holds_for_its_request_and_few_candidates_fill_few_slots(editor):
    arms = [story("x", "sport"), story("y", "food") | {"value": 100}]
    assert [decision.arm for decision in editor.rank({"segment": "fans"}, 5, arms=arms)] == ["y", "x"]


@pytest.mark.parametrize(
    ("options", "asked", "words"),
    [
        ({}, {"arms": ["z"]}, "open_arms"),
        ({}, {"arms": ["a"], "eligible_arms": ["a"]}, "cannot go with"),
        ({"open_arms": True}, {"arms": ["z", "z"]}, "twice"),
        ({"open_arms": True}, {"arms": [7]}, "must be a name"),
        ({"open_arms": True}, {"arms": [{"name": "z", "features": {"x": np.inf}}]}, "arms.0.features"),
        ({"open_arms": True}, {"arms": list(map(str, range(2_001)))}, "2,000"),
        ({}, {"slots": 101}, "1 to 100"),
        ({"tuning": NEVER_RANDOM}, {"slots": 2}, "auto"),
        ({"tuning": NEVER_RANDOM}, {"arms": [story("a", "sport")]}, "auto"),
    ],
)
def test_refusals(options, asked, words):
    with pytest.raises(InvalidInputError, match=words):
        Bandit(["a", "b"], **options).rank({}, **{"slots": 1} | asked)


def test_a_topic_that_was_never_shown_is_doubted_as_far_as_the_others_differ(editor):
    def optimism(features):
        candidates = editor._policy.roster.candidates(None, [{"name": "new", "features": features}])
        return score(editor._policy.snapshot, {"segment=fans": 1.0}, candidates).table[BONUS, 0]

    assert optimism({"topic": "science"}) > 1.3 * optimism({"topic": "food"})
    assert (
        optimism({"colour": "red"})
        == optimism({"topic_": 5})
        == optimism({})
        < optimism({"topic": "science"})
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_first_topic_to_do_well_does_not_lock_a_better_one_out(seed):
    bandit, rng = Bandit([], "logistic", seed=seed, open_arms=True), np.random.default_rng(seed)
    for t in range(60):
        bandit.observe({}, f"old-{t}", t % 5 < 2, features={"topic": "food"})
    # Two unlucky showings of the best topic.
    for t, topic in enumerate(("sport", "sport", "music", "music")):
        bandit.observe({}, f"tried-{t}", 0, features={"topic": topic})
    played = []
    for t in range(600):
        decision = bandit.decide({}, arms=[story(k, TOPICS[k % 3]) for k in range(t // 5, t // 5 + 6)])
        played.append(TOPICS[int(decision.arm) % 3])
        bandit.feedback(decision, rng.random() < {"sport": 0.7, "food": 0.4, "music": 0.1}[played[-1]])
    assert played[-200:].count("sport") > 160
