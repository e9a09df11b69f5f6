"""A clinic whose strong drug works better for all, and makes the old bleed."""

import random

BLED = {"family": "logistic", "lower_is_better": True}
ARMS = ("mild", "strong")
OLD, YOUNG = {"age": 85, "old": 1}, {"age": 40, "old": 0}


def options(at_most=0.1, bled=BLED, **guardrail):
    return {"metrics": {"bled": bled}, "guardrails": [{"metric": "bled", "at_most": at_most, **guardrail}]}


class Clinic:
    """Without a limit, the bandit would make 0.31 of all bleed. The least is 0.02."""

    def __init__(self, experiment):
        self.experiment, self.rng, self.harms = experiment, random.Random(0), []

    def risk(self, user, arm):
        return 0.6 if arm == "strong" and user["old"] else 0.02

    def outcome(self, user, arm):
        bled = self.rng.random() < self.risk(user, arm)
        return {"reward": (arm == "strong") + self.rng.gauss(0, 0.3), "metrics": {"bled": bled}}

    def users(self, count):
        return [dict(self.rng.choice([OLD, YOUNG]), z=self.rng.gauss(0, 1)) for _ in range(count)]

    def observe(self, count=600):
        given = [(user, self.rng.choice(ARMS)) for user in self.users(count)]
        rows = [{"covariates": user, "arm": arm, **self.outcome(user, arm)} for user, arm in given]
        self.experiment.batches("/feedback/batch", rows)

    def treat(self, count=100, **fields):
        """Returns the decisions, each with its user and its outcome."""
        decisions = self.experiment.decide_many(users := self.users(count), **fields)
        rows = [
            {"decision_id": d["decision_id"], **self.outcome(u, d["arm"])}
            for u, d in zip(users, decisions, strict=True)
        ]
        self.experiment.batches("/feedback/batch", rows)
        self.harms += [
            row["metrics"]["bled"] for row, d in zip(rows, decisions, strict=True) if d["mode"] != "holdout"
        ]
        return decisions

    def run(self, rounds, count=100):
        for _ in range(rounds):
            self.treat(count)
            self.experiment.refit()


def guardrail(experiment, k=0):
    return experiment.get("guardrails")["guardrails"][k]


def chance(experiment, user):
    """Of the strong drug."""
    answer = experiment.server.call("POST", f"{experiment.path}/preview", {"covariates": user})
    return answer["explanation"]["arms"]["strong"]["probability"]


def warnings(experiment):
    return {each["code"]: each for each in experiment.get("stats")["warnings"]}
