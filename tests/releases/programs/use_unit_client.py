"""A caller's program, written for the third release."""

import sys

from gmcp_client import Client

url, name = sys.argv[1:]
with Client(url, timeout=60, deadline=120) as client:
    options = {"reward_window_seconds": 600, "default_reward": 0, "reward_aggregation": "sum"}
    gift = {"name": "gift", "max_decisions": 1, "payload": {"code": "GIFT"}}
    client.put_experiment(name, ["none", gift], sticky_seconds=600, reward_links={"click": 1}, **options)
    first = client.decide({"age": 61}, experiment=name, unit="u", eligible_arms=["gift"])
    again = client.decide({"age": 61}, experiment=name, unit="u")
    print(first.payload, list(first.links), again.repeat, again.decision_id == first.decision_id)
    print(client.decide({"age": 19}, experiment=name, unit=2).arm)
    print([client.unit_feedback(unit, 40, experiment=name, reward_id="a")["status"] for unit in "uuv"])
    client.background.unit_feedback("u", 2, experiment=name)
    print(client.flush(), client.background.sent, client.decision(first.decision_id)["reward"])
    print(client.feedback(first, 5, correct=True, reason="refund"))
    print(len(client.unit("u", experiment=name)["decisions"]), client.erase_unit("u", experiment=name))
    print(client.stats(name)["arms"]["gift"]["remaining"], list(client.analysis(name)["arms"]))
