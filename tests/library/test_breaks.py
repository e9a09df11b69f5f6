"""A covariate that changes its form or stops coming, against those that only seem to."""

import numpy as np
import pytest

from gmcp_bandit.data import breaks
from gmcp_bandit.data.features import encode

USERS = {
    "number": lambda rng: {"age": int(rng.integers(0, 80))},
    "older": lambda rng: {"age": int(rng.integers(70, 99))},
    "text": lambda rng: {"age": f"{rng.integers(8)}0s"},
    "null": lambda rng: {"age": None},
    "none": lambda rng: {},
    "array": lambda rng: {"age": rng.random(3).tolist()},
    "either": lambda rng: USERS["number" if rng.random() < 0.7 else "text"](rng),
    "often": lambda rng: USERS["number" if rng.random() < 0.7 else "none"](rng),
    "seldom": lambda rng: USERS["number" if rng.random() < 0.15 else "none"](rng),
    "monday": lambda rng: {"monday": 1},
    "words": lambda rng: {f"word {k}": int(rng.integers(1, 4)) for k in rng.integers(0, 300, 10)},
}


def requests(kinds, seed):
    """Of 100 for each kind, oldest first. They come back newest first."""
    rng = np.random.default_rng(seed)
    return [[encode(USERS[kind](rng)) for _ in range(100)] for kind in reversed(kinds.split())]


@pytest.mark.parametrize(
    ("kinds", "was", "now"),
    [
        ("number either text", "number", "text"),
        ("text number", "text", "number"),
        ("often often text", "number", "text"),
        ("number null", "number", "absent"),
        ("text none none", "text", "absent"),
        ("array none", "number", "absent"),
    ],
)
def test_a_break_is_found(kinds, was, now):
    assert breaks.current(list(map(breaks.Block, requests(kinds, 0)))) == [("age", was, now)]


@pytest.mark.parametrize(
    "kinds",
    [
        "number older",
        "none number",
        "either either either",
        "often seldom",
        "seldom none",
        "monday none",
        "words words none",
        "none number none",
        "number text number",
    ],
)
def test_drift_and_what_comes_and_goes_are_none(kinds):
    assert not any(breaks.current(list(map(breaks.Block, requests(kinds, seed)))) for seed in range(10))


@pytest.mark.parametrize(
    ("kinds", "broken"), [("number text text number", {"age"}), ("none often older", set())]
)
def test_a_log_keeps_a_break_that_was_mended(kinds, broken):
    watch = breaks.Watch()
    for block in requests(kinds, 0):
        for features in block:
            watch.note(features)
    assert watch.broken() == broken
