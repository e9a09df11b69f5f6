"""`gmcp analyse` and `gmcp plan`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import reading
from app.cli.settings import AsJson
from gmcp_bandit.errors import InvalidInputError

if TYPE_CHECKING:
    from gmcp_bandit.analysis.reports import Analysis


def analyse(
    file: reading.LogFile,
    arm: reading.ArmColumns = None,
    reward: reading.RewardColumn = None,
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
    )
    options = ReadOptions(encoding, delimiter, decimal, text, missing, sheet, header_line, no_header)
    with terminal.progress() as progress:
        checking = progress.add_task("Checking", total=None)
        log = open_log(file, roles, options)
        progress.remove_task(checking)
        rows = progress.add_task("Reading", total=log.row_count)
        steps = progress.add_task("Analysing", total=STEPS)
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
        _show(report)
    terminal.remarks(log.notes, report.warnings, to_stderr=as_json)


def _show(report: "Analysis") -> None:
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from app.cli import terminal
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
    headers = ["Rows", "If all got it", "95% interval", "Against control", "95% interval"]
    headers += ("Adjusted", "95% interval") * is_adjusted(report)
    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    table, lines = Table(Column("Arm", overflow="fold"), *columns, box=box.SIMPLE_HEAD, pad_edge=False), []
    for name, arm in report.arms.items():
        against = [
            text
            for own in (arm, arm.adjusted)[: 1 + is_adjusted(report)]
            for text in (figures.change(own.difference), figures.span(own.difference_interval, True))
        ]
        cells = (
            printable(name),
            f"{arm.assigned:,}",
            figures.level(arm.mean),
            figures.span(arm.interval),
            *(["control"] if name == report.control else against),
        )
        table.add_row(*map(Text, cells))
        lines += [f"{name}: {arm.reason}."] if arm.reason and arm.reason not in report.warnings else []
    terminal.show(table)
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
