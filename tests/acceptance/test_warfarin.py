"""The main job on real input: the patients, straight from the file, over HTTP."""

import csv
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from tests.harness.processes import Server, worker


def patients(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["Therapeutic Dose of Warfarin"] not in ("", "NA")]
    names = list(rows[0])
    columns = (
        names[1:7] + names[9:12] + names[13:31] + ["Current Smoker"] + [n for n in names if "consensus" in n]
    )

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return None if cell in ("", "NA") else cell

    random.Random(0).shuffle(rows)
    for row in rows:
        dose = float(row["Therapeutic Dose of Warfarin"])
        yield (
            {name: value(row[name]) for name in columns},
            "low" if dose <= 21 else "high" if dose >= 49 else "medium",
        )


@pytest.mark.parametrize("mode", ["embedded", "production"])
def test_62_percent_of_the_last_2000_doses_are_right(mode, public_file, request, tmp_path, stack):
    path, flags = public_file("warfarin.csv"), ("--arms", "low,medium,high", "--seed")
    if mode == "embedded":
        servers = [stack.enter_context(Server(*flags, 0, "--data-dir", tmp_path))]
    else:
        env = request.getfixturevalue("production_env")
        servers = [stack.enter_context(Server(*flags, seed, env=env)) for seed in (0, 1)]
        stack.enter_context(worker(env)).await_line("worker started")
    assert all(server.url for server in servers)

    def treat(t, patient):
        (covariates, dose), (first, second) = patient, (servers[(t + i) % len(servers)] for i in (0, 1))
        decision = first.call("POST", "/decide", {"covariates": covariates})
        right = decision["arm"] == dose
        second.call("POST", "/feedback", {"decision_id": decision["decision_id"], "reward": int(right)})
        return right

    with ThreadPoolExecutor(16) as clinics:
        right = list(clinics.map(treat, count(), patients(path)))
    assert len(right) == 5528
    print(f"{mode}: {sum(right[-2000:]) / 2000:.1%} right")
    assert sum(right[-2000:]) / 2000 >= 0.62
