from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmcp_bandit.data import sketch
from gmcp_bandit.data.features import encode
from gmcp_bandit.data.names import Names
from gmcp_bandit.data.samples import Sample, SampleSet
from gmcp_bandit.errors import InvalidInputError


def test_every_kind_of_value():
    covariates = {
        "age": 61,
        "smoker": True,
        "pregnant": False,
        "city": "Oslo",
        "words": ["red", "shoes", "red"],
        "embedding": [0.1, 0.7],
        "user": {"tier": "gold"},
        "height": None,
        "nothing": [],
    }
    assert encode(covariates) == {
        "age": 61,
        "smoker": 1,
        "pregnant": 0,
        "city=Oslo": 1,
        "words=red": 1,
        "words=shoes": 1,
        "embedding.0": 0.1,
        "embedding.1": 0.7,
        "user.tier=gold": 1,
        "height is missing": 1,
    }


def test_a_vector_is_copied():
    vector = np.array([1.0, 2.0])
    features = encode(vector)
    vector[0] = 9
    assert features.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ([1, float("nan")], "'1'.*finite"),
        ([1e155], "'0'.*finite"),
        ([10**400], "'0'.*finite"),
        ([1, "2"], "'1'.*must be a number"),
        (np.zeros((2, 2)), "one-dimensional"),
        ({"a": {"b": -1e155}}, "'a.b'.*finite"),
        ({"a": [1, "x"]}, "only text or only numbers"),
        ({"a.b": 1, "a": {"b": 2}}, "given twice"),
        ({"a": "x" * 1000}, "over 1,000 characters"),
        ({1: 2}, "names must be text"),
        ("text", "must be an object or an array"),
    ],
)
def test_bad_covariates_name_the_field_and_the_cause(covariates, words):
    with pytest.raises(InvalidInputError, match=words):
        encode(covariates)


def as_dicts(data):
    starts, positions, values = data.users.design.rows()
    rows = (zip(positions[a:b], values[a:b], strict=True) for a, b in pairwise(starts))
    return [{data.users.names.take([j])[0]: value for j, value in row} for row in rows]


def test_a_sample_set_keeps_the_newest_rows_and_forgets_their_elders_names():
    samples = SampleSet(50)
    for i in range(2000):
        samples.extend([Sample({"x": i + 1.0, f"id={i}": 1.0}, i, False)])
    data = samples.data()
    assert as_dicts(data) == [{"x": i + 1, f"id={i}": 1} for i in range(1950, 2000)]
    assert data.rewards.tolist() == list(range(1950, 2000))
    assert len(data.users.names) < 80


@given(st.lists(st.lists(st.text("ab\né😀", max_size=3) | st.just("\0arm \n"), max_size=60), max_size=5))
def test_names_are_numbered_as_a_dict_would(batches):
    names, known = Names(), {}
    for batch in batches:
        assert names.find(batch).tolist() == [known.get(name, -1) for name in batch]
        assert names.add(batch).tolist() == [known.setdefault(name, len(known)) for name in batch]
    assert names.since(0) == list(known)


def test_names_stay_apart_where_their_hashes_meet():
    many = [f"id={i}" for i in range(400_000)]
    names = Names(many[:300_000])
    assert np.array_equal(names.add(many), np.arange(400_000))


def test_vectors_and_names_mix():
    samples = SampleSet(10)
    for features in (np.array([1.0, 2.0]), {"1": 3.0, "x": 4.0}, np.array([5.0, 6.0])):
        samples.extend([Sample(features, 0, False)])
    assert as_dicts(samples.data()) == [{"0": 1, "1": 2}, {"1": 3, "x": 4}, {"0": 5, "1": 6}]
    assert samples.data().users.moments.spread(True) == pytest.approx(
        np.std([[1, 2, 0], [0, 3, 4], [5, 6, 0]], axis=0)
    )


@pytest.mark.parametrize(("count", "error"), [(0, 0), (900, 0), (200_000, 0.1)])
def test_sketches_count_distinct_names(count, error):
    names = [f"query={i}" for i in range(count)]
    parts = [sketch.extended(b"", names[: 2 * count // 3]), sketch.extended(b"", names[count // 3 :])]
    assert sketch.distinct(parts) == pytest.approx(count, rel=error)


@pytest.mark.parametrize(("overlap", "cut"), [(0, 1), (2_900, 41)])
def test_of_many_sketches_only_those_that_could_change_the_count_are_read_whole(overlap, cut):
    names = [[f"{arm * (i >= overlap)}:{i}" for i in range(3_000)] for arm in range(1, 41)]
    parts = [sketch.extended(b"", each) for each in (*names, [name for each in names[:20] for name in each])]
    heads = {arm: part[: sketch.HEAD_BYTES] for arm, part in enumerate(parts)}
    whole = [parts[arm] for arm in sketch.cut_too_soon(heads)]
    assert len(whole) == cut
    assert sketch.distinct([*heads.values(), *whole]) == sketch.distinct(parts)


@pytest.mark.parametrize(
    ("count", "gone", "works"), [(8, [1, 5], True), (12, [11], True), (14, [13], False), (14, [2], True)]
)
def test_a_sample_set_without_some_samples_is_one_that_never_had_them(count, gone, works):
    samples = [
        Sample({f"k{n % 3}": 1.0, f"own{n}": 2.0}, n, False, n, arm="ab"[n % 2]) for n in range(1, count + 1)
    ]
    had, never = SampleSet(10), SampleSet(10)
    had.extend(samples)
    never.extend([sample for sample in samples if sample.number not in gone])
    assert had.remove(gone) == works
    if works:
        ours, theirs = had.data(), never.data()
        assert (had.seen, ours.newest(10, 1_000)) == (never.seen, theirs.newest(10, 1_000))
        assert count > 12 or ours.users.names.since(0) == theirs.users.names.since(0)
