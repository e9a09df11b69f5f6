"""`gmcp evaluate`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import reading
from app.cli.settings import AsJson

if TYPE_CHECKING:
    from rich.table import Table

    from app.lab.evaluate import Evaluation
    from gmcp_bandit.evaluation.offpolicy import Lift


def evaluate(
    file: reading.LogFile,
    arm: reading.ArmColumns = None,
    reward: reading.RewardColumn = None,
    probability: reading.ProbabilityColumn = None,
    ignore: reading.IgnoredColumns = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="P", help="uniform, logged, gmcp or always:ARM. Repeatable; by default, all."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the split of rows into folds for gmcp.")] = 0,
    as_json: AsJson = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.DecimalMark = None,
    text: reading.TextColumns = None,
    missing: reading.MissingValues = None,
    sheet: reading.Sheet = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    trials: reading.TrialsColumn = None,
    lower_is_better: reading.LowerIsBetter = False,
    unit: reading.UnitColumn = None,
    before: reading.EarlierColumns = None,
    strata: reading.StrataColumns = None,
) -> None:
    """Estimate from a log what other policies would have earned.

    Every column without another role is a covariate.
    This bandit is among the policies, and is scored only on rows it did not learn from.

    Example: gmcp evaluate trial.csv --arm offer --reward bought --ignore customer_id
    """
    from app.cli import terminal
    from app.lab.evaluate import evaluate_log
    from app.lab.logs import Roles, open_log
    from app.lab.reading import ReadOptions

    roles = Roles(
        arm,
        reward,
        probability,
        ignore or (),
        probability is None,
        trials,
        lower_is_better=lower_is_better,
        unit=unit,
        before=before or (),
        strata=strata or (),
    )
    log = open_log(
        file, roles, ReadOptions(encoding, delimiter, decimal, text, missing, sheet, header_line, no_header)
    )
    result = evaluate_log(log, policy or (), seed)
    if as_json:
        typer.echo(json.dumps(result.model_dump(), allow_nan=False))
    else:
        terminal.show(_table(result))
    terminal.remarks(result.notes, result.warnings, to_stderr=as_json)


def _table(result: "Evaluation") -> "Table":
    from rich import box
    from rich.markup import escape
    from rich.table import Column, Table
    from rich.text import Text

    from app.lab.logs.report import printable

    headers = (
        "SNIPS",
        "95% interval",
        "IPS",
        "DR",
        "Effective samples",
        "Against uniform",
        "Against best arm",
    )
    model = result.reward_model + " for gmcp, else arm means" * bool(result.assumed_before)
    table = Table(
        Column("Policy", overflow="fold"),
        *(Column(header, justify="right", overflow="fold") for header in headers),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        title=f"Mean reward per decision, from {result.samples:,} rows"
        + " (lower is better)" * result.lower_is_better,
        caption=f"SNIPS: self-normalised IPS. DR: doubly robust (reward model: {model})."
        + (f" The best arm is {escape(printable(result.best_arm))}." if result.best_arm else ""),
    )
    for name, estimate in result.policies.items():
        interval = estimate.interval
        cells = (
            printable(name),
            "-" if estimate.snips is None else f"{estimate.snips:.6g}",
            f"{interval.low:.4g} to {interval.high:.4g}" if interval else "-",
            f"{estimate.ips:.6g}",
            f"{estimate.dr:.6g}",
            f"{estimate.effective_samples:,.1f}",
            *map(_lift, (estimate.lift_over_uniform, estimate.lift_over_best_arm)),
        )
        table.add_row(*map(Text, cells))
    return table


def _lift(lift: "Lift | None") -> str:
    if lift is None:
        return "-"
    return f"{lift.difference:+.3g}" + (
        f" ± {lift.interval.high - lift.difference:.2g}" if lift.interval else ""
    )
