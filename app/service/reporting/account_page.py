"""One page on an experiment, for a manager or a review board. It names no user, and runs no script."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape

from app.service.experiments.edits import in_words
from app.service.reporting.account import MOST_CHANGES, Account
from app.service.reporting.results import Result
from app.service.reporting.totals import as_time
from app.service.steering.wording import named
from app.service.studies.questions import DEFAULT_DECISIONS
from gmcp_bandit.analysis.presenting import page
from gmcp_bandit.analysis.presenting.page import tag
from gmcp_bandit.analysis.presenting.results import Results
from gmcp_bandit.analysis.presenting.wording import plain, sentence
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.scorecard import GOAL
from gmcp_bandit.metric import REWARD_NAME, Metric
from gmcp_bandit.options import Arm, Spec

_STYLE = """
.gmcp .words :is(th, td) { text-align: left; vertical-align: top; overflow-wrap: break-word; }
.gmcp .headline { font-size: 1.15rem; font-weight: 600; }
.gmcp .changes { padding: 0; list-style: none; }
.gmcp .changes > li { padding: 4px 0; border-bottom: 1px solid #dce1e8; }
.gmcp small { color: #566273; }
"""
_WHY = {
    "concluded": "it was concluded",
    "old_rule_changed": "the old rule changed",
    "holdout_added": "a holdout was added",
    "holdout_removed": "the holdout was removed",
}
_KINDS = {"logistic": "a rate", "linear": "a number", "poisson": "a count"}
_VERDICTS = {"better": "Better", "worse": "Worse", "unproven": "Not proven"}
_STATES = {"kept": "Kept", "breached": "Breached", "unproven": "Not proven kept or breached"}
_ROLES = {"import": "an import", "guardrail": "a guardrail", "keyless": "someone without a key"}
_METHOD = (
    "Each decision was drawn at random with a chance that was logged, and the scorecard compares the two "
    "sides by those chances. Its intervals, and the guardrails', hold however often anyone looked, so they "
    "allow for stopping early. Those of the further metrics also allow for their number. "
    "The part on the arms is another analysis, of the logged rows. "
)
_LONGEST_EDIT = 600


def document(account: Account, analysis: Results) -> str:
    title = f"Report on the experiment “{account.name}”"
    parts = [
        tag("h1", title),
        *_summary(account),
        *_scorecard(account),
        *_guardrails(account),
        *_design(account.spec),
        "<section>" + tag("h2", "Who did better on which arm"),
        tag(
            "p",
            f"By the reward, in up to {DEFAULT_DECISIONS:,} of this period's newest decisions.",
        ),
        *page.outcome(analysis, "h3"),
        "</section><section>",
        *_history(account),
        tag("h2", "The method") + tag("p", _METHOD + page.METHOD) + "</section>",
    ]
    return page.framed(
        title, f'<article class="gmcp"><style>{page.STYLE}{_STYLE}</style>{"".join(parts)}</article>'
    )


def _summary(account: Account) -> Iterator[str]:
    since, result = _time(as_time(account.started_at)), account.result
    if result:
        state = f"This comparison ran from {since} to {_time(result.ended)}, when {_ending(result)}."
        state += f" The reason given: {result.reason}" * bool(result.reason)
    else:
        stopped = " The bandit is stopped, and everyone gets the old rule." * account.spec.is_stopped
        state = f"This comparison has run since {since}, and goes on.{stopped}"
    yield tag("p", state)
    yield f'<p class="headline">{escape(_headline(account))}</p>'
    if account.warnings:
        yield f'<ul class="warnings">{"".join(tag("li", sentence(text)) for text in account.warnings)}</ul>'
    late = " Outcomes that came after its end are counted, and more may come." * bool(result)
    yield f"<p>{tag('small', f'Written {_time(as_time(account.made_at))}.{late}')}</p>"


def _headline(account: Account) -> str:
    """A gain is never told without what is proven against it."""
    aim = GOAL if GOAL in account.metrics and account.spec.goal else REWARD_NAME
    lift = account.metrics[aim]
    other, label = _other(lift, account.spec), f"the {aim}"
    if lift.verdict != "unproven":
        size = _change(lift, _is_rate(account.spec, aim))
        found = f"The bandit did {lift.verdict} than {other} on {label}: {size}."
    elif lift.interval:
        found = f"It is not proven that the bandit did better or worse than {other} on {label}."
    else:
        found = f"There is no verdict on {label}{f': {lift.reason}' if lift.reason else ''}."
    worse = [f"“{name}”" for name, own in account.metrics.items() if own.verdict == "worse" and name != aim]
    against = [f"it did worse on {', '.join(worse)}"] * bool(worse)
    against += [f"{named(own)} was breached" for own in account.guardrails if own.state == "breached"]
    against += [lift.caveat] if lift.caveat and lift.interval else []
    turn = "But" if lift.verdict == "better" else "Also,"
    return found + f" {turn} {'; and '.join(against)}." * bool(against)


def _scorecard(account: Account) -> Iterator[str]:
    spec, reward, rows = account.spec, account.metrics[REWARD_NAME], []
    for name, lift in account.metrics.items():
        is_rate = _is_rate(spec, name)
        verdict = _VERDICTS[lift.verdict] if lift.interval else "No verdict"
        rows.append(
            [
                name,
                _level(lift.baseline_reward, is_rate),
                _change(lift, is_rate),
                f"{lift.decisions:,}",
                verdict,
            ]
        )
    other = _other(reward, spec)
    yield tag("h2", "The scorecard") + tag("p", f"The bandit's choices against {other}, for each decision.")
    yield _table(["Metric", other.capitalize(), "Difference (95% interval)", "Decisions", "Verdict"], rows)
    for name, lift in account.metrics.items():
        if remark := lift.caveat if lift.interval else lift.reason:
            yield tag("p", f"{name}: {remark}.")


def _guardrails(account: Account) -> Iterator[str]:
    yield tag("h2", "The guardrails")
    if not account.guardrails:
        yield tag("p", "There were none.")
        return
    rows = []
    for own in account.guardrails:
        is_rate = _is_rate(account.spec, own.metric)
        span = f" ({' to '.join(_level(end, is_rate) for end in own.interval)})" if own.interval else ""
        state = _STATES[own.state] + (
            f", in the latest {own.recent.decisions:,} decisions" if own.recent else ""
        )
        label = named(own).removeprefix("the guardrail on ") + f"; a breach {own.on_breach}s"
        rows.append(
            [label, _level(own.limit, is_rate), _level(own.mean, is_rate) + span, f"{own.values:,}", state]
        )
    yield _table(["Guardrail", "Limit", "Mean (95% interval)", "Decisions", "State"], rows)
    stood = " These are as they stood at the end." * bool(account.result)
    yield tag(
        "p",
        "A guardrail limits a mean over the bandit's decisions, and is no guarantee for any one person. "
        f"A mean that is steered right to its limit is proven neither kept nor breached.{stood}",
    )


def _design(spec: Spec) -> Iterator[str]:
    weights = " ".join(f"{weight:+g} × {name}" for name, weight in spec.weights.items()).removeprefix("+")
    other, draws, sticky = "The bandit's own random draws", "As many as learning needs", "Gets a new decision"
    if spec.holdout:
        rule = "an arm at random" if spec.holdout_arm is None else f"“{spec.holdout_arm}”"
        other = f"A holdout of {100 * spec.holdout.share:g}%, which gets {rule} or the request's own old rule"
    if spec.min_exploration:
        draws = f"At least {100 * spec.min_exploration:g}% of the bandit's decisions"
    if spec.sticky_seconds:
        sticky = f"Keeps their arm for {_duration(spec.sticky_seconds)}"
    facts = {
        "Arms": "; ".join([*map(_arm, spec.arms), *["any that a request brings"] * spec.open_arms]),
        "Compared with": other,
        "It tries to earn": weights if spec.goal else "The reward",
        "Random draws": draws + f", and the first {spec.burn_in:,}" * bool(spec.burn_in),
        "Whoever comes back": sticky,
        **{f"Metric “{name}”": _metric(own) for name, own in spec.measured.items()},
        **{f"Metric “{name}”": " per ".join(own.ratio) for name, own in spec.metrics.items() if own.ratio},
        "Audit": "Each decision keeps its explanation" if spec.audit else "Off",
        "Decisions are kept": f"For {spec.retention_days:g} days"
        if spec.retention_days
        else "Until they are erased",
    }
    yield tag("h2", "The design") + _table([], facts.items())
    yield f"<details>{tag('summary', 'All options, as JSON')}{tag('code', _without_payloads(spec))}</details>"


def _history(account: Account) -> Iterator[str]:
    if account.others:
        rows = (
            [
                str(own.number),
                f"{_time(own.started)} to {_time(own.ended)}",
                sentence(_ending(own)),
                _VERDICTS[own.metrics[REWARD_NAME].verdict],
            ]
            for own in account.others
        )
        yield tag("h2", "Its other comparisons") + _table(["Number", "Period", "End", "The reward"], rows)
    yield tag("h2", "Every change")
    if len(account.changes) == MOST_CHANGES:
        yield tag("p", f"These are the newest {MOST_CHANGES:,}. `gmcp export --changes` writes them all.")
    items = []
    for time, author, edits, reason in account.changes:
        who = author.key or _ROLES.get(author.role, f"a key with the role {author.role}")
        is_later = account.ended_at is not None and time > account.ended_at
        when = ", before this comparison" * (time < account.started_at) + ", after this comparison" * is_later
        lines = [
            text[:_LONGEST_EDIT] + "…" * (len(text) > _LONGEST_EDIT)
            for edit in edits
            for text in in_words(*edit)
        ]
        lines += [f"Reason: {reason}"] * bool(reason)
        head = tag("small", f"{_time(as_time(time))}, by {who}{when}")
        items.append(f"<li>{head}{''.join(tag('div', line) for line in lines)}</li>")
    yield f'<ol class="changes">{"".join(items)}</ol>' if items else tag("p", "There was none.")


def _ending(result: Result) -> str:
    shipped = "the bandit itself" if result.ship is None else f"“{result.ship}”"
    return (
        _WHY[result.why]
        + f" by {result.by}" * bool(result.by)
        + f", and {shipped} was shipped" * (result.why == "concluded")
    )


def _arm(arm: Arm) -> str:
    shown = arm.model_dump(exclude={"name", "features", "payload"}, exclude_defaults=True)
    rest = ", ".join(
        name if own is True else f"{name.replace('_', ' ')} {own}" for name, own in shown.items()
    )
    return f"“{arm.name}”" + f" ({rest})" * bool(rest)


def _metric(metric: Metric) -> str:
    text = (
        f"{_KINDS[metric.family].capitalize()}, and {'less' if metric.lower_is_better else 'more'} is better"
    )
    if metric.settling_seconds:
        text += f"; final after {_duration(metric.settling_seconds)}, and {metric.default:g} if nothing came"
    return text


def _without_payloads(spec: Spec) -> str:
    return spec.model_dump_json(exclude={"arms": {"__all__": {"payload", "features"}}})


def _other(lift: LiftReport, spec: Spec) -> str:
    is_paused = spec.holdout and spec.holdout.arm != spec.holdout_arm
    return "the old rule" if lift.against == "holdout" and not is_paused else "random play"


def _is_rate(spec: Spec, name: str) -> bool:
    is_priced = name == REWARD_NAME and any(arm.value != 1 for arm in spec.arms)
    return name in spec.measured and spec.measured[name].family == "logistic" and not is_priced


def _level(value: float | None, is_rate: bool) -> str:
    return "-" if value is None else f"{plain(100 * value)}%" if is_rate else plain(value)


def _change(lift: LiftReport, is_rate: bool) -> str:
    if lift.difference is None or lift.interval is None:
        return "-"
    value, low, high = (
        "+" * (n > 0) + plain(n * (100 if is_rate else 1)) for n in (lift.difference, *lift.interval)
    )
    return f"{value}{' points' * is_rate} ({low} to {high})"


def _duration(seconds: float) -> str:
    units = ((86_400, "days"), (3_600, "hours"), (60, "minutes"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "seconds"))
    return f"{seconds / size:.4g} {unit}"


def _time(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = f"<tr>{''.join(tag('th', header) for header in headers)}</tr>" * bool(headers)
    body = "".join(f"<tr>{''.join(tag('td', cell) for cell in row)}</tr>" for row in rows)
    return f'<div class="wide"><table class="words">{head}{body}</table></div>'
