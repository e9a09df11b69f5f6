"""What the service says of events."""

from typing import Literal, TypeAlias

from gmcp_bandit.report import Report

Miss: TypeAlias = Literal[
    "no_unit", "no_value", "bad_value", "no_key", "no_decision", "not_followed", "late", "second", "invalid"
]
Outcome: TypeAlias = Miss | Literal["matched", "duplicate", "waiting", "merged", "not_merged"]


def tally_name(metric: str, outcome: Outcome) -> str:
    return f"event:{outcome}:{metric}"


class EventReceipt(Report):
    success: bool = True
    outcomes: dict[str, int]
    """What became of them. A message counts once for each metric that names it, or for each experiment."""


class SourceStats(Report):
    """What became of the events that one metric names."""

    event: str
    matched: int
    duplicates: int
    unmatched: dict[Miss, int]
    """By reason, those that have one."""
    waiting: int
    """For the event that they follow."""


class EventStats(Report):
    metrics: dict[str, SourceStats]
    """By metric, the reward among them."""
    names: dict[str, int]
    """The events that were seen lately, named by a metric or not, the commonest first."""
    merged: int
    """How many ids were joined to another."""
    not_merged: int
    """How often one was not, since it belongs to someone else already."""
