"""An analysis as one page of HTML, for a reader who is no statistician. Every text is escaped here."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import NamedTuple

from gmcp_bandit.analysis.presenting.results import Results
from gmcp_bandit.analysis.presenting.wording import (
    BY_ITSELF,
    Figures,
    assumption,
    is_adjusted,
    outcomes,
    overview,
    percent,
    plain,
    sentence,
    verdict,
    was_searched,
)

STYLE = """
.gmcp { max-width: 58rem; margin: 0 auto; padding: 1rem; color: #1b2430; background: #fff;
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
.gmcp h1 { font-size: 1.5rem; line-height: 1.25; }
.gmcp h2 { margin: 1.8rem 0 0.4rem; font-size: 1.15rem; }
.gmcp section { margin-top: 2.5rem; border-top: 2px solid #1b2430; }
.gmcp section > h2 { margin-top: 0.6rem; font-size: 1.35rem; }
.gmcp h3 { margin: 1.5rem 0 0.4rem; font-size: 1.05rem; }
.gmcp table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
.gmcp th, .gmcp td { padding: 4px 8px; text-align: right; border-bottom: 1px solid #dce1e8; }
.gmcp th, .gmcp td { overflow-wrap: normal; }
.gmcp tr > :first-child { text-align: left; overflow-wrap: anywhere; min-width: 4.5em; }
.gmcp .figure { white-space: nowrap; }
.gmcp .wide { overflow-x: auto; }
.gmcp svg { display: block; width: 100%; min-width: 9rem; height: 24px; overflow: visible; }
.gmcp .forest td { padding-block: 0; }
.gmcp .forest td:nth-child(2) { width: 42%; }
.gmcp .within td:first-child { padding-left: 2rem; color: #566273; }
.gmcp .warnings { padding: 0.6rem 0.6rem 0.6rem 2rem; background: #fdf3e1; border-radius: 6px; }
@media (max-width: 36rem) {
  .gmcp { padding: 0.25rem; font-size: 14px; }
  .gmcp th, .gmcp td { padding-inline: 4px; }
  .gmcp .forest tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #dce1e8; }
  .gmcp .forest tr > * { border: 0; }
  .gmcp .forest tr > :first-child { flex: 1 1 7rem; padding-left: 4px; }
  .gmcp .forest tr > :nth-child(2) { order: 1; width: 100%; }
}
"""
METHOD = (
    "Each row counts by the inverse of the chance that it had of its arm, so those who got an arm stand for "
    "everyone. A regression on the covariates that were known before the draw, fitted to other rows, takes "
    "out noise; the estimates hold even if it is wrong. "
    "Intervals are 95% intervals for a single look at the data. They take units as "
    "independent, and each arm's is for that arm alone. Subgroups "
    "were searched for among rules of one or two "
    "conditions, with a test that allows for the whole search, and "
    "their intervals are widened for having been "
    "picked. The rule that chooses for each user was tried only on rows that it had not learned from. Rows "
    "without an outcome are left out. Where an earlier covariate says who they are, the rest are weighed by "
    "it; whatever else had a part in the loss can still bias the comparison."
)


class _Line(NamedTuple):
    label: str
    value: float
    interval: tuple[float, float]
    is_within: bool = False


def document(analysis: Results) -> str:
    return framed(_title(analysis), article(analysis))


def framed(title: str, body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}</head><body>{body}</body></html>\n"
    )


def _title(analysis: Results) -> str:
    outcome, file = analysis.design.outcome, analysis.design.file
    names = ", ".join([outcome or "the reward", *analysis.metrics])
    return f"Analysis of {names} by arm" + f", from {file}" * bool(file)


def article(analysis: Results) -> str:
    return f'<article class="gmcp"><style>{STYLE}</style>{"".join(_parts(analysis))}</article>'


def _parts(analysis: Results) -> Iterator[str]:
    yield tag("h1", _title(analysis))
    if analysis.metrics:
        yield tag("h2", "All outcomes") + table(*overview(analysis)) + tag("p", BY_ITSELF)
        for name, own in outcomes(analysis):
            yield f"<section>{tag('h2', f'Outcome: {name}')}{''.join(outcome(own, 'h3'))}</section>"
    else:
        yield from outcome(analysis, "h2")
    yield from _balance(analysis)
    yield tag("h2", "The method") + tag("p", METHOD)


def outcome(analysis: Results, heading: str) -> Iterator[str]:
    figures, design, arms = Figures.of(analysis), analysis.design, analysis.arms
    if analysis.warnings:
        yield f'<ul class="warnings">{"".join(tag("li", sentence(text)) for text in analysis.warnings)}</ul>'
    yield tag(heading, "The design")
    people = f" from {design.units:,} units" if design.units < design.rows else ""
    within = f" with the same {' and '.join(design.strata)}" * bool(design.strata)
    chances = (
        "are taken to have been the same for everyone" + within
        if design.allocation == "fixed"
        else "changed from row to row, and were logged"
    )
    yield tag(
        "p",
        f"There are {design.rows:,} rows{people}, on {len(arms)} arms, and "
        f"the estimates rest on {analysis.samples:,} "
        f"of them. The chances of the arms {chances}. The control is {analysis.control}. "
        f"A {'lower' if design.lower_is_better else 'higher'} {design.outcome or 'reward'} is better.",
    )
    yield tag(heading, "What each arm would earn if everyone got it")
    rows = (
        [name, f"{arm.assigned:,}", f"{arm.missing:,}", figures.level(arm.mean), figures.span(arm.interval)]
        for name, arm in arms.items()
    )
    yield table(["Arm", "Rows", "No outcome", "Mean", "95% interval"], rows)
    reasons = {
        name: arm.reason for name, arm in arms.items() if arm.reason and arm.reason not in analysis.warnings
    }
    yield from (tag("p", f"{name}: {reason}.") for name, reason in reasons.items())
    if lines := list(_lines(analysis)):
        yield tag(heading, "Differences, and who does better on which arm")
        yield tag("p", "A bar that does not cross the line of no difference is unlikely to be chance.")
        yield _forest(lines, figures)
        if not analysis.subgroups and was_searched(analysis):
            yield tag(
                "p", "No group of users was shown to differ. A small difference could have been missed."
            )
    yield tag(heading, "Does choosing for each user pay?") + tag("p", verdict(analysis))
    if assumed := assumption(analysis):
        yield tag(heading, "What is assumed") + tag("p", assumed)


def _balance(analysis: Results) -> Iterator[str]:
    if analysis.balance:
        names = sorted({arm for means in analysis.balance.values() for arm in means})
        yield tag("h2", "The balance of the arms") + tag(
            "p", "Each arm's mean of a covariate. They should be close."
        )
        means = (
            [label, *(plain(own[n]) if n in own else "-" for n in names)]
            for label, own in analysis.balance.items()
        )
        yield table(["Covariate", *names], means)


def _lines(analysis: Results) -> Iterator[_Line]:
    for name, arm in analysis.arms.items():
        if name != analysis.control and arm.difference is not None and arm.difference_interval:
            yield _Line(f"{name} against {analysis.control}", arm.difference, arm.difference_interval)
        adjusted = arm.adjusted.difference, arm.adjusted.difference_interval
        if name != analysis.control and is_adjusted(analysis) and adjusted[0] is not None and adjusted[1]:
            label = f"{name} against {analysis.control}, " * (arm.difference is None)
            yield _Line(f"{label}adjusted", adjusted[0], adjusted[1], True)
        for group in (group for group in analysis.subgroups if group.arm == name):
            other = f", against {group.against}" * (group.against != analysis.control)
            label = f"{name}{other}, " * bool(other or arm.difference is None)
            yield _Line(
                f"{label}where {group.rule} ({percent(group.share)})", group.difference, group.interval, True
            )
            yield _Line(f"{label}elsewhere", group.elsewhere, group.elsewhere_interval, True)


def _forest(lines: Sequence[_Line], figures: Figures) -> str:
    ends = [0.0, *(end for line in lines for end in line.interval)]
    low, width = min(ends), max(ends) - min(ends) or 1.0

    def at(value: float) -> str:
        return f"{4 + 92 * (value - low) / width:.2f}%"

    rows = []
    for label, value, interval, is_within in lines:
        colour = "#c44f00" if is_within else "#0072b2"
        bar = (
            f'<svg role="img" aria-label="{escape(figures.span(interval, True))}">'
            f'<line x1="{at(0)}" x2="{at(0)}" y1="0" y2="24" stroke="#566273"/>'
            f'<line x1="{at(interval[0])}" x2="{at(interval[1])}" y1="12" '
            f'y2="12" stroke="{colour}" stroke-width="2"/>'
            f'<circle cx="{at(value)}" cy="12" r="4" fill="{colour}"/></svg>'
        )
        numbers = figure(figures.change(value)) + figure(figures.span(interval, True))
        rows.append(f'<tr class="{"within" * is_within}">{tag("td", label)}<td>{bar}</td>{numbers}</tr>')
    zero = f'<svg><text x="{at(0)}" y="18" text-anchor="middle" font-size="13">0</text></svg>'
    head = f"<tr><th>Comparison</th><th>{zero}</th><th>Difference</th><th>95% interval</th></tr>"
    return f'<table class="forest">{head}{"".join(rows)}</table>'


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """After its first column come figures. If they do not fit, it scrolls."""
    head = "".join(tag("th", header) for header in headers)
    body = (f"<tr>{tag('td', label)}{''.join(map(figure, cells))}</tr>" for label, *cells in rows)
    return f'<div class="wide"><table><tr>{head}</tr>{"".join(body)}</table></div>'


def figure(text: str) -> str:
    """An interval may break between its ends."""
    ends = (f'<span class="figure">{escape(end)}</span>' for end in text.split(" to "))
    return f"<td>{' to '.join(ends)}</td>"


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"
