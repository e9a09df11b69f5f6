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

from app.lab.simulation.trials import generators
from benchmarks.common import OUT, ROOT, print_table
from benchmarks.tasks import CURVES, FIRST_SEED, task

_PLAYER = Path(__file__).with_name("timed_play.py")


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
            # Both at once, so that they meet the same machine.
            runs = [
                subprocess.Popen(
                    [sys.executable, "-P", _PLAYER, file.name],
                    env=os.environ | {"PYTHONPATH": str(folder)},
                    stdout=subprocess.PIPE,
                )
                for folder in (ROOT, other)
            ]
            ours, theirs = (json.loads(run.communicate()[0]) for run in runs)
        yield [
            name,
            ours["terms"],
            f"{ours['task']:.1f} s",
            f"{ours['task'] / theirs['task']:.2f}",
            f"{ours['decision'] * 1e6:.0f} µs",
            f"{ours['decision'] / theirs['decision']:.2f}",
        ]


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
