"""What an analysis says. Every interval is a 95% one."""

from typing import Literal

from pydantic import Field

from gmcp_bandit.report import Pair, Report


class Estimates(Report):
    mean: float | None = None
    """What it would earn if everyone got it."""
    interval: Pair | None = None
    difference: float | None = None
    """From the control, among the users who could have got either."""
    difference_interval: Pair | None = None
    reason: str | None = None
    """Why the log cannot tell."""


class ArmResult(Estimates):
    """Its estimates use only the columns that are known to have come before the draw."""

    adjusted: Estimates = Estimates()
    """The same with every usable column, which assumes what the report's `assumed_before` says."""
    assigned: int
    missing: int
    """How many of its rows have no outcome."""


class Personalisation(Report):
    """What a rule that was learned from part of the log earns on the rest, over the best single arm."""

    best_arm: str | None = None
    difference: float | None = None
    interval: Pair | None = None
    verdict: Literal["better", "unproven"] = "unproven"
    reason: str | None = None
    assumed_before: list[str] = Field([])
    """The undeclared columns that it takes to have been known before the draw."""


class Subgroup(Report):
    rule: str
    covariates: list[str]
    share: float
    arm: str
    against: str
    difference: float
    """The arm's mean less the other's, where the rule holds."""
    interval: Pair
    elsewhere: float
    elsewhere_interval: Pair
    assumed_before: list[str] = Field([])
    """The undeclared columns that it takes to have been known before the draw."""


class Design(Report):
    rows: int
    """With those that have no outcome, or that the randomisation cannot speak for."""
    units: int
    allocation: Literal["fixed", "adaptive"]
    """Whether each arm's chance was the same for everyone."""
    lower_is_better: bool
    is_rate: bool
    """Every reward is 0 or 1."""
    outcome: str | None = None
    """Its column in a table."""
    file: str | None = None
    strata: list[str] = Field([])


class Results(Report):
    samples: int
    """The rows that the estimates rest on."""
    control: str | None
    arms: dict[str, ArmResult]
    personalisation: Personalisation
    subgroups: list[Subgroup]
    warnings: list[str]
    design: Design
    balance: dict[str, dict[str, float]] = Field({})
    """For some covariates, each arm's mean, weighted by the probabilities."""
    assumed_before: list[str] = Field([])
    """The undeclared columns that the adjusted estimates take to have been known before the draw."""
    metrics: dict[str, "Results"] = Field({}, exclude_if=lambda metrics: not metrics)
    """The same report for each further outcome that was asked for."""
