"""Events of the tracking API become feedback."""

import gzip
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.store.tracking import keys
from tests.service.tracking import (
    DAY,
    ORDERS,
    REFUNDS,
    earned,
    iso,
    logged,
    order,
    refund,
    send,
    track,
    warned,
)
from tests.support import query, stored_anywhere

JSON = {"Content-Type": "application/json"}


def counts(shop, metric="reward"):
    return shop.get("stats")["events"]["metrics"][metric]


def test_an_event_goes_to_every_metric_that_names_it(experiment):
    bought = {"family": "logistic", "from": {"event": "Order Completed"}}
    shop, other, deaf = experiment(**ORDERS, metrics={"bought": bought}), experiment(**ORDERS), experiment()
    decisions = [each.decide(unit="ann") for each in (shop, other, deaf)]
    assert send(shop, order("ann", 12.5, messageId="m-1"), order("ann", 2)) == {"matched": 5, "second": 1}
    assert earned(shop, *decisions) == [14.5, 14.5, None]
    assert logged(shop, decisions[0])["metrics"]["bought"] == 1
    assert logged(shop, decisions[0])["rewards"][0]["reward_id"] == "m-1"
    assert counts(shop, "bought").items() >= {"matched": 1, "unmatched": {"second": 1}}.items()
    assert deaf.get("stats")["events"] is None


@pytest.mark.parametrize("id", ["m-1", 17, "x" * 5_000, "a\0b", None], ids=lambda id: repr(id)[:9])
def test_a_retry_counts_nothing_twice_though_its_time_has_moved(experiment, id):
    shop = experiment(**ORDERS)
    first, now = shop.decide(unit=1), time.time()
    batch = [order(user, 5, messageId=id, timestamp=iso(now)) for user in (1, 2)]
    assert send(shop, *batch, sentAt=iso(now)) == {"matched": 1, "no_decision": 1}
    later = [shop.decide(unit=user) for user in (1, 2)]
    assert send(shop, *batch, *batch, sentAt=iso(now)) == {"duplicate": 4}
    assert earned(shop, first, *later) == [5, None, None]
    assert counts(shop).items() >= {"matched": 1, "duplicates": 4, "unmatched": {"no_decision": 1}}.items()


@pytest.mark.parametrize("skew", [-400 * DAY, 0, 3_600])
@pytest.mark.parametrize("field", ["timestamp", "originalTimestamp"])
def test_the_senders_clock_is_cancelled(experiment, skew, field):
    shop = experiment(**ORDERS)
    sent_at, decision = time.time() + skew, shop.decide(unit=1)
    before, after = (order(1, total, **{field: iso(sent_at - ago)}) for total, ago in ((5, 600), (7, 0)))
    assert send(shop, before, after, sentAt=iso(sent_at)) == {"no_decision": 1, "matched": 1}
    assert earned(shop, decision) == [7]


def test_values_as_shops_send_them(experiment):
    nested = {"from": {"event": "Order Completed", "property": "cart.items"}}
    in_context = {"from": {"event": "Order Completed", "property": "context.app.build"}}
    shop = experiment(**ORDERS, metrics={"items": nested, "build": in_context})
    first, second = shop.decide(unit="17"), shop.decide(unit="cookie")
    send(
        shop,
        track("Order Completed", 17, {"total": " 12.50", "cart": {"items": 3}}, anonymousId="cookie"),
        track("Order Completed", None, {"total": True, "cart.items": "4"}, anonymousId="cookie")
        | {"context": {"app": {"build": 9}}},
        context={"app": {"build": 8}},
    )
    found = [logged(shop, decision) for decision in (first, second)]
    values = [(each["reward"], each["metrics"]["items"], each["metrics"]["build"]) for each in found]
    assert values == [(12.5, 3, 8), (1, 4, 9)]


def test_a_bad_event_spoils_no_other_and_is_counted_with_its_reason(experiment):
    shop = experiment(**ORDERS)
    decision = shop.decide(unit=1)
    bad = {
        "bad_value": [order(1, v) for v in ("12,50", "$3", "nan", float("nan"), 1e300, 10**400, [1], {})],
        "no_value": [
            order(1, None),
            order(1, ""),
            track("Order Completed", 1),
            track("Order Completed", 1, 3),
        ],
        "no_unit": [order(user) for user in (None, "", "undefined", "a\0", "\ud800", 1.5, [1], "x" * 1_001)],
        "invalid": [order(1, timestamp="today"), order(1, timestamp=5), order(1, note="x" * (1 << 20))],
    }
    shapeless = [None, 3, [], {}, {"type": "track", "event": 5}, {"type": ["track"]}]
    batch = [*(message for own in bad.values() for message in own), *shapeless, order(1, 4)]
    answer = shop.server.http.post("/v1/batch", content=json.dumps({"batch": batch}), headers=JSON)
    reasons = {reason: len(own) for reason, own in bad.items()}
    assert answer.json()["outcomes"] == reasons | {"invalid": 9, "matched": 1}
    assert earned(shop, decision) == [4]
    assert counts(shop)["unmatched"] == reasons
    assert "events_unreadable" in warned(shop)


def test_a_misspelt_event_shows_at_once_and_nothing_else_of_it_is_stored(experiment):
    shop = experiment(**ORDERS)
    shop.decide(unit="secret-user")
    send(shop, track("Viewed", 1))
    assert "event_not_seen" not in warned(shop)
    wrong = track(
        "order_completed", "secret-user", {"total": 3, "note": "secret-note"}, messageId="secret-id"
    )
    assert send(shop, wrong, wrong, track("a\0", 1), {"type": "page"}) == {"ignored": 4}
    assert shop.get("stats")["events"]["names"] == {"order_completed": 2, "Viewed": 1, "a?": 1}
    assert "'order_completed'" in warned(shop)["event_not_seen"]
    assert not stored_anywhere(shop.server.env, "secret-")
    send(shop, order("secret-user"))
    assert "event_not_seen" not in warned(shop)


def test_the_names_are_bounded_and_the_commonest_stay(experiment):
    shop = experiment(**ORDERS)
    for part in range(3):
        send(
            shop,
            *(track(f"Viewed {part} {k}", 1) for k in range(300)),
            track("Zoomed", 1),
            track("Zoomed", 1),
        )
        names = shop.get("stats")["events"]["names"]
        assert (len(names), names["Zoomed"]) == (200, 2 * part + 2)


def test_a_change_of_options_holds_for_the_very_next_event(experiment):
    shop = experiment()
    shop.decide(unit=1)
    assert send(shop, order(1)) == {"ignored": 1}
    shop.change(reward_from={"event": "Order Completed"})
    assert send(shop, order(1)) == {"matched": 1}


@pytest.mark.parametrize("arrival", ["in order", "refund first", "refund first in one batch", "at once"])
def test_a_refund_follows_its_order(experiment, arrival):
    shop = experiment(**ORDERS, metrics={"refund": REFUNDS})
    first = shop.decide(unit="ann")
    messages = [order("ann", 30, 1001, timestamp=iso(time.time())), refund(None, 12, "1001")]
    second = shop.decide(unit="ann")
    if arrival == "at once":
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda message: send(shop, message), messages * 2))
    elif arrival == "refund first in one batch":
        send(shop, *messages[::-1])
    else:
        for message in messages if arrival == "in order" else messages[::-1]:
            send(shop, message)
            send(shop, message)
    assert send(shop, *messages) == {"duplicate": 2}
    assert [logged(shop, each)["metrics"].get("refund") for each in (first, second)] == [12, None]
    assert counts(shop, "refund").items() >= {"matched": 1, "waiting": 0, "unmatched": {}}.items()


def test_keys_are_digests_and_go_with_their_decision_or_unit(experiment):
    shop = experiment(**ORDERS, metrics={"refund": REFUNDS})
    decision = shop.decide(unit="ann")
    sent = order("ann", 30, "secret-1"), refund("bob", 5, "secret-2"), refund("ann", 5, None)
    assert send(shop, *sent) == {"matched": 1, "waiting": 1, "no_key": 1}
    assert counts(shop, "refund").items() >= {"waiting": 1, "unmatched": {"no_key": 1}}.items()
    assert not stored_anywhere(shop.server.env, "secret-")
    shop.server.http.delete(f"/decisions/{decision['decision_id']}")
    shop.server.http.delete(f"{shop.path}/units/bob")
    assert query(shop.server.env, "SELECT digest FROM event_keys UNION SELECT digest FROM early_events") == []
    assert counts(shop, "refund")["unmatched"] == {"no_key": 1, "not_followed": 1}


def test_a_refund_after_its_window_is_late(experiment):
    shop = experiment(**ORDERS, metrics={"refund": REFUNDS | {"window_seconds": 0.001}})
    shop.decide(unit=1)
    time.sleep(0.01)
    assert send(shop, order(1, 3, 7), refund(1, 3, 7)) == {"matched": 1, "late": 1}


def test_only_so_many_wait(experiment):
    shop = experiment(**ORDERS, metrics={"refund": REFUNDS})
    send(shop, *(refund(None, 1, k) for k in range(keys.MOST_WAITING + 1)))
    found = counts(shop, "refund")
    assert 0 < found["waiting"] <= keys.MOST_WAITING
    assert found["waiting"] + found["unmatched"]["not_followed"] == keys.MOST_WAITING + 1


PACKED = gzip.compress(b'{"batch": []}')


@pytest.mark.parametrize(
    ("body", "encoding", "status", "code"),
    [
        (gzip.compress(b" " * (17 << 20)), "gzip", 413, "body_too_large"),
        (PACKED[:-4], "gzip", 400, "invalid_json"),
        (PACKED * 2, "gzip", 400, "invalid_json"),
        (b'{"batch": []}', "gzip", 400, "invalid_json"),
        (PACKED, "br", 415, "unsupported_encoding"),
        (b'{"batch": [', "identity", 400, "invalid_json"),
        (b'{"batch": {}}', "identity", 422, "invalid_request"),
        (b"[]", "identity", 422, "invalid_request"),
        (json.dumps({"batch": [0] * 50_001}), "identity", 413, "body_too_large"),
    ],
    ids=range(9),
)
def test_a_refused_body_says_why_where_the_libraries_look(embedded, body, encoding, status, code):
    answer = embedded.http.post("/v1/batch", content=body, headers=JSON | {"Content-Encoding": encoding})
    assert (answer.status_code, answer.json()["code"]) == (status, code)
    assert answer.json()["message"] == answer.json()["error"]["message"]


def test_a_packed_body_needs_no_type(embedded):
    headers = {"Content-Type": "application/x-www-form-urlencoded", "Content-Encoding": "gzip"}
    assert embedded.http.post("/v1/batch", content=PACKED, headers=headers).status_code == 200


def test_the_single_calls(experiment):
    shop = experiment(**ORDERS)
    decision = shop.decide(unit="cookie")
    calls = {
        "identify": ({"anonymousId": "cookie", "userId": "ann"}, "merged"),
        "alias": ({"previousId": "ann", "userId": "ann-2"}, "merged"),
        "track": ({"event": "Order Completed", "userId": "ann-2", "properties": {"total": 3}}, "matched"),
    } | dict.fromkeys(("page", "screen", "group"), (order("ann"), "ignored"))
    for path, (message, outcome) in calls.items():
        assert shop.server.call("POST", f"/v1/{path}", message) == {"success": True, "outcomes": {outcome: 1}}
    assert earned(shop, decision) == [3]
