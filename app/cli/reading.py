"""The arguments of every command that reads a table."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, show_default=False)


LogFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="The log: a table or Vowpal Wabbit's, packed or not; a folder of parts; or - for stdin.",
        allow_dash=True,
    ),
]
ArmColumns = Annotated[
    list[str] | None,
    _option(
        "--arm",
        "COL",
        "The column of arms played; with several, each combination is an arm. "
        "An export or a Vowpal Wabbit log needs none.",
    ),
]
RewardColumn = Annotated[
    str | None, typer.Option("--reward", metavar="COL", help="The column of rewards: numbers, or yes and no.")
]
MetricColumns = Annotated[
    list[str] | None,
    _option(
        "--metric", "COL", "A further outcome, which is no covariate; or an export's metric. Repeatable."
    ),
]
LowerMetricColumns = Annotated[
    list[str] | None, _option("--lower-metric", "COL", "The same, for one of which lower is better.")
]
ProbabilityColumn = Annotated[
    str | None,
    _option(
        "--probability",
        "COL",
        "The column with the chance that each row had of its arm. "
        "Without it, the arms are assumed evenly randomised.",
    ),
]
TrialsColumn = Annotated[
    str | None,
    _option("--trials", "COL", "A row stands for this many decisions, and its reward is their total."),
]
UnitColumn = Annotated[
    str | None,
    _option("--unit", "COL", "The column that says who it was, where people come back or groups were drawn."),
]
EarlierColumns = Annotated[
    list[str] | None,
    _option(
        "--before", "COL", "A column that was known before the arm was drawn, or '*' for all. Repeatable."
    ),
]
StrataColumns = Annotated[
    list[str] | None,
    _option("--strata", "COL", "A column by which the arms' chances differed: a site, a day. Repeatable."),
]
IgnoredColumns = Annotated[
    list[str] | None,
    typer.Option(
        "--ignore", metavar="COL", help="A column not to learn from: an id, a later outcome. Repeatable."
    ),
]

LowerIsBetter = Annotated[
    bool, typer.Option("--lower-is-better", help="The reward is a cost, a wait or a relapse.")
]

# The fields of `ReadOptions`, in order.
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The file's code page, such as cp1251, if it is not Unicode.")
]
Delimiter = Annotated[
    str | None, _option("--delimiter", "CHAR", "What separates cells: one character, tab or space.")
]
DecimalMark = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: '.' or ','.")]
TextColumns = Annotated[
    list[str] | None, _option("--text", "COL", "Read this column as text, just as written. Repeatable.")
]
MissingValues = Annotated[
    list[str] | None, _option("--missing", "VALUE", "Another spelling of a missing value. Repeatable.")
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet to read, if a workbook has several.")]
HeaderLine = Annotated[
    int | None, _option("--header-line", "N", "The line that holds the column names, counted from 1.")
]
NoHeader = Annotated[
    bool,
    typer.Option("--no-header", help="The first line is data; columns are named by their number, from 1."),
]
