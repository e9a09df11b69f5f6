"""Scores the conditions that could split a rule, on histograms of the features.

Let v be the rule's values, r the samples' scores and h their information. By the score test, adding v·c
beside it, for a condition c and a coefficient with the prior variance τ², gains

    z² = (Σ v·c·r − s·Σ v·r)² / (Σ v²c²h − s²·Σ v²h + 1/τ²)        s = Σ v²c·h / Σ v²h
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.rule_columns import holds
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

Singles: TypeAlias = NDArray[np.float32]
# The first look at a number uses about so many of its knots, and a gradual condition twice as many.
_COARSE_KNOTS = 12
# The sums by bin, with x taken from the middle knot.
_R, _RX, _H, _HX, _HXX, _COUNT = range(6)


class Nodes(NamedTuple):
    """Node k has `conditions[firsts[k]:firsts[k + 1]]`, and a scope s `rows[starts[s]:starts[s + 1]]`."""

    # Feature, sign, threshold, and where it holds fully.
    conditions: Floats
    firsts: Ints
    scopes: Ints
    # By feature and sample.
    x: Floats
    starts: Ints
    rows: Indices


class Slots(NamedTuple):
    """The coarse bins of all features, in one row. Sample i is in `slots[starts[i]:starts[i + 1]]`."""

    starts: Ints
    slots: Indices
    # Where each feature's begin; its last is for null. That of its zeros is left out of the samples.
    edges: Ints
    zeros: Ints


@kernel
def binned(x: Floats, first: Ints, knots: Floats) -> tuple[NDArray[np.uint8], Slots]:
    """A value's fine bin is the number of knots below it; null's is one more than any."""
    d, n = x.shape
    bins, strides = np.empty((d, n), np.uint8), np.empty(d, np.int64)
    edges, zeros = np.zeros(d + 1, np.int64), np.empty(d, np.int64)
    for j in range(d):
        own = knots[first[j] : first[j + 1]]
        strides[j] = max(1, len(own) // _COARSE_KNOTS)
        edges[j + 1] = edges[j] + len(own) // strides[j] + 2
        zeros[j] = edges[j] + _rank(own, 0.0) // strides[j]
        for i in range(n):
            bins[j, i] = len(own) + 1 if np.isnan(x[j, i]) else _rank(own, x[j, i])
    starts, slots, count = np.zeros(n + 1, np.int64), np.empty(n * d + 1, np.uint32), 0
    for i in range(n):
        for j in range(d):
            slots[count] = edges[j + 1] - 1 if np.isnan(x[j, i]) else edges[j] + bins[j, i] // strides[j]
            count += slots[count] != zeros[j]
        starts[i + 1] = count
    return bins, Slots(starts, slots[:count], edges, zeros)


@kernel
def _rank(knots: Floats, x: float) -> int:
    below = 0
    for k in range(len(knots)):
        below += knots[k] < x
    return below


@kernel
def _members(nodes: Nodes, node: int) -> tuple[Indices, Floats]:
    """The samples on which a node is not 0, and its values there."""
    scope = nodes.scopes[node]
    rows = nodes.rows[nodes.starts[scope] : nodes.starts[scope + 1]].copy()
    values, count = np.ones(len(rows)), len(rows)
    for c in range(nodes.firsts[node], nodes.firsts[node + 1]):
        feature, sign, threshold, fully_at = nodes.conditions[c]
        own, size, count = nodes.x[int(feature)], count, 0
        for k in range(size):
            rows[count], values[count] = rows[k], values[k] * holds(own[rows[k]], sign, threshold, fully_at)
            count += values[count] != 0
    return rows[:count], values[:count]


@kernel
def values(nodes: Nodes) -> Singles:
    out = np.zeros((len(nodes.scopes), nodes.x.shape[1]), np.float32)
    for node in range(len(out)):
        members, own = _members(nodes, node)
        for k in range(len(members)):
            out[node, members[k]] = own[k]
    return out


@kernel
def _gain(score: float, cross: float, square: float, all_scores: float, total: float, prior: float) -> float:
    share = cross / (total + 1e-300)
    return (score - share * all_scores) ** 2 / (max(square - share * cross, 0.0) + prior)


@kernel
def gains(nodes: Nodes, coarse: Slots, scores: Floats, information: Floats, prior: float) -> Floats:
    starts, slots, edges, zeros = coarse
    out, sums = np.zeros((len(nodes.scopes), len(zeros))), np.empty(edges[-1], np.complex128)
    for node in range(len(out)):
        members, own = _members(nodes, node)
        # As one complex number, the score and the information are added in one step.
        sums[:], total = 0, 0j
        for k, i in enumerate(members):
            both = complex(own[k] * scores[i], own[k] ** 2 * information[i])
            total += both
            for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                sums[slots[at]] += both
        for j in range(len(zeros)):
            rest, known, below = total, total - sums[edges[j + 1] - 1], 0j
            for slot in range(edges[j], edges[j + 1]):
                rest -= sums[slot]
            sums[zeros[j]] = rest
            for slot in range(edges[j], edges[j + 1] - 2):
                below += sums[slot]
                gain = _gain(below.real, below.imag, below.imag, known.real, known.imag, prior)
                out[node, j] = max(out[node, j], gain)
    return out


@kernel
def best(
    nodes: Nodes,
    bins: NDArray[np.uint8],
    first: Ints,
    all_knots: Floats,
    present: Floats,
    sizes: Floats,
    scores: Floats,
    information: Floats,
    prior: float,
    sharp: float,
) -> Floats:
    """By node: where its condition begins and ends, whether its smaller side is the upper, and its gain."""
    out = np.zeros((len(sizes), 4))
    for node in range(len(sizes)):
        members, own = _members(nodes, node)
        feature, sign, threshold, fully_at = present[node]
        j = int(feature)
        knots, x = all_knots[first[j] : first[j + 1]], nodes.x[j]
        sums, middle, last = np.zeros((len(knots) + 2, 6)), knots[len(knots) // 2], len(knots)
        score = cross = square = 0.0
        for k, i in enumerate(members):
            h, now = own[k] ** 2 * information[i], holds(x[i], sign, threshold, fully_at)
            # The score as it would be without the present condition.
            r = own[k] * scores[i] + h * sizes[node] * now
            score, cross, square = score + r * now, cross + h * now, square + h * now**2
            value = min(max(x[i], knots[0]), knots[-1]) - middle
            for column, amount in enumerate((r, r * value, h, h * value, h * value**2, 1.0)):
                sums[bins[j, i], column] += amount
        for at in range(1, last + 1):
            for column in range(6):
                sums[at, column] += sums[at - 1, column]
        stride, most = max(1, last // (2 * _COARSE_KNOTS)), -np.inf
        for low in range(last):
            for high in range(low, last if low % stride == 0 else low + 1, stride):
                gain = _gain_of_ramp(sums, low, high, knots[low] - middle, knots[high] - knots[low], prior)
                if gain - sharp * (low == high) > most:
                    most, out[node, 0], out[node, 1] = gain - sharp * (low == high), knots[low], knots[high]
                    out[node, 2] = sums[low, _COUNT] + sums[high, _COUNT] > sums[last, _COUNT] or last == 1
        before = _gain(score, cross, square, sums[last, _R], sums[last, _H], prior)
        out[node, 3] = most - before + sharp * (threshold == fully_at)
    return out


@kernel
def _gain_of_ramp(sums: Floats, low: int, high: int, start: float, width: float, prior: float) -> float:
    """c = (x − start)/width between two knots, and 1 beyond. `sums` are running sums, but for the last."""
    last, slope = len(sums) - 2, 1 / width if width else 0.0
    r, rx = sums[high, _R] - sums[low, _R], sums[high, _RX] - sums[low, _RX]
    h, hx, hxx = (
        sums[high, _H] - sums[low, _H],
        sums[high, _HX] - sums[low, _HX],
        sums[high, _HXX] - sums[low, _HXX],
    )
    score = (rx - start * r) * slope + sums[last, _R] - sums[high, _R]
    beyond = sums[last, _H] - sums[high, _H]
    cross, square = (
        (hx - start * h) * slope + beyond,
        (hxx - 2 * start * hx + start**2 * h) * slope**2 + beyond,
    )
    return _gain(score, cross, square, sums[last, _R], sums[last, _H], prior)
