"""Messages of the tracking API, and a shop that names them."""

import uuid
from datetime import UTC, datetime

DAY = 86_400
ORDERS = {
    "reward_window_seconds": DAY,
    "default_reward": 0,
    "reward_aggregation": "sum",
    "reward_from": {"event": "Order Completed", "property": "total"},
}
REFUNDS = {
    "window_seconds": 30 * DAY,
    "default": 0,
    "aggregation": "sum",
    "from": {"event": "Order Refunded", "property": "total", "follows": "order_id"},
}


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def track(event, user, properties=None, **fields):
    message = {"type": "track", "event": event, "userId": user, "properties": properties}
    return message | {"messageId": uuid.uuid4().hex} | fields


def order(user, total=1, order_id=None, **fields):
    return track("Order Completed", user, {"total": total, "order_id": order_id}, **fields)


def refund(user, total, order_id, **fields):
    return track("Order Refunded", user, {"total": total, "order_id": order_id}, **fields)


def identify(anonymous, user):
    return {"type": "identify", "anonymousId": anonymous, "userId": user}


def alias(previous, user):
    return {"type": "alias", "previousId": previous, "userId": user}


def send(shop, *messages, **envelope):
    """What became of them."""
    return shop.server.call("POST", "/v1/batch", {"batch": messages, **envelope})["outcomes"]


def logged(shop, decision):
    return shop.server.call("GET", f"/decisions/{decision['decision_id']}")


def earned(shop, *decisions):
    return [logged(shop, decision)["reward"] for decision in decisions]


def warned(shop):
    return {warning["code"]: warning["message"] for warning in shop.get("stats")["warnings"]}
