"""Segment's and RudderStack's own libraries, and their write keys."""

import importlib
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from tests.conftest import ROOT
from tests.harness.processes import Server
from tests.service.tracking import ORDERS, REFUNDS, earned, logged, order
from tests.support import Experiment

[IN_PYTHON] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/events.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Server(
        "--data-dir", tmp_path_factory.mktemp("keyed"), "--api-keys", "admin:boss,serve:a:b"
    ) as server:
        server.http.headers["Authorization"] = "Bearer boss"
        yield server


@pytest.fixture
def shop(keyed):
    with Experiment(keyed, **ORDERS, metrics={"refund": REFUNDS}) as shop:
        yield shop


@pytest.fixture(params=["segment", "rudderstack"])
def library(request, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    return request.param


@pytest.fixture
def connect(library, keyed, stack):
    """Gives a client, and the list of its errors."""

    def connect(key, **options):
        errors, client = [], importlib.import_module(f"{library}.analytics").Client
        analytics = client(key, host=keyed.url, on_error=lambda error, _: errors.append(error), **options)
        stack.callback(analytics.shutdown)
        return analytics, errors

    return connect


def key_for(shop, role, **fields):
    return shop.server.call("POST", "/keys", {"name": f"{role}-{shop.name}", "role": role, **fields})["key"]


def test_the_manuals_program(library, embedded):
    program = IN_PYTHON.replace("from segment", f"from {library}", 1)
    assert program.count("http://127.0.0.1:8000") == 1
    with Experiment(embedded, **ORDERS) as shop:
        decision = shop.decide(unit="cookie-17")
        exec(program.replace("http://127.0.0.1:8000", embedded.url) + "analytics.shutdown()", {})
        assert earned(shop, decision) == [12.5]


@pytest.mark.parametrize("gzip", [False, True])
def test_every_kind_of_call(connect, shop, gzip):
    decision, (analytics, errors) = shop.decide(unit="cookie"), connect("a:b", gzip=gzip)
    analytics.page("ann", name="Home")
    analytics.screen("ann", name="Home")
    analytics.group("ann", "family")
    analytics.track(17, "Order Refunded", {"total": 2, "order_id": 1})
    analytics.alias("cookie", 17)
    for _ in range(2):
        analytics.track(17, "Order Completed", {"total": Decimal("12.50"), "order_id": 1}, message_id="é/1")
    analytics.track(None, "Order Completed", {"total": 1}, anonymous_id="cookie")
    analytics.track(17, "Order Completed", {"total": float("nan")})
    analytics.track(17, "Order Completed", {"total": 100}, timestamp=datetime.now(UTC) - timedelta(hours=1))
    analytics.flush()
    found = logged(shop, decision)
    assert (errors, found["reward"], found["metrics"]) == ([], 13.5, {"refund": 2})


def test_a_key_reaches_only_its_experiments(connect, shop, keyed):
    with Experiment(keyed, **ORDERS) as other:
        decisions = [each.decide(unit="cookie") for each in (shop, other)]
        analytics, _ = connect(key_for(shop, "serve", experiments=[shop.name]))
        analytics.identify("ann", anonymous_id="cookie")
        analytics.track("ann", "Order Completed", {"total": 3})
        analytics.flush()
        assert earned(shop, *decisions) == [3, None]
        assert other.get("stats")["events"].items() >= {"names": {}, "merged": 0}.items()


@pytest.mark.parametrize(("role", "code"), [(None, "unauthorized"), ("decide", "forbidden")])
def test_a_wrong_key_is_reported_and_not_retried(connect, shop, role, code):
    analytics, errors = connect(key_for(shop, role) if role else "wrong")
    analytics.track("ann", "Order Completed", {"total": 3})
    analytics.flush()
    assert [error.code for error in errors] == [code]


@pytest.mark.parametrize(
    ("key", "status"), [("a:b", 200), ("wrong", 401), ("\u00e9", 401), (None, 401), (5, 401)]
)
def test_a_key_in_the_body(shop, key, status):
    decision = shop.decide(unit=1)
    request = shop.server.http.build_request("POST", "/v1/batch", json={"batch": [order(1)], "writeKey": key})
    del request.headers["Authorization"]
    assert shop.server.http.send(request).status_code == status
    assert earned(shop, decision) == [1 if status == 200 else None]
