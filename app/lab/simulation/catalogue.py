"""The scenarios by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from app.lab.reading import Table
from app.lab.simulation import curved, scenarios, tables
from app.lab.simulation.study import Case
from gmcp_bandit.errors import InvalidInputError

_USUAL = ("gmcp", "lasso-bandit", "ols-bandit", "oful", "random", "oracle")
# The scenarios in which each user has candidates of their own, and the policies that can play those.
OPEN, WITH_CANDIDATES = ("news", "catalogue"), ("gmcp", "gmcp-linear", "random", "oracle")


@dataclass(frozen=True)
class Scenario:
    title: str
    cases: Sequence[Case]
    policies: Sequence[str] = _USUAL
    # What the average reward is called, where it is worth a plot.
    reward_name: str | None = None


def synthetic(name: str, steps: int | None, dimensions: Sequence[int], arms: Sequence[int]) -> Scenario:
    if name in curved.STREAMS:
        case = Case({}, partial(curved.played, name, steps))
        return Scenario(
            f"{curved.STREAMS[name].title} (simulated)",
            [case],
            ("gmcp", "random", "oracle") if name in OPEN else _USUAL,
            "Average reward",
        )
    if name == "study-1":
        cases = [
            Case({"d": d}, partial(scenarios.study_1, steps=steps or 1_000, d=d)) for d in dimensions or [100]
        ]
        return Scenario("Study 1: two arms, five true effects", cases)
    if name == "study-2":
        if len(dimensions) > 1:
            raise InvalidInputError(
                "invalid_option", "--dimension: study-2 varies the arms; give one dimension"
            )
        stream = partial(scenarios.study_2, steps=steps or 6_000, d=dimensions[0] if dimensions else 100)
        return Scenario(
            "Study 2: many arms, five true effects",
            [Case({"K": k}, partial(stream, arms=k)) for k in arms or [10]],
        )
    if name == "search-ads":
        case = Case({}, partial(scenarios.search_ads, steps=steps or 20_000))
        return Scenario(
            "Search ads (simulated)", [case], ("gmcp", "gmcp-linear", *_USUAL[1:]), "Average revenue"
        )
    case = Case({}, partial(scenarios.rare_clicks, steps=steps or 40_000))
    return Scenario("Rare clicks (simulated)", [case], reward_name="Click rate")


def warfarin(table: Table, steps: int | None) -> Scenario:
    case = Case({}, partial(scenarios.shuffled, steps=steps, table=tables.warfarin(table)))
    return Scenario(
        "Warfarin dosing", [case], (*_USUAL[:4], "always-medium", *_USUAL[4:]), "Share of correct doses"
    )


def labelled(table: Table, label: str, ignore: Sequence[str], steps: int | None) -> Scenario:
    case = Case({}, partial(scenarios.shuffled, steps=steps, table=tables.labelled(table, label, ignore)))
    return Scenario("A labelled table", [case], reward_name="Share of correct labels")
