"""Playing a `Bandit`, and reading what it has learned."""

from collections import Counter


def shares(bandit, rates, steps, rng, batch=1):
    """Plays users without covariates, whose rewards come `batch` at a time."""
    played = Counter()
    for _ in range(steps // batch):
        decisions = [bandit.decide({}) for _ in range(batch)]
        for decision in decisions:
            bandit.feedback(decision, rng.random() < rates[decision.arm])
        played.update(decision.arm for decision in decisions)
    return {arm: played[arm] / steps for arm in rates}


def whole(bandit, arm="a"):
    bandit.refit()
    return bandit.model()["arms"][arm]["whole"]
