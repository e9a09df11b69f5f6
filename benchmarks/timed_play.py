"""Plays a pickled task with whichever `gmcp_bandit` is on the path, and prints the processor time."""

import json
import pickle
import statistics
import sys
import time
from pathlib import Path

from gmcp_bandit import Bandit
from gmcp_bandit.warmup import compile_kernels


def main() -> None:
    options, users, offers, rewards = pickle.loads(Path(sys.argv[1]).read_bytes())
    compile_kernels()
    bandit, started, times = Bandit(**options, seed=0), time.process_time(), []
    for user, offer, earned in zip(users, offers, rewards, strict=True):
        before = time.perf_counter()
        decision = bandit.decide(user, arms=offer)
        times.append(time.perf_counter() - before)
        bandit.feedback(
            decision, earned[[arm["name"] for arm in offer or options["arms"]].index(decision.arm)]
        )
    # Few decisions wait for a refit, and the last have the largest models.
    seconds = {
        "task": time.process_time() - started,
        "decision": statistics.median(times[-len(times) // 4 :]),
    }
    print(json.dumps(seconds | {"terms": len(bandit.model().get("terms", ()))}))


if __name__ == "__main__":
    main()
