"""Both 2sWL steps beside skglm, cold and after 1% more rows, on one core."""

import argparse
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse, special
from skglm import datafits, penalties, solvers

from benchmarks.common import print_table
from gmcp_bandit.data.features import Features
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.estimators import TwoStepWeightedLasso
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.training.learner import Progress
from gmcp_bandit.training.schedule import Schedule

_Result = TypeVar("_Result")
_A = 2.0
_TOLERANCE = 1e-6
_FAMILIES: tuple[FamilyName, ...] = ("linear", "logistic")


class Shape(NamedTuple):
    rows: int
    columns: int
    per_row: int | None = None

    def __str__(self) -> str:
        return f"{'sparse' if self.per_row else 'dense'} {self.rows:,} × {self.columns:,}"


SHAPES = (Shape(1_000, 10_000), Shape(300_000, 170_000, 12), Shape(100_000, 5_000_000, 30))


class Problem(NamedTuple):
    family: FamilyName
    X: Any
    y: Floats
    level: float
    old: int  # The rows that were there before the last 1% came.


def problem(shape: Shape, family: FamilyName) -> Problem:
    """Gaussian columns, or indicators of log-uniform rank; 20 true effects among the first 200."""
    rng, n, d = np.random.default_rng(0), shape.rows + shape.rows // 100, shape.columns
    if shape.per_row:
        columns = np.exp(rng.uniform(0, math.log(d + 1), n * shape.per_row)).astype(np.int32) - 1
        X = sparse.csr_matrix((np.ones(len(columns)), columns, np.arange(n + 1) * shape.per_row), (n, d))
        X.sum_duplicates()
        X.data[:] = 1
    else:
        X = rng.standard_normal((n, d))
    beta = np.zeros(d)
    beta[rng.choice(200, 20, replace=False)] = rng.choice([-1, 1], 20) * rng.uniform(0.5, 1.5, 20)
    y = rng.normal(X @ beta) if family == "linear" else (rng.random(n) < special.expit(X @ beta)) * 1.0
    noise = (1.0 if family == "linear" else 0.4) * (0.25 if shape.per_row else 1.0)
    return Problem(family, X, y, noise * math.sqrt(2 * math.log(d) / n), shape.rows)


def timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def by_skglm(p: Problem, X: Any, starts: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
    """Coefficients and then the intercept, for each step. `X` is by column already, which is not timed."""
    y = p.y[: X.shape[0]]
    steps: list[Floats] = []
    for step in range(2):
        weights = (
            np.maximum(0, p.level - np.abs(steps[0][:-1]) / _A) if step else np.full(X.shape[1], p.level)
        )
        start = (starts[step] if starts else steps[0] if step else np.zeros(X.shape[1] + 1)).copy()
        fitted = X @ start[:-1] + start[-1] if start.any() else np.zeros(len(y))
        if p.family == "linear":
            solver, datafit, target = (
                solvers.AndersonCD(tol=_TOLERANCE, max_iter=200),
                datafits.Quadratic(),
                y,
            )
        else:
            solver, datafit, target = (
                solvers.ProxNewton(tol=_TOLERANCE, max_iter=200),
                datafits.Logistic(),
                2 * y - 1,
            )
        steps.append(solver.solve(X, target, datafit, _WeightedL1(1.0, weights), start, fitted)[0])
    return steps[0], steps[1]


class _WeightedL1(penalties.WeightedL1):  # type: ignore[misc]
    """skglm's ProxNewton hands the intercept to `value` as well, which its own class cannot take."""

    def value(self, w: Floats) -> float:
        return float(np.sum(np.abs(w[: len(self.weights)]) * self.weights))


def objective(p: Problem, lasso: Floats, final: Floats) -> float:
    eta = p.X @ final[:-1] + final[-1]
    loss = (
        np.mean((eta - p.y) ** 2) / 2 if p.family == "linear" else np.mean(np.logaddexp(0, eta) - p.y * eta)
    )
    return float(loss + np.maximum(0, p.level - np.abs(lasso[:-1]) / _A) @ np.abs(final[:-1]))


def _samples(p: Problem, start: int, stop: int) -> list[Sample]:
    def row(i: int) -> Features:
        if not sparse.issparse(p.X):
            return np.asarray(p.X[i])
        return dict.fromkeys(map(str, p.X.indices[p.X.indptr[i] : p.X.indptr[i + 1]].tolist()), 1.0)

    return [Sample(row(i), p.y[i], False, i + 1, i, 0.0, "a") for i in range(start, stop)]


def _fitted(p: Problem, rows: int) -> Schedule:
    """An experiment with the default options, on the first rows."""
    spec = parse(Spec, {"arms": ["a"], "family": p.family, "max_samples_per_arm": 10**7})
    schedule = Schedule(spec, spec.reward, 0.0)
    for sample in _samples(p, 0, rows):
        schedule.add(sample)
    schedule.refit()
    return schedule


def warm_refit(p: Problem, repeats: int) -> float:
    """Median seconds to append 1% more rows and refit the arm under `auto`, as a worker does."""
    step, times = len(p.y) - p.old, []
    schedule = _fitted(p, first := len(p.y) - repeats * step)
    trainer = schedule.trainer

    def refit(new: list[Sample]) -> None:
        trainer.samples("a").extend(new)
        progress = Progress(new[-1].number, 0, schedule.shared)
        assert trainer.refit(["a"], schedule.validations, progress, effort=0).models

    for start in range(first, len(p.y), step):
        times.append(timed(partial(refit, _samples(p, start, start + step)))[0])
    return float(np.median(times))


def _against_skglm(shapes: list[Shape], repeats: int) -> Iterator[list[object]]:
    def best(work: Callable[[], _Result]) -> tuple[float, _Result]:
        runs = [timed(work)]
        runs += [timed(work) for _ in range(repeats - 1 if runs[0][0] < 2 else 0)]
        return min(runs, key=lambda run: run[0])

    def by_column(X: Any) -> Any:
        return X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)

    def compare(p: Problem) -> list[object]:
        X, before = by_column(p.X), by_skglm(p, by_column(p.X[: p.old]))
        peer_cold, peer = best(lambda: by_skglm(p, X))
        peer_warm, _ = best(lambda: by_skglm(p, X, before))
        cold, model = best(lambda: TwoStepWeightedLasso(p.family, p.level, _A, tol=_TOLERANCE).fit(p.X, p.y))
        warm = warm_refit(p, repeats)
        excess = objective(p, peer[0], np.append(model.coef_, model.intercept_)) - objective(p, *peer)
        return [
            *(f"{cold * 1e3:,.0f}", f"{peer_cold * 1e3:,.0f}", f"{peer_cold / cold:.1f}×", f"{excess:+.0e}"),
            *(f"{warm * 1e3:,.0f}", f"{peer_warm * 1e3:,.0f}", f"{peer_warm / warm:.1f}×"),
        ]

    for family in _FAMILIES:
        for shape in shapes:
            compare(
                problem(Shape(400, 400, shape.per_row), family)
            )  # So that neither side's compiler is timed.
            yield [f"{shape}, {family}", *compare(problem(shape, family))]


def _growth() -> Iterator[list[object]]:
    def cost(shape: Shape) -> tuple[float, float]:
        fit = partial(_fitted, problem(shape, "logistic"), shape.rows)
        seconds = timed(fit)[0]
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    for base in (Shape(1_000, 1_000), Shape(30_000, 170_000, 12)):
        seconds, peak = cost(base)
        for larger in (base._replace(rows=10 * base.rows), base._replace(columns=10 * base.columns)):
            more_seconds, more_peak = cost(larger)
            yield [f"{base} to {larger}", f"{more_seconds / seconds:.1f}×", f"{more_peak / peak:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shapes", type=int, nargs="*", choices=range(len(SHAPES)), default=range(len(SHAPES))
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-growth", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    headers = ["Problem", "Cold", "skglm", "Faster", "Objective above skglm's", "Warm", "skglm", "Faster"]
    print_table(
        "Both steps, in ms", headers, _against_skglm([SHAPES[i] for i in options.shapes], options.repeats)
    )
    if not options.no_growth:
        print_table(
            "Ten times the data: a cold `auto` fit with its cross-validation",
            ["Growth", "Time", "Peak memory"],
            _growth(),
        )


if __name__ == "__main__":
    main()
