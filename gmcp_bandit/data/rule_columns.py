"""Rules as columns: in front of a frame's own, and as the tables that kernels read."""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat

import numpy as np

from gmcp_bandit.data.moments import Moments
from gmcp_bandit.data.names import Naming
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.glm.design import Compressed, Dense, Design, Sparse
from gmcp_bandit.kernel import Floats, Indices, Ints, brief_kernel, kernel
from gmcp_bandit.rules import MISSING_SUFFIX, Rule

# The columns of a table of conditions: its rule; its feature, and the one that says it is missing; its form.
OF_RULE, FEATURE, MISSING, SIGN, THRESHOLD, FULLY_AT = range(6)


def condition_table(keys: Sequence[str], number: Callable[[str], int]) -> Floats:
    """A row for each condition of these rules. `number` numbers the features."""
    rows = [
        (k, number(feature), number(feature + MISSING_SUFFIX), 1 if above else -1, threshold, fully_at)
        for k, key in enumerate(keys)
        for feature, above, threshold, fully_at, _ in Rule.of(key).conditions
    ]
    return np.array(rows, float).reshape(-1, 6)


@brief_kernel
def holds(x: float, sign: float, threshold: float, fully_at: float) -> float:
    """`Condition.value`. NaN gives 0."""
    if not sign * (x - threshold) > 0:
        return 0.0
    return 1.0 if fully_at == threshold else min((x - threshold) / (fully_at - threshold), 1.0)


class RulesFirst:
    """The names of the columns, which keep their numbers as the frame's own grow in number."""

    def __init__(self, keys: Sequence[str], own: Naming) -> None:
        self.keys, self.own = keys, own
        self._places = {key: k for k, key in enumerate(keys)}
        inputs: dict[str, int] = {}
        self.conditions = condition_table(keys, lambda name: inputs.setdefault(name, len(inputs)))
        self.inputs = list(inputs)

    def find(self, names: Iterable[str]) -> Ints:
        found = self.own.find(names := list(names))
        rules = np.fromiter(map(self._places.get, names, repeat(-1)), np.int64, len(names))
        return np.where(found < 0, rules, found + len(self.keys))

    def take(self, numbers: Ints | Indices | Sequence[int]) -> list[str]:
        places, count = np.array(numbers, np.int64), len(self.keys)
        own = iter(self.own.take(places[places >= count] - count))
        return [self.keys[j] if j < count else next(own) for j in places.tolist()]

    def since(self, first: int) -> list[str]:
        return [*self.keys[first:], *self.own.since(max(0, first - len(self.keys)))]


def with_rules(frame: Frame, keys: Sequence[str], known: Naming | None = None) -> Frame:
    """The very same frame if there are none. Its names are the `known` ones, if those still fit."""
    if not keys:
        return frame
    if isinstance(known, RulesFirst) and known.own is frame.names and known.keys == keys:
        names = known
    else:
        names = RulesFirst(keys, frame.names)
    built = Dense(_values(values_of(frame, names.inputs), names.conditions, len(keys)))
    design: Design
    if isinstance(frame.design, Dense):
        design = Dense(np.hstack([built.array, frame.design.array]))
    else:
        design = Sparse(
            Compressed(*_joined(built.array, *frame.design.data)), len(keys) + frame.design.width
        ).packed()
    table = np.vstack([Moments.of(built).table, frame.moments.table])
    return Frame(design, names, Moments(design.shape[0], table))


def values_of(frame: Frame, names: Sequence[str]) -> Floats:
    """By row and name. A feature that the frame lacks is 0."""
    columns = frame.positions(names)
    wanted, values = np.unique(columns[columns >= 0]), np.zeros((frame.design.shape[0], len(names)))
    values[:, columns >= 0] = frame.design.select(wanted).dense()[
        :, wanted.searchsorted(columns[columns >= 0])
    ]
    return values


def values_or_nan(frame: Frame, names: Sequence[str]) -> Floats:
    """As `values_of`, but NaN where a feature was sent as null."""
    values = values_of(frame, names)
    if (frame.positions(missing := [name + MISSING_SUFFIX for name in names]) >= 0).any():
        values[values_of(frame, missing) != 0] = np.nan
    return values


@kernel
def _values(inputs: Floats, conditions: Floats, rules: int) -> Floats:
    out, numbers = np.ones((len(inputs), rules)), conditions[:, :SIGN].astype(np.int64)
    for i in range(len(inputs)):
        for c in range(len(conditions)):
            x = np.nan if inputs[i, numbers[c, MISSING]] else inputs[i, numbers[c, FEATURE]]
            out[i, numbers[c, OF_RULE]] *= holds(
                x, conditions[c, SIGN], conditions[c, THRESHOLD], conditions[c, FULLY_AT]
            )
    return out


@kernel
def _joined(built: Floats, starts: Ints, positions: Indices, values: Floats) -> tuple[Ints, Indices, Floats]:
    room, count = np.count_nonzero(built) + starts[-1] - starts[0] + 1, 0
    new_starts, new_positions, new_values = (
        np.zeros(len(starts), np.int64),
        np.empty(room, np.uint32),
        np.empty(room),
    )
    for i in range(len(built)):
        for j in range(built.shape[1]):
            new_positions[count], new_values[count] = j, built[i, j]
            count += built[i, j] != 0
        for k in range(starts[i], starts[i + 1]):
            new_positions[count], new_values[count] = positions[k] + built.shape[1], values[k]
            count += 1
        new_starts[i + 1] = count
    return new_starts, new_positions[:count], new_values[:count]
