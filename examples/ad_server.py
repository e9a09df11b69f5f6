"""An ad server that reports only clicks, on simulated visitors.

Start `gmcp serve`, then run: python examples/ad_server.py [URL]
"""

import asyncio
import random
import sys

from gmcp_bandit.client import AsyncClient, RefusedError

ADS = [{"name": "house", "value": 0.2}, {"name": "shoes", "value": 1.5}, {"name": "wine", "value": 4}]
QUERIES = ["running", "dinner", "weather"]
CLICK_RATES = {("shoes", "running"): 0.4, ("wine", "dinner"): 0.3}


async def visit(client: AsyncClient, rng: random.Random) -> None:
    query, age, luck = rng.choice(QUERIES), rng.randint(13, 70), rng.random()
    decision = await client.decide(
        {"query": query, "age": age},
        experiment="ads",
        eligible_arms=["house", "shoes"] if age < 18 else None,
        fallback_arm="house",  # Shown if the service cannot answer in time.
    )
    if luck < CLICK_RATES.get((decision.arm, query), 0.03):
        try:
            await client.feedback(decision, 1)
        except RefusedError as error:
            if error.code != "window_closed":  # A click that comes too late stays a miss.
                raise


async def main(url: str) -> None:
    rng = random.Random(0)
    async with AsyncClient(url) as client:
        # Silence for two seconds counts as no click. Real windows are minutes long.
        await client.put_experiment("ads", ADS, family="logistic", reward_window_seconds=2, default_reward=0)
        for _ in range(160):
            await asyncio.gather(*(visit(client, rng) for _ in range(5)))
        await asyncio.sleep(2)
        await client.refit("ads")
        for query in QUERIES:
            decision = await client.decide({"query": query, "age": 30}, experiment="ads", explain=True)
            worth = {ad: round(why["whole"], 2) for ad, why in decision.explanation["arms"].items()}
            print(f"{query}: {max(worth, key=worth.__getitem__)} earns most per impression, of {worth}")
        print(f"Learned from {(await client.stats('ads'))['samples']} impressions")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000"))
