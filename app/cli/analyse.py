"""`gmcp analyse` and `gmcp plan`."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import reading
from app.cli.settings import AsJson
from gmcp_bandit.errors import InvalidInputError

if TYPE_CHECKING:
    from gmcp_bandit.analysis.presenting.results import Results


def analyse(
    file: reading.LogFile,
    arm: reading.ArmColumns = None,
    reward: reading.RewardColumn = None,
    metric: reading.MetricColumns = None,
    lower_metric: reading.LowerMetricColumns = None,
    probability: reading.ProbabilityColumn = None,
    unit: reading.UnitColumn = None,
    control: Annotated[
        str | None, typer.Option(metavar="ARM", help="The arm that the others are set against.")
    ] = None,
    ignore: reading.IgnoredColumns = None,
    lower_is_better: reading.LowerIsBetter = False,
    html: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write a report that needs no other file.")
    ] = None,
    as_json: AsJson = False,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the split of the rows into folds.")] = 0,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.DecimalMark = None,
    text: reading.TextColumns = None,
    missing: reading.MissingValues = None,
    sheet: reading.Sheet = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    trials: reading.TrialsColumn = None,
    before: reading.EarlierColumns = None,
    strata: reading.StrataColumns = None,
) -> None:
    """Say what each arm earns, and who does better on which.

    Every column without another role is a covariate. The arms' own estimates use only those that --before
    or --strata names.

    Example: gmcp analyse trial.csv --arm drug --reward pressure --control placebo --html report.html
    """
    from app.cli import terminal
    from app.lab.analyse import analyse_log
    from app.lab.logs import Roles, open_log
    from app.lab.reading import ReadOptions
    from app.lab.writing import replacing
    from gmcp_bandit.analysis.analysing import STEPS
    from gmcp_bandit.analysis.presenting.wording import own_warnings

    if html and html.exists() and file.exists() and html.samefile(file):
        raise InvalidInputError("invalid_option", "--html: would overwrite the log; name another file")
    roles = Roles(
        arm,
        reward,
        probability,
        ignore or (),
        probability is None,
        trials,
        {},
        lower_is_better,
        unit,
        before or (),
        strata or (),
        metric or (),
        lower_metric or (),
    )
    options = ReadOptions(encoding, delimiter, decimal, text, missing, sheet, header_line, no_header)
    with terminal.progress() as progress:
        checking = progress.add_task("Checking", total=None)
        log = open_log(file, roles, options)
        progress.remove_task(checking)
        rows = progress.add_task("Reading", total=log.row_count)
        steps = progress.add_task("Analysing", total=STEPS * (1 + len(roles.all_metrics)))
        report = analyse_log(
            log,
            control,
            seed,
            lambda count: progress.update(rows, completed=count),
            lambda: progress.advance(steps),
        )
    name = None if str(file) == "-" else file.name.encode(errors="replace").decode()
    report = report.model_copy(update={"design": report.design.model_copy(update={"file": name})})
    if html:
        with replacing(html) as draft:
            draft.write_text(report.to_html(), "utf-8")
    if as_json:
        typer.echo(json.dumps(report.to_dict(), allow_nan=False))
    else:
        _show_all(report)
    warnings = [f"{name}: {text}" for name in report.metrics for text in own_warnings(report, name)]
    terminal.remarks(log.notes, [*report.warnings, *warnings], to_stderr=as_json)


def _show_all(report: "Results") -> None:
    from app.lab.logs.report import printable
    from gmcp_bandit.analysis.presenting.wording import BY_ITSELF, outcomes, overview

    for name, own in outcomes(report):
        if report.metrics:
            typer.echo(("" if own is report else "\n") + printable(f"Outcome: {name}"))
        _show(own)
    if report.metrics:
        typer.echo("\nAll outcomes")
        _show_table(*overview(report))
        typer.echo(BY_ITSELF)


def _show_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from app.cli import terminal
    from app.lab.logs.report import printable

    columns = (Column(header, justify="right", overflow="fold") for header in headers[1:])
    table = Table(Column(headers[0], overflow="fold"), *columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for cells in rows:
        table.add_row(*(Text(printable(cell)) for cell in cells))
    terminal.show(table)


def _show(report: "Results") -> None:
    from app.lab.logs.report import printable
    from gmcp_bandit.analysis.presenting.wording import (
        Figures,
        assumption,
        is_adjusted,
        percent,
        verdict,
        was_searched,
    )

    figures = Figures.of(report)
    headers = ["Arm", "Rows", "If all got it", "95% interval", "Against control", "95% interval"]
    headers += ("Adjusted", "95% interval") * is_adjusted(report)
    rows, lines = [], []
    for name, arm in report.arms.items():
        against = [
            text
            for own in (arm, arm.adjusted)[: 1 + is_adjusted(report)]
            for text in (figures.change(own.difference), figures.span(own.difference_interval, True))
        ]
        cells = (
            name,
            f"{arm.assigned:,}",
            figures.level(arm.mean),
            figures.span(arm.interval),
            *(["control"] if name == report.control else against),
        )
        rows.append(cells)
        lines += [f"{name}: {arm.reason}."] if arm.reason and arm.reason not in report.warnings else []
    _show_table(headers, rows)
    lines += [
        f"Where {group.rule} ({percent(group.share)} of the users), {group.arm} against {group.against} is "
        f"{figures.change(group.difference)} ({figures.span(group.interval, True)}); elsewhere it is "
        f"{figures.change(group.elsewhere)} ({figures.span(group.elsewhere_interval, True)})."
        for group in report.subgroups
    ] or ["No group of users was shown to differ in which arm suits it."] * was_searched(report)
    for line in filter(
        None, (*lines, f"Does choosing for each user pay? {verdict(report)}", assumption(report))
    ):
        typer.echo(printable(line))


def plan(
    baseline: Annotated[
        float, typer.Option(help="The old rule's reward per decision, such as a rate of 0.05.")
    ],
    gain: Annotated[float, typer.Option(help="What the bandit adds to it, such as 0.01.")],
    holdout: Annotated[
        float, typer.Option(help="The share of the traffic that stays on the old rule.")
    ] = 0.1,
    spread: Annotated[
        float | None, typer.Option(help="A reward's standard deviation. Without it, rewards are clicks.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say how many decisions it takes to prove a gain.

    Example: gmcp plan --baseline 0.05 --gain 0.01 --holdout 0.1
    """
    from gmcp_bandit.evaluation.planning import decisions_needed

    decisions = decisions_needed(baseline, gain, holdout, spread)
    said = f"About {decisions:,} decisions prove that gain in 4 runs of 5, once the bandit earns it."
    typer.echo(json.dumps({"decisions": decisions}) if as_json else said)
