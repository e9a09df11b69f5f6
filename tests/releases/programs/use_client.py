"""A caller's program, written for the first release."""

import asyncio
import sys

from app.client import AsyncClient, Client, RefusedError

url, name = sys.argv[1:]
with Client(url, timeout=60, deadline=120) as client:
    client.put_experiment(name, ["a", {"name": "b", "value": 2}], family="logistic")
    decision = client.decide({"x": 1}, experiment=name, eligible_arms=["a"], explain=True)
    print(decision.arm, decision.probability, list(decision.explanation["arms"]))
    print(client.feedback(decision, 1), client.feedback(decision.decision_id, 1, arm="a"))
    print(client.observe({"x": 0}, "b", 0, experiment=name))
    client.refit(name)
    print(client.model(name)["arms"]["a"]["whole"]["samples"], client.stats(name)["samples"])
    print(client.decision(decision.decision_id)["reward"])
    try:
        client.feedback(decision, 0)
    except RefusedError as error:
        print(error.code, error.status)


async def main():
    async with AsyncClient(url, timeout=60, deadline=120) as client:
        print((await client.decide({}, experiment=name, eligible_arms=["b"])).arm)


asyncio.run(main())
