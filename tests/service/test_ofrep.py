"""The OpenFeature Remote Evaluation Protocol, with its Python provider. tests/stacks has the others."""

import json
import re

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext

from tests.conftest import ROOT
from tests.support import Experiment

FLAGS = "/ofrep/v1/evaluate/flags"


@pytest.fixture
def flags(server):
    api.set_provider(provider := OFREPProvider(server.url))
    yield api.get_client()
    api.clear_providers()
    provider.session.close()


def test_the_python_provider_gets_names_payloads_and_errors(experiment, flags):
    plain, rich = experiment(["a"], sticky_seconds=60), experiment([{"name": "red", "payload": {"size": 2}}])
    user = EvaluationContext("17", {"age": 31})
    found = flags.get_string_details(plain.name, "default", user)
    assert (found.value, found.variant, found.reason, found.flag_metadata["probability"]) == (
        "a",
        "a",
        "SPLIT",
        1,
    )
    [logged] = plain.get("units/17")["decisions"]
    assert (logged["decision_id"], logged["covariates"]) == (found.flag_metadata["decision_id"], {"age": 31})
    assert flags.get_object_value(rich.name, {}) == {"size": 2}
    wrong = [
        ("none", user),
        (plain.name, None),
        (rich.name, EvaluationContext("17", {"age": 1e99})),
        (rich.name, user),
    ]
    assert [
        flags.get_string_details(name, "default", context).error_code.value for name, context in wrong
    ] == [
        "FLAG_NOT_FOUND",
        "TARGETING_KEY_MISSING",
        "INVALID_CONTEXT",
        "TYPE_MISMATCH",
    ]


def test_the_python_provider_reads_booleans_numbers_and_arrays(experiment, flags):
    switch = experiment(["true", "false"])
    read = [flags.get_boolean_details(switch.name, False) for _ in range(12)]
    assert {(each.value, each.variant) for each in read} == {(True, "true"), (False, "false")}
    switch.change(arms=["true", {"name": "maybe", "paused": True}])
    assert flags.get_string_value(switch.name, "") == "true"
    for payload, get in (
        ("true", flags.get_string_value),
        (2, flags.get_integer_value),
        ([2], flags.get_object_value),
    ):
        switch.change(arms=[{"name": "true", "payload": payload}])
        assert get(switch.name, type(payload)()) == payload


def test_polling_makes_no_new_decision_and_its_etag_follows_the_answer(experiment):
    sticky = experiment(sticky_seconds=60, reward_links={"click": 1})
    plain, empty = experiment(), experiment([], open_arms=True, sticky_seconds=60)
    http, body = sticky.server.http, {"context": {"targetingKey": "v"}}
    first = http.post(FLAGS, json=body)
    found = {flag["key"]: flag for flag in first.json()["flags"]}
    assert plain.name not in found and found[empty.name]["errorCode"] == "GENERAL"
    for tag in (first.headers["ETag"], f'"other", W/{first.headers["ETag"]}'):
        assert http.post(FLAGS, json=body, headers={"If-None-Match": tag}).status_code == 304
    assert sticky.get("stats")["decisions"] == 1
    assert http.post(found[sticky.name]["metadata"]["link.click"]).json() == {"status": "recorded"}
    http.patch(f"{sticky.path}/arms/{found[sticky.name]['variant']}", json={"paused": True})
    assert http.post(FLAGS, json=body, headers={"If-None-Match": first.headers["ETag"]}).status_code == 200


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("{", "PARSE_ERROR"),
        ("[]", "INVALID_CONTEXT"),
        ('{"context": 3}', "INVALID_CONTEXT"),
        ("{}", "TARGETING_KEY_MISSING"),
        ('{"context": {"targetingKey": 1.5}}', "INVALID_CONTEXT"),
    ],
)
def test_bad_requests_get_the_protocols_errors(embedded, content, code):
    with Experiment(embedded, sticky_seconds=60) as shop:
        for path, key in ((FLAGS, None), (f"{FLAGS}/{shop.name}", shop.name)):
            response = embedded.http.post(path, content=content, headers={"Content-Type": "application/json"})
            assert (response.status_code, response.json()["errorCode"], response.json().get("key")) == (
                400,
                code,
                key,
            )


@pytest.mark.parametrize("how_to", ["openfeature", "web-page"])
def test_in_the_how_tos_a_standing_decisions_link_has_ten_minutes_left(how_to):
    text = (ROOT / f"docs/how-to/{how_to}.md").read_text()
    options = json.loads(re.search(r"api PUT \S+ '(.*?)'", text, re.DOTALL)[1])
    assert options["reward_window_seconds"] >= options["sticky_seconds"] + 600


def test_the_how_tos_python(embedded):
    [program] = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/how-to/openfeature.md").read_text(), re.DOTALL
    )
    with Experiment(embedded, name="checkout", sticky_seconds=60) as checkout:
        exec(program.replace("http://127.0.0.1:8000", embedded.url), names := {})
        api.clear_providers()
        names["provider"].session.close()
        assert checkout.get("stats")["samples"] == 1
