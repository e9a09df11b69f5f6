"""YAML as people write it."""

import io
import json

import pytest

from app.lab.reading import declarations
from gmcp_bandit.errors import InvalidInputError

FILE = """\
# Spring
1.10: &usual
  arms: [no, on, 1.10, null, 007, 2026-01-01, ~, {name: 1e3, paused: yes, value: 1e3, ends_at: 2027-01-01}]
  holdout: {share: .1, arm: no}
  burn_in: 1e3
  reward_window_seconds: 86_400
  retention_days:
  metrics: {404: {from: {event: true}}}
off:
  <<: *usual
  holdout: {arm: null}
  arms:
    - name: ünï
      payload: {country: no, zip: 01234, price: 1.50, new: true, day: 2027-01-01, text: "7", time: 1:30}
"""


def read(text, encoding="utf-8"):
    return {each.name: each for each in declarations.read(io.BytesIO(text.encode(encoding)))}


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_value_is_what_its_option_takes(encoding, end):
    found = read(FILE.replace("\n", end), encoding)
    arm = {"name": "1e3", "paused": True, "value": 1000.0, "ends_at": "2027-01-01"}
    assert json.dumps(found["1.10"].options) == json.dumps(
        {
            "arms": ["no", "on", "1.10", "null", "007", "2026-01-01", "~", arm],
            "holdout": {"share": 0.1, "arm": "no"},
            "burn_in": 1000,
            "reward_window_seconds": 86_400,
            "retention_days": None,
            "metrics": {"404": {"from": {"event": "true"}}},
        }
    )
    payload = {"country": "no", "zip": "01234", "price": 1.5, "new": True, "day": "2027-01-01"}
    assert found["off"].options == found["1.10"].options | {
        "holdout": {"arm": None},
        "arms": [{"name": "ünï", "payload": payload | {"text": "7", "time": "1:30"}}],
    }
    lines = [found["off"].line_of(f"{field}: is wrong") for field in ("arms.0.payload", "burn_in", "other")]
    assert lines == [14, 5, 9]


def test_json_and_several_documents_are_read():
    options = {"arms": ["😀", "1"], "min_exploration": 1e-05, "audit": False, "goal": None}
    found = read(f"---\n{json.dumps({'a': options})}\n---\nb: {{}}\n---\n")
    assert (found["a"].options, found["b"].options) == (options, {})


BOMB = "e:\n  k0: &k0 [x, x]\n" + "".join(f"  k{k + 1}: &k{k + 1} [*k{k}, *k{k}]\n" for k in range(40))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# nothing", "names no experiment"),
        ("- a\n- b", "line 1: should be a mapping"),
        ("arms: [a, b]", "line 1: 'arms' is taken for an experiment"),
        ("e:\n\tarms: [a]", "line 2: has a tab"),
        ("e:\n  arms: [a\n  burn_in: 1", "line 3: is not YAML.* from line 2"),
        ("e:\n  burn_in: 1\n  burn_in: 2", "line 3: 'burn_in' is on line 2 too"),
        ("e: {}\n---\ne: {}", "line 3: 'e' is there twice"),
        ("e:\n  arms: !!python/object/apply:os.getcwd []", "line 2: has the tag"),
        ("e:\n  arms: [\x07]", "line 2: has a control character"),
        ("e:\n  arms: &a [*a]", "line 2: .* nests over"),
        ("e: &a\n  <<: *a", "nests over"),
        pytest.param("e: " + "[" * 9_999, "nested too deep", id="deep"),
        pytest.param(BOMB, "over 1,000,000 values", id="aliases"),
        pytest.param("#" * (5 << 20), "over 4 MiB", id="large"),
    ],
)
def test_an_error_names_its_line(text, words):
    with pytest.raises(InvalidInputError, match=words):
        read(text)


def test_another_code_page_is_refused():
    with pytest.raises(InvalidInputError, match="line 2: is not UTF-8"):
        read("e:\n  arms: [café]", "cp1252")


@pytest.mark.parametrize("text", [BOMB, "e: &a [1, *a]"], ids=["aliases", "a cycle"])
def test_too_many_values_are_refused_before_any_is_made(text, monkeypatch):
    monkeypatch.delattr(declarations._Reader, "value")
    with pytest.raises(InvalidInputError, match="over 1,000,000 values"):
        read(text)
