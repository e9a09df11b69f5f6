"""What learning a whole task and making a decision cost, beside an earlier commit in the same run."""

import argparse
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from app.lab.simulation.trials import generators
from benchmarks.common import OUT, ROOT, print_table
from benchmarks.tasks import CURVES, FIRST_SEED, task

_PLAYER = Path(__file__).with_name("timed_play.py")
_TURNS = 40


def checkout(commit: str) -> Path:
    """Kept between runs, with its compiled kernels."""
    if not (folder := OUT / f"commit-{commit}").exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def _rows(tasks: Sequence[str], other: Path) -> Iterator[list[object]]:
    for name in tasks:
        if (make := task(name)) is None:
            continue
        stream = make(generators(FIRST_SEED)[0])
        offers = [stream.candidates(t) for t in range(len(stream))]
        with tempfile.NamedTemporaryFile() as file:
            pickle.dump((stream.options(), list(stream.covariates), offers, stream.rewards), file)
            file.flush()
            with _player(ROOT, file.name) as first, _player(other, file.name) as second:
                # In turns, so that they meet the same machine.
                turns = np.array([[_turn(first), _turn(second)] for _ in range(_TURNS)])
        # The last decisions have the largest models.
        (ours, theirs), late = turns[:, :, 0].sum(0), turns[_TURNS // 2 :, :, 1]
        decision = f"{np.median(late[:, 0]) * 1e6:.0f} µs", f"{np.median(late[:, 0] / late[:, 1]):.2f}"
        yield [name, int(turns[-1, 0, 2]), f"{ours:.0f} s", f"{ours / theirs:.2f}", *decision]


def _player(folder: Path, path: str) -> "subprocess.Popen[str]":
    command, env = (
        [sys.executable, "-P", str(_PLAYER), path, str(_TURNS)],
        os.environ | {"PYTHONPATH": str(folder)},
    )
    return subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _turn(player: "subprocess.Popen[str]") -> list[float]:
    """Its seconds, those of a decision, and the number of built terms."""
    assert player.stdin and player.stdout
    print(file=player.stdin, flush=True)
    return list(json.loads(player.stdout.readline()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", default="594e568", help="a commit")
    parser.add_argument("--tasks", nargs="+", default=[*CURVES, "steady", "news"])
    options = parser.parse_args()
    headers = ["Task", "Built terms", "The whole task", "Ratio", "A decision", "Ratio"]
    print_table(
        f"Processor time, beside {options.beside}", headers, _rows(options.tasks, checkout(options.beside))
    )


if __name__ == "__main__":
    main()
