"""An analysis's figures and its verdict in words, for the page and for the terminal."""

import math
from typing import NamedTuple

from gmcp_bandit.analysis.reports import Analysis


class Figures(NamedTuple):
    """All of one analysis get the decimals that its narrowest interval needs. Rates are in percent."""

    is_rate: bool
    decimals: int

    @classmethod
    def of(cls, analysis: Analysis) -> "Figures":
        widths = [arm.interval[1] - arm.interval[0] for arm in analysis.arms.values() if arm.interval]
        width = min(filter(None, widths), default=1) * (100 if analysis.design.is_rate else 1)
        return cls(analysis.design.is_rate, min(max(math.ceil(0.7 - math.log10(width)), 0), 15))

    def level(self, value: float | None) -> str:
        return "-" if value is None else self._number(value, "") + "%" * self.is_rate

    def change(self, value: float | None) -> str:
        return "-" if value is None else self._number(value, "+") + " points" * self.is_rate

    def span(self, interval: tuple[float, float] | None, of_changes: bool = False) -> str:
        if interval is None:
            return "-"
        return " to ".join(self._number(end, "+") if of_changes else self.level(end) for end in interval)

    def _number(self, value: float, sign: str) -> str:
        return f"{value * (100 if self.is_rate else 1):{sign}z,.{self.decimals}f}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def verdict(analysis: Analysis) -> str:
    found, figures = analysis.personalisation, Figures.of(analysis)
    if found.interval is None:
        return f"The log cannot tell: {found.reason}."
    if found.interval[0] == found.interval[1] == 0:
        return f"It is not proven. No group was found that does better on another arm than {found.best_arm}."
    return (
        f"{'Yes' if found.verdict == 'better' else 'It is not proven'}. "
        f"Against giving everyone {found.best_arm}, "
        "the best single arm, choosing for each user changes the outcome "
        f"by {figures.change(found.difference)} "
        f"({figures.span(found.interval, True)})."
    )
