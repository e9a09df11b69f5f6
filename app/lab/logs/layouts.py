"""What every kind of log has in common, once it is opened."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from app.lab.logs.fingerprints import Fingerprints
from app.lab.reading.common import located
from app.service.records import Record
from gmcp_bandit.data.types import CovariateType
from gmcp_bandit.errors import InvalidInputError


@dataclass(frozen=True)
class Roles:
    """What the user says of a table's columns."""

    # With several columns, each combination is an arm.
    arm: str | Sequence[str] | None = None
    reward: str | None = None
    probability: str | None = None
    ignore: Sequence[str] = ()
    randomised: bool = False
    trials: str | None = None
    # Those that the experiment has already.
    types: Mapping[str, CovariateType] = field(default_factory=dict)
    lower_is_better: bool = False
    unit: str | None = None
    before: Sequence[str] = ()
    strata: Sequence[str] = ()
    # Further outcomes; and those, named there or not, of which lower is better.
    metrics: Sequence[str] = ()
    lower_metrics: Sequence[str] = ()

    @property
    def all_metrics(self) -> list[str]:
        return list(dict.fromkeys([*self.metrics, *self.lower_metrics]))

    @property
    def factors(self) -> Sequence[str]:
        return [self.arm] if isinstance(self.arm, str) else self.arm or ()


@dataclass(frozen=True)
class ColumnReport:
    name: str
    role: Literal[
        "arm", "reward", "metric", "probability", "trials", "unit", "covariate", "ignored", "log field"
    ]
    read_as: str
    missing: int


class Layout(ABC):
    """How a file's rows become records."""

    kind: Literal["table", "export", "vw"]
    row_count: int
    notes: list[str]
    columns: Sequence[ColumnReport] = ()
    types: Mapping[str, CovariateType] = {}
    # The flags that change what is learned from the file, in one spelling.
    flags: Sequence[str] = ()
    # What a new experiment needs besides the arms and the family.
    options: Mapping[str, Any] = {}
    # The columns in which some outcome so far is a share of a total, and says nothing of how outcomes vary.
    averaged: frozenset[str] = frozenset()
    # By a metric's name, its column in a table.
    metric_columns: Mapping[str, str] = {}

    @abstractmethod
    def records(self, fingerprints: Fingerprints | None = None) -> Iterator[tuple[int, Record]]:
        """Each with its line. Rows that have no id of their own are also fed to `fingerprints`."""


def invalid(cause: str, line: int, column: str | None = None) -> InvalidInputError:
    return InvalidInputError("invalid_log", located(cause, line, column))
