"""A clinic that learns outcomes weeks later, and whose physicians have the last word. All simulated.

Start `gmcp serve`, then run: python examples/clinic.py [URL]
"""

import random
import sys

from gmcp_bandit import Client

RIGHT_DOSE = {"A/A": "low", "A/G": "medium", "G/G": "high"}
BLEEDING = {"low": 0.02, "medium": 0.08, "high": 0.3}


def main(url: str) -> None:
    rng = random.Random(0)
    with Client(url) as client:
        client.put_experiment(
            "dosing",
            ["low", "medium", "high"],
            family="logistic",
            metrics={"bled": {"family": "logistic", "lower_is_better": True}},
        )
        for _ in range(10):
            follow_ups = []
            for _ in range(30):
                genotype, age = rng.choice(list(RIGHT_DOSE)), rng.randint(30, 95)
                weight = rng.choice([rng.gauss(78, 12), None])  # None: it was not measured.
                decision = client.decide(
                    {"genotype": genotype, "age": age, "weight": weight}, experiment="dosing"
                )
                given = "medium" if decision.arm == "high" and age > 85 else decision.arm
                follow_ups.append((decision.decision_id, decision.arm, given, given == RIGHT_DOSE[genotype]))
            # Weeks later, all that is needed is the id in the patient's record.
            for decision_id, advised, given, in_range in follow_ups:
                outcomes = {"bled": rng.random() < BLEEDING[given]}
                client.feedback(
                    decision_id, int(in_range), metrics=outcomes, arm=given, override=given != advised
                )
            client.refit("dosing")
        advice = client.decide(
            {"genotype": "A/A", "age": 61, "weight": 70}, experiment="dosing", explain=True
        )
        for dose, why in advice.explanation["arms"].items():
            print(
                f"{dose}: {why['whole']:.0%} likely to be in range; weighed most: {list(why['features'])[:2]}"
            )
        stats = client.stats("dosing")
        print(f"Overridden by a physician: {stats['feedback']['overridden']}")
        bled = client.scorecard("dosing")["metrics"]["bled"]
        print(f"Bled: {stats['metrics']['bled']['mean']:.0%}; against random doses that is {bled['verdict']}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000")
