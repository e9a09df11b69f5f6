"""One meaning for a value, however it is spelt and whatever holds it; and a saved bandit."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gmcp_bandit import Bandit
from gmcp_bandit.data.features import are_plain, by_name, encode, from_python
from gmcp_bandit.data.words import words
from gmcp_bandit.errors import InvalidInputError
from tests.support import NEVER_RANDOM


@pytest.mark.parametrize(
    ("kind", "spellings", "features"),
    [
        ("number", [61, 61.0, "61", " 61.0 ", "6.1e1", np.int8(61), "$61"], {"x": 61}),
        ("number", [None, "", "NA", "null"], {"x is missing": 1}),
        ("boolean", [True, 1, "yes", "Y", "TRUE", "1"], {"x": 1}),
        ("category", [12, 12.0, "12", " 12", "12.0"], {"x=12": 1}),
        ("category", ["012"], {"x=012": 1}),
        ("category", [["red", 7], '["red", 7]', "{red,7}", "['red', '7']"], {"x=red": 1, "x=7": 1}),
        ("words", ["Red, red shoes!", ["red", "Shoes"]], {"x=red": 1, "x=shoes": 1}),
        ("ignore", [1, "u", {"a": [1, "b"]}], {}),
    ],
)
def test_every_spelling_of_a_typed_value(kind, spellings, features):
    assert [encode({"x": value}, {"x": kind}) for value in spellings] == [features] * len(spellings)


@pytest.mark.parametrize(
    ("kind", "value"), [("number", "old"), ("boolean", 2), ("category", {"a": 1}), ("number", "1e999")]
)
def test_a_value_that_cannot_be_of_its_type(kind, value):
    with pytest.raises(InvalidInputError, match=r"covariates\['u.x'\]"):
        encode({"u": {"x": value}}, {"u.x": kind})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("आज क्रिकेट ख़बरें", ["आज", "क्रिकेट", "ख़बरें"]),
        ("Cafe\u0301 CAFÉ", ["café"]),
        ("مُحَمَّد جاء", [words("مُحَمَّد")[0], "جاء"]),
        ("红色鞋子 iPhone", ["红色", "色鞋", "鞋子", "iphone"]),
        ("தமிழ் மொழி", ["தமிழ்", "மொழி"]),
    ],
)
def test_words_in_any_script(text, expected):
    assert len(words(text)) == len(expected) and words(words(text)[0]) == words(text)[:1]
    assert encode({"t": text}, {"t": "words"}) == encode({"t": expected}, {"t": "words"})


def test_warnings_come_when_and_only_when_a_request_looks_mistaken():
    bandit = Bandit(["a"], covariate_types={"weight": "number"})

    def warned(**covariates):
        return [(warning.code, warning.covariate) for warning in bandit.decide(covariates).warnings]

    assert warned(age=61, zip="0150", smoker=True, weight=70) == []
    assert warned(age=None, zip="N1", weight="70", city="Oslo") == warned(age="unknown") == []
    for _ in range(2):
        assert warned(age="61", zip=150, smoker="yes") == [
            ("number_as_text", "age"),
            ("category_as_number", "zip"),
            ("boolean_as_text", "smoker"),
        ]
        assert warned(Age=61, WEIGHT=70) == [("misspelt_name", "Age"), ("misspelt_name", "WEIGHT")]


ROW = {"age": 61, "city": "Oslo", "height": None}


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (pd.Series(ROW | {"height": np.nan}), ROW),
        (pd.DataFrame([ROW | {"height": np.nan}]), ROW),
        (pd.DataFrame([ROW]).convert_dtypes().astype({"height": "Int64"}), ROW),
        ({"age": np.int32(61), "city": np.str_("Oslo"), "height": np.float32("nan")}, ROW),
        (pd.Series([1.0, 2.0]), [1, 2]),
        (np.array([[1.0, 2.0]]), [1, 2]),
        (sparse.csr_matrix([[0, 2.0, np.nan]]), {"1": 2, "2": None}),
        (sparse.coo_array(np.array([0, 2.0])), {"1": 2}),
    ],
    ids=range(8),
)
def test_covariates_as_python_holds_them(given, plain):
    assert by_name(encode(from_python(given))) == by_name(encode(plain))


@pytest.mark.parametrize(
    ("covariates", "cause"),
    [
        ({"x": np.float16("inf")}, "finite"),
        (np.array([np.inf], np.float16), "finite"),
        (pd.DataFrame([ROW, ROW]), "2 rows"),
    ],
    ids=range(3),
)
def test_what_python_holds_can_be_wrong_too(covariates, cause):
    with pytest.raises(InvalidInputError, match=cause):
        Bandit(["a"]).decide(covariates)


@pytest.mark.parametrize("arms", [[0, 1], range(2), np.arange(2)])
def test_numbers_as_arms_are_told_what_to_do(arms):
    with pytest.raises(InvalidInputError, match='use "0"'):
        Bandit(arms)


@pytest.mark.parametrize(
    "bad", [{"x": np.nan}, {"x": 1e19}, {"x": "\0"}, {"x": "y" * 1_000}, {"x": [1, "a"]}]
)
def test_the_short_cut_passes_nothing_that_would_be_refused(bad):
    assert are_plain([{"x": 1}, {"x": None}], {}) and are_plain([{"x": "a"}], {"x": "category"})
    assert not are_plain([bad, bad], {})


@pytest.mark.parametrize(
    "options", [{}, {"open_arms": True, "holdout": {"share": 0.2}}, {"tuning": NEVER_RANDOM | {"t0": 20}}]
)
@pytest.mark.parametrize("named", [True, False])
def test_a_loaded_bandit_goes_on_as_the_saved_one(options, named, tmp_path):
    def play(bandit, users):
        arms = []
        for x in users.tolist():
            offer = (
                ["a", {"name": f"s{int(x[1])}", "features": {"k": x[2]}}] if "open_arms" in options else None
            )
            decision = bandit.decide({"x": x[0], "c": str(x[1] > 0)} if named else x, arms=offer)
            bandit.feedback(decision, x[0] * (decision.arm == "a") + x[3])
            arms.append(decision.arm)
        return arms

    users, saved = np.random.default_rng(0).standard_normal((400, 4)), Bandit(["a", "b"], seed=0, **options)
    play(saved, users[:301])
    before = saved.model(), saved.lift()
    saved.save(tmp_path / "bandit")
    loaded = Bandit.load(str(tmp_path / "bandit"))
    assert (loaded.model(), loaded.lift()) == before
    assert play(loaded, users[301:]) == play(saved, users[301:])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda b: b[:-9], "damaged"),
        (lambda b: b.replace(b" 3\n", b" 9\n"), "newer"),
        (lambda b: b"\x80\x04.", "not written"),
    ],
)
def test_a_file_that_is_not_as_it_was_saved(damage, cause, tmp_path):
    Bandit(["a"]).save(path := tmp_path / "bandit")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InvalidInputError, match=cause):
        Bandit.load(path)
