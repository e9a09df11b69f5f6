"""An analysis's figures and its verdict in words, for the page and for the terminal."""

import math
from typing import NamedTuple

from gmcp_bandit.analysis.presenting.results import Results

_MOST_NAMED = 12
BY_ITSELF = "Each interval is for its outcome alone: among many, one in twenty misses by chance."


class Figures(NamedTuple):
    """All of one analysis get the decimals that its narrowest interval needs. Rates are in percent."""

    is_rate: bool
    decimals: int

    @classmethod
    def of(cls, analysis: Results) -> "Figures":
        estimates = [own for arm in analysis.arms.values() for own in (arm, arm.adjusted)]
        intervals = (interval for own in estimates for interval in (own.interval, own.difference_interval))
        widths = [high - low for low, high in filter(None, intervals)]
        width = min(filter(None, widths), default=1) * (100 if analysis.design.is_rate else 1)
        return cls(analysis.design.is_rate, min(max(math.ceil(1 - math.log10(width)), 0), 15))

    def level(self, value: float | None) -> str:
        return "-" if value is None else self._number(value, "") + "%" * self.is_rate

    def change(self, value: float | None) -> str:
        return "-" if value is None else self._number(value, "+") + " points" * self.is_rate

    def size(self, value: float) -> str:
        return self._number(abs(value), "")

    def span(self, interval: tuple[float, float] | None, of_changes: bool = False) -> str:
        if interval is None:
            return "-"
        return " to ".join(self._number(end, "+") if of_changes else self.level(end) for end in interval)

    def _number(self, value: float, sign: str) -> str:
        value, decimals = value * (100 if self.is_rate else 1), self.decimals
        # A bound that excludes 0 must not read as 0.
        while value and not round(value, decimals) and decimals < self.decimals + 3:
            decimals += 1
        return f"{value:{sign}z,.{decimals if round(value, decimals) else self.decimals}f}"


def percent(share: float, decimals: int = 0) -> str:
    least = 10.0 ** -(decimals + 2)
    return f"under {least:.{decimals}%}" if 0 < share < least else f"{share:.{decimals}%}"


def plain(value: float) -> str:
    """To three digits or more, and never with an exponent: a year stays a year."""
    decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 12) if value else 0
    return f"{value:z{',' * (abs(value) >= 10_000)}.{decimals}f}"


def outcomes(analysis: Results) -> list[tuple[str, Results]]:
    """The reward first. Each label says if lower is better."""
    named = [(analysis.design.outcome or "reward", analysis), *analysis.metrics.items()]
    return [(name + " (lower is better)" * own.design.lower_is_better, own) for name, own in named]


def overview(analysis: Results) -> tuple[list[str], list[list[str]]]:
    """The headers and the rows of a table of all outcomes."""
    rows = []
    for label, own in outcomes(analysis):
        figures = Figures.of(own)
        for k, (name, arm) in enumerate(own.arms.items()):
            against = [figures.change(arm.difference), figures.span(arm.difference_interval, True)]
            against = ["control", ""] if name == own.control else against
            rows.append(["" if k else label, name, figures.level(arm.mean), *against])
    return ["Outcome", "Arm", "If all got it", "Against control", "95% interval"], rows


def own_warnings(analysis: Results, metric: str) -> list[str]:
    """Those that the reward's report does not have too."""
    return [text for text in analysis.metrics[metric].warnings if text not in analysis.warnings]


def is_adjusted(analysis: Results) -> bool:
    """Whether the adjusted differences are worth showing beside the plain ones."""
    return any(arm.adjusted.difference != arm.difference for arm in analysis.arms.values())


def was_searched(analysis: Results) -> bool:
    return sum(arm.mean is not None for arm in analysis.arms.values()) > 1


def assumption(analysis: Results) -> str | None:
    if not (names := analysis.assumed_before):
        return None
    shown = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (
        len(names) > _MOST_NAMED
    )
    return (
        f"The adjusted estimates, any subgroups and the choice for each user assume that {shown} "
        f"{'were' if len(names) > 1 else 'was'} known before the draw, and can be far off otherwise. "
        "The other estimates use a column only if --before or --strata names it."
    )


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def verdict(analysis: Results) -> str:
    found, figures = analysis.personalisation, Figures.of(analysis)
    if found.interval is None or found.difference is None:
        why = "; see the warnings" if found.reason in analysis.warnings else f": {found.reason}"
        return f"The log cannot tell{why}."
    if found.interval[0] == found.interval[1] == 0:
        return f"It is not proven. No group was found that does better on another arm than {found.best_arm}."
    against = f"Against giving everyone {found.best_arm}, the best single arm, choosing for each user"
    if found.verdict != "better":
        span = figures.span(found.interval, True) + " points" * figures.is_rate
        return f"It is not proven. {against} changes the outcome by anything from {span}."
    near, far = map(figures.size, sorted(found.interval, key=abs))
    return (
        f"Yes. {against} {'lowers' if analysis.design.lower_is_better else 'raises'} the outcome by "
        f"{figures.size(found.difference)}{' points' * figures.is_rate} ({near} to {far})."
    )
