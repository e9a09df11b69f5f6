import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from gmcp_bandit import Bandit
from gmcp_bandit.training.one_core import one_core
from gmcp_bandit.training.trainer import Trainer


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_a_bandit_fits_on_one_core_and_gives_the_others_back(monkeypatch):
    seen, refit = [], Trainer.refit
    monkeypatch.setattr(Trainer, "refit", lambda *a, **k: seen.append(blas_threads()) or refit(*a, **k))
    bandit, rng = Bandit(["a", "b"], seed=0), np.random.default_rng(0)
    with threadpool_limits(2, "blas"):
        for _ in range(3):
            bandit.feedback(bandit.decide(rng.normal(size=3)), rng.normal())
        bandit.refit()
        assert seen == [{1}] * 3
        assert blas_threads() == {2}


def test_fits_that_overlap_leave_the_threads_as_they_were():
    first, second = one_core(), one_core()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
