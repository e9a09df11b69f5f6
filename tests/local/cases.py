"""Cases that every local client must pass, as JSON, made by the service's own policy.

Each has a snapshot, and requests that are played in order. A request has its uniform numbers, and either the
`choices` that the service makes with them, or none if it refuses. `may_ask` lets a client pass it on.
"""

import json
import math
import time
from datetime import UTC, datetime

import msgspec
import numpy as np

from app.service.requests import DecideRequest
from gmcp_bandit import Bandit, units
from gmcp_bandit.compiling.portable import Exporter
from gmcp_bandit.data.features import check_length, encode
from gmcp_bandit.errors import GmcpError
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.policy.policy import Request, decide

KEY, NAME = "0123456789abcdef" * 2, "ads"
TOMORROW = datetime.fromtimestamp(time.time() + 86_400, UTC).isoformat()
DESCRIBED = [{"name": name, "features": {"size": k}, "value": 1 + k / 4} for k, name in enumerate("abc")]
OFFER = ["a", *({"name": f"item {k}", "features": {"size": k % 3, "kind": "大小"[k % 2]}} for k in range(4))]
NEW_OFFER = [
    *OFFER[:3],
    {"name": "新", "features": {"kind": ["中", "微"], "size": None}, "value": 0},
    "__proto__",
]
TYPES = {
    "shop": "category",
    "age": "number",
    "query": "words",
    "member": "boolean",
    "a.b": "text",
    "id": "ignore",
}
HOLDOUT = {"holdout": {"share": 0.3, "arm": "b"}}
SHARES = [{"name": "a", "max_share": 0.1}, {"name": "b", "min_share": 0.5, "payload": ["inf"]}, "c"]
LIMIT = {"metric": "cost", "at_most": 0.4, "where": "age >= 30 and not shop=1"}
# Options; what the requests add, in turn; and a sign that the snapshot has what the case is about.
SETUPS = {
    "rules and types": ({"covariate_types": TYPES}, [{}], lambda s: len(s.index.conditions)),
    "arms' features, slots": (
        {"arms": DESCRIBED, "family": "logistic", "min_exploration": 0.05},
        [
            {"slots": 2},
            {"eligible_arms": ["c", "a", "c"]},
            {"arms": [{"name": "b", "features": [1, 2]}, "a"]},
        ],
        lambda s: s.terms.has_features,
    ),
    "open arms": (
        {"open_arms": True, **HOLDOUT},
        [{"arms": OFFER, "slots": 3}, {"arms": NEW_OFFER, "slots": 9}, {"arms": NEW_OFFER}],
        lambda s: s.exploration.open_places,
    ),
    "holdout": (
        {**HOLDOUT, "family": "logistic", "lower_is_better": True},
        [{"slots": 2, "baseline_arm": "c"}, {}, {"slots": 3, "baseline_arm": ["c", "a"]}],
        lambda s: s.holdout_share,
    ),
    "shadow mode": (
        {"holdout": {"share": 1}, "family": "poisson"},
        [{"slots": 2}, {"baseline_arm": "a"}],
        None,
    ),
    "a shipped arm": (
        {"arms": SHARES, "concluded": {"ship": "c"}, "min_exploration": 0.1},
        [{"slots": 2}, {"baseline_arm": "a"}, {"eligible_arms": ["a", "b"]}],
        lambda s: s.shipped,
    ),
    "stopped after its end": ({"concluded": {"ship": "c"}, "holdout": {"share": 1}}, [{}], None),
    "dates and pauses": (
        {"arms": [{"name": "a", "paused": True}, {"name": "b", "starts_at": TOMORROW}, "c", "d"], **HOLDOUT},
        [{"eligible_arms": ["a", "b", "c", "d"]}, {"baseline_arm": ["a", "d"]}, {"arms": ["d", "a", "c"]}],
        lambda s: s.roster.lapsed == {"b": "not_started"} and math.isfinite(s.until),
    ),
    "shares": (
        {"arms": SHARES, "min_exploration": 0.1, **HOLDOUT},
        [{}, {}, {"slots": 2}, {"eligible_arms": ["a", "b"]}],
        lambda s: s.roster.shares,
    ),
    "a goal and guardrails": (
        {"metrics": {"cost": {}}, "goal": {"reward": 1, "cost": -0.1}, "guardrails": [LIMIT]}
        | {"covariate_types": {"shop": "category"}},
        [{"slots": 2}, {}],
        lambda s: s.goal.charges[0].price and s.goal.charges[0].group,
    ),
    "a harm, with shares": (
        {"arms": [{"name": "a", "max_share": 0.9, "value": 0.2}, "b", "c"], "family": "logistic", **HOLDOUT}
        | {"metrics": {"cost": {"family": "logistic"}}, "guardrails": [{"metric": "cost", "at_most": 0.3}]},
        [{}],
        lambda s: s.goal.charges[0].price,
    ),
    "the paper's constants": (
        {"tuning": {"t0": 20, "h": 1, "lambda1": 0.1, "lambda2": 0.1}, "family": "poisson"},
        [{}],
        lambda s: s.is_comparable,
    ),
    "vectors": ({}, [{}], lambda s: "0" in s.index.lookup),
}
QUERIES = [
    "Straße ÉTÉ e\u0301te\u0301",
    "東京タワーの近く",
    "น้ำมันราคาถูก",
    "ΟΔΟΣ İstanbul",
    "ស្រឡាញ់ကျွန်ုပ် x_1 😀",
]
# Each is laid over a usual user. A client must read these for itself,
READ = [
    *({"age": value} for value in ("41", " 4.5e1\u3000", "+.5", "N/A", "—", True, 10**18, [44, None], -0.0)),
    *(
        {"shop": value}
        for value in (1.0, "1.00", "1,0", 1.5, True, "TRUE", " 店 ", "none", "", [1, None, "2"])
    ),
    *({"member": value} for value in ("Y", " no ", 1, 0.0, "1.0", None, "-")),
    *({"query": value} for value in (None, "?", 12, "[a]", QUERIES, "a" * 150, "\ufeffa\x1cb\x85")),
    *({"a": {"b": value}} for value in (" x ", "", 2.0, "NA", ["p", 3])),
    *({"id": value} for value in ("u1", {"deep": [1, None]})),
    {"tags": ["é", "é", "😀"], "empty": [], "none": {}, "__proto__": 1, "constructor": "x", "7": 1},
    {"member=x": 1, "nested": {"list": [1, None, True]}},
]
# and may pass these on. The service refuses some.
ASKED = [
    *({"age": value} for value in ("1,234.5", "41 %", "old", "1e999", 1e19, {"years": 3}, "[1, 2]", "٤١")),
    *({"shop": value} for value in ("[1, 2]", 1e-7, 2**60, {"a": 1}, [[1]], "a\0", "\ud800", "x" * 1_000)),
    *({"member": value} for value in (2, "maybe")),
    {"mixed": [1, "a"]},
    {"x=1": 2, "x": "1"},
    {"bad\0": []},
    {"deep": json.loads('{"a":' * 8 + "1" + "}" * 8)},
]
ASKED_FIELDS = [
    *({"covariates": value} for value in ("text", None, 3, [1, "a", 3], [1, None, 3])),
    *({"eligible_arms": value} for value in ([], ["nobody"], "a", [1])),
    *(
        {"arms": value}
        for value in ([], ["c", "c"], [""], [{"name": "c", "cost": 1}], [{"name": "c", "value": -1}])
    ),
    *({"arms": [value]} for value in (3, {"name": "c", "value": True}, {"name": "c", "features": "big"})),
    {"arms": ["c"], "eligible_arms": ["c"]},
    *({"slots": value} for value in (0, 101, "2", 1.5, True)),
    *({"baseline_arm": value} for value in ("nobody", 3, "", [None])),
    *({"unit": value} for value in ("", 1.5, True, 2**70, "u" * 1_001, ["u"])),
]


def user(rng, setup=""):
    if setup == "vectors":
        return [rng.uniform(20, 80), int(rng.integers(3)), 0]
    return {
        "age": None if rng.random() < 0.05 else rng.uniform(20, 80),
        "shop": int(rng.integers(3)),
        "query": QUERIES[rng.integers(len(QUERIES))],
        # Far from 0, for its spread.
        "visited": 1e6 + 1_000 * rng.random(),
    }


def trained(setup, steps):
    options, asked, _ = SETUPS[setup]
    bandit = Bandit(**{"arms": ["a", "b", "c"], **options}, seed=0, refit_growth=1)
    rng = np.random.default_rng(0)
    for _ in range(steps):
        covariates = user(rng, setup)
        age, is_east = (
            (covariates[0], False)
            if setup == "vectors"
            else (covariates["age"], covariates["query"] in QUERIES[1:3])
        )
        for decision in bandit.rank(covariates, **{"slots": 1, **asked[0]}):
            suits = (40 < (age or 0) < 60) == (decision.arm in ("a", "item 1"))
            costs = dict.fromkeys(
                options.get("metrics", ()), rng.random() < 0.1 + 0.8 * (decision.arm != "a")
            )
            bandit.feedback(decision, rng.random() < 0.02 + 0.8 * suits + 0.15 * is_east, metrics=costs)
    bandit.refit()
    return bandit


def snapshot_of(bandit, exporter=None):
    fields, parts = (exporter or Exporter()).export(bandit._current(), bandit._further)
    own = {"experiment": NAME, "unit_key": KEY, "vector_length": bandit._length}
    own |= {"remote": None, "remote_for_units": None, "parts": {d: json.loads(b) for d, b in parts.items()}}
    return json.loads(msgspec.json.encode(fields)) | own


def choices(bandit, pacer, body, uniforms):
    snapshot, asked = bandit._policy.snapshot, parse(DecideRequest, body)
    features = encode(asked.covariates, snapshot.covariate_types)
    check_length(features, bandit._length)
    position = asked.unit and units.position_of(units.digest_of(KEY, asked.unit), NAME)
    rest = asked.slots or 1, asked.baseline_arm, position, pacer.ticket()
    made = decide(
        snapshot, Request(features, asked.eligible_arms, asked.arms, *rest), iter(uniforms).__next__
    )
    fields = ("arm", "probability", "mode", "shadow_arm", "contrast", "foreseen")
    listed = [
        {name: value for name in fields if (value := getattr(c, name)) is not None} for c in made.choices
    ]
    return json.loads(msgspec.json.encode(listed))


def case(setup, steps):
    (_, asked, is_shown), bandit, rng = SETUPS[setup], trained(setup, steps), np.random.default_rng(1)
    snapshot, pacer = snapshot_of(bandit), Pacer(bandit._policy.roster, {})
    assert steps < 300 or not is_shown or is_shown(bandit._policy.snapshot), setup
    bodies = [
        ({"covariates": user(rng, setup), **asked[i % len(asked)]} | unit, setup == "vectors" and not steps)
        for i in range(60)
        for unit in ({}, {"unit": [i, f"用户-{i}", "é" * 70 * (i % 7) + str(i)][i % 3]})
    ]
    if setup != "vectors":
        bodies += [({"covariates": user(rng) | odd}, odd in ASKED) for odd in READ + ASKED]
    bodies += [({"covariates": user(rng, setup)} | odd, True) for odd in ASKED_FIELDS]
    requests = []
    for body, may_ask in bodies:
        uniforms = rng.random(20).tolist()
        try:
            # What a client may pass on must not move the prices of what follows.
            made = choices(
                bandit, Pacer(bandit._policy.roster, pacer.saved()) if may_ask else pacer, body, uniforms
            )
        except GmcpError:
            made = None
        if not (may_ask and made and pacer.names):
            requests.append({"body": body, "uniforms": uniforms, "choices": made, "may_ask": may_ask})
    return {"name": f"{setup}, after {steps}", "snapshot": snapshot, "requests": requests}


def every_case():
    return [case(setup, steps) for setup in SETUPS for steps in (0, 8, 300)]
