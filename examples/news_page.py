"""A news page with three slots, whose stories come and go, on simulated readers.

Start `gmcp serve`, then run: python examples/news_page.py [URL]
"""

import random
import sys
from typing import Any

from gmcp_bandit import Client

TOPICS = ["sport", "food", "politics", "science"]
FAVOURITES = {"fans": "sport", "cooks": "food"}
# The share of the readers who look as far as each slot. The service is not told.
SEEN = [1.0, 0.6, 0.3]


def stories(newest: int) -> list[dict[str, Any]]:
    """What a retrieval step might hand over. None of them was ever registered."""
    return [{"name": f"story-{k}", "features": {"topic": TOPICS[k % 4]}} for k in range(newest, newest + 8)]


def topic_of(story: str) -> str:
    return TOPICS[int(story.removeprefix("story-")) % 4]


def main(url: str) -> None:
    rng = random.Random(0)
    with Client(url) as client:
        client.put_experiment("news", [], family="logistic", open_arms=True)
        for visit in range(300):
            reader = rng.choice(list(FAVOURITES))
            page = client.decide({"segment": reader}, experiment="news", arms=stories(visit // 10), slots=3)
            for slot, seen in zip(page.slots, SEEN, strict=True):
                rate = 0.7 if topic_of(slot.arm) == FAVOURITES[reader] else 0.1
                client.feedback(slot, rng.random() < seen * rate)
        client.refit("news")
        for reader in FAVOURITES:
            page = client.decide({"segment": reader}, experiment="news", arms=stories(1_000), slots=3)
            print(f"Tomorrow's page for {reader}: {', '.join(topic_of(slot.arm) for slot in page.slots)}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000")
