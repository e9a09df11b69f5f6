"""Plays a pickled task with whichever `gmcp_bandit` is on the path: a part for each line that it reads."""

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
    bandit, turns = Bandit(**options, seed=0), int(sys.argv[2])
    for turn, _ in zip(range(turns), sys.stdin, strict=False):
        started, times = time.process_time(), []
        for t in range(turn * len(users) // turns, (turn + 1) * len(users) // turns):
            before = time.perf_counter()
            decision = bandit.decide(users[t], arms=offers[t])
            times.append(time.perf_counter() - before)
            names = [arm["name"] for arm in offers[t] or options["arms"]]
            bandit.feedback(decision, rewards[t, names.index(decision.arm)])
        # Few decisions wait for a refit.
        seconds = [time.process_time() - started, statistics.median(times)]
        print(json.dumps([*seconds, len(bandit.model().get("terms", ()))]), flush=True)


if __name__ == "__main__":
    main()
