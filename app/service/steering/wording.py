"""A guardrail and its breach, in words."""

from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.breaches import GuardrailReport


def named(report: GuardrailReport) -> str:
    sides = (("at least", report.at_least), ("at most", report.at_most))
    bounds = " and ".join(f"{side} {bound:g}" for side, bound in sides if bound is not None)
    where = f" where {quoted(report.where)}" if report.where else ""
    times = " times the holdout" if report.times else ""
    return f"the guardrail on {quoted(report.metric)}{where} ({bounds}{times})"


def evidence(report: GuardrailReport) -> str:
    assert report.mean is not None and report.interval and report.limit is not None
    if recent := report.recent:
        seen = f"{recent.mean:.4g} over the latest {recent.decisions:,} decisions"
        seen += f", and proven beyond {recent.bound:.4g}"
    else:
        low, high = report.interval
        seen = (
            f"{report.mean:.4g} over {report.values:,} decisions, with the interval {low:.4g} to {high:.4g}"
        )
    return f"{named(report)} is breached: against a limit of {report.limit:.4g}, the mean is {seen}"
