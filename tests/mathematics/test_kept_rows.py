"""Warm refits that keep the working set's rows, against a cold fit on all the samples."""

import numpy as np
import pytest
from scipy import special

from gmcp_bandit.glm.design import Dense, Sparse
from gmcp_bandit.glm.families import FAMILIES, matching_intercept
from gmcp_bandit.glm.merging import Targets
from gmcp_bandit.glm.solver import Penalty, Solver


def sparse_of(X):
    rows, columns = np.nonzero(X)
    starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=len(X)))]
    return Sparse(Dense(X).rows()._make([starts, columns.astype(np.uint32), X[rows, columns]]), X.shape[1])


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("change", ["nothing", "rewards", "all offsets", "some offsets"])
def test_they_give_the_cold_solution_whatever_became_of_the_targets(monkeypatch, family, change):
    rng = np.random.default_rng(0)
    X = (rng.random((6_000, 200)) < 0.05) * 1.0
    # A column without a zero is centred in place.
    X[:, 0] += 3
    offset = 0.3 * X[:, 1]
    y = (rng.random(len(X)) < special.expit(offset + X[:, :12] @ ([3, -3] * 6) - 9)) * 1.0
    penalty, picked, select = Penalty(0.012, 3.0), [], Sparse.select

    def solver(n):
        norms = np.linalg.norm(X[:n], axis=0)
        return Solver(sparse_of(X[:n]), Targets(y[:n], offset[:n]), FAMILIES[family], True, 1e-8, norms)

    warm = solver(5_900).two_steps(penalty)
    warm = solver(5_950).two_steps(penalty, warm)
    y[:20] = 1 - y[:20] if change == "rewards" else y[:20]
    offset = offset + {"all offsets": 0.1, "some offsets": 0.01 * (np.arange(len(X)) % 2)}.get(change, 0)
    monkeypatch.setattr(
        Sparse, "select", lambda self, columns: picked.append(self.shape[0]) or select(self, columns)
    )
    found = solver(6_000).two_steps(penalty, warm).final
    assert max(picked) == (6_000 if (family, change) == ("logistic", "some offsets") else 50)
    cold = solver(6_000).two_steps(penalty).final
    assert cold.columns.tolist() == list(range(12))
    assert found.dense(200) == pytest.approx(cold.dense(200), abs=1e-6)
    assert found.intercept == pytest.approx(cold.intercept, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES.values())
def test_an_intercept_is_the_same_from_counts_as_from_the_samples(family):
    offsets, counts = np.array([-1.0, 0.5, 2.0]), np.array([5, 1, 3])
    plain = matching_intercept(family, offsets.repeat(counts), 0.3)
    assert matching_intercept(family, offsets, 0.3, counts=counts * 1.0) == pytest.approx(plain)
