"""A pool gives each metric back what it would hold by itself, whatever the others do."""

import numpy as np
import pytest

from gmcp_bandit.data.features import by_name
from gmcp_bandit.data.pool import Pool
from gmcp_bandit.data.samples import Sample, SampleSet


def user(kind, decision):
    rng = np.random.default_rng(decision)
    if kind == "vectors" or (kind == "mixed" and decision % 9):
        return rng.standard_normal(3)
    return {f"word{j}": float(rng.random()) for j in rng.integers(30, size=4)} | {f"own{decision}": 1.0}


def contents(samples):
    data = samples.data()
    rows = [(by_name(data.users.row(i)), data.shown.row(i)) for i in range(len(data))]
    return samples.seen, rows, data.rewards.tolist(), data.facts.tolist()


@pytest.mark.parametrize("kind", ["vectors", "words", "mixed"])
def test_each_metric_gets_its_own_samples_back_and_nothing_else_stays(kind):
    rng, pool = np.random.default_rng(0), Pool()
    held, alone = ([SampleSet(25) for _ in range(4)] for _ in range(2))
    orders = [
        iter(np.argsort(np.arange(900) + spread * rng.random(900)).tolist()) for spread in (9, 0, 9, 90)
    ]
    for step in range(300):
        metric, action = int(rng.integers(4)), rng.random()
        pool.take_back(held[metric])
        assert contents(held[metric]) == contents(alone[metric])
        assert held[metric].vector_width or not alone[metric].vector_width
        if action < 0.8:
            new = [next(orders[metric]) for _ in range(rng.integers(6))]
            samples = [
                Sample(user(kind, d), rng.random(), d % 2, 9 * step + k, d, rng.random(), "a", {"size": d})
                for k, d in enumerate(new)
            ]
            held[metric].extend(samples, np.array(new, np.int64) + 1)
            alone[metric].extend(samples)
        elif action < 0.95 and len(alone[metric]) > 1:
            erased = [rng.choice(alone[metric].data().numbers)]
            assert held[metric].remove(erased) == alone[metric].remove(erased)
        else:
            held[metric], alone[metric] = SampleSet(25), SampleSet(25)
            pool.release(metric)
        pool.put_away(metric, held[metric]) if metric else pool.lend(held[0])
        needed = {key for samples in held[1:] for key in samples.keys.tolist()}
        assert needed - set(held[0].keys) <= set(pool._spare.keys) <= needed
        names = (name for name in pool._spare.feature_names.since(0) if name.startswith("own"))
        assert {int(name[3:]) + 1 for name in names} <= needed


@pytest.mark.parametrize("reward_comes_first", [True, False])
@pytest.mark.parametrize("is_dense", [True, False])
def test_three_more_metrics_take_under_half_as_much_again(is_dense, reward_comes_first):
    rng, pool, sets = np.random.default_rng(0), Pool(), [SampleSet(10_000) for _ in range(4)]
    users = [
        rng.standard_normal(20) if is_dense else dict.fromkeys(map(str, rng.integers(10**6, size=20)), 1.0)
        for _ in range(2_000)
    ]
    for metric in (0, 1, 2, 3) if reward_comes_first else (3, 2, 1, 0):
        order = rng.permutation(len(users))
        sets[metric].extend([Sample(users[d], 0.0, False, k) for k, d in enumerate(order)], order + 1)
        pool.put_away(metric, sets[metric]) if metric else pool.lend(sets[0])
    assert sum(samples.nbytes for samples in sets) + 3 * pool.share_of_bytes < 1.5 * sets[0].nbytes
