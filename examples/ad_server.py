"""An ad server that decides in its own process and reports only clicks, on simulated visitors.

Start `gmcp serve`, then run: python examples/ad_server.py [URL]
"""

import random
import sys
import tempfile
import time

from gmcp_client import Client, LocalClient

ADS = [{"name": "house", "value": 0.2}, {"name": "shoes", "value": 1.5}, {"name": "wine", "value": 4}]
QUERIES = ["running", "dinner", "weather"]
CLICK_RATES = {("shoes", "running"): 0.4, ("wine", "dinner"): 0.3}


def visit(client: LocalClient, rng: random.Random) -> None:
    query, age, luck = rng.choice(QUERIES), rng.randint(13, 70), rng.random()
    decision = client.decide(
        {"query": query, "age": age},
        experiment="ads",
        eligible_arms=["house", "shoes"] if age < 18 else None,
        fallback_arm="house",  # Shown only if the service has been away for an hour.
    )
    if luck < CLICK_RATES.get((decision.arm, query), 0.03):
        client.feedback(decision, 1)


def main(url: str) -> None:
    rng = random.Random(0)
    with Client(url) as admin, tempfile.TemporaryDirectory() as spool:
        # Silence for a second counts as no click. Real windows are minutes long, and a real spool stays.
        admin.put_experiment("ads", ADS, family="logistic", reward_window_seconds=1, default_reward=0)
        with LocalClient(url, ["ads"], spool=spool, seed=0) as client:
            for _ in range(800):
                visit(client, rng)
                time.sleep(0.004)
        time.sleep(1)
        admin.refit("ads")
        for query in QUERIES:
            decision = admin.decide({"query": query, "age": 30}, experiment="ads", explain=True)
            worth = {ad: round(why["whole"], 2) for ad, why in decision.explanation["arms"].items()}
            print(f"{query}: {max(worth, key=worth.__getitem__)} earns most per impression, of {worth}")
        print(f"Learned from {admin.stats('ads')['samples']} impressions")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000")
