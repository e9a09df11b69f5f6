"""`gmcp simulate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import typer

from app.cli import reading
from app.cli.settings import AsJson
from gmcp_bandit.errors import InvalidInputError, quoted

if TYPE_CHECKING:
    from rich.table import Table

    from app.lab.simulation.catalogue import Scenario
    from app.lab.simulation.study import Case, Result

ScenarioName = Literal[
    "study-1",
    "study-2",
    "search-ads",
    "rare-clicks",
    "warfarin",
    "table",
    "steady",
    "switch",
    "drift",
    "tide",
    "nightly",
    "crowd",
    "small-effects",
    "revenue",
    "interactions",
    "news",
    "catalogue",
    "shop",
    "ward",
]
_POLICIES = "gmcp, gmcp-linear, paper, lasso-bandit, ols-bandit, oful, trees, always-medium, random, oracle"


def simulate(
    scenario: Annotated[
        ScenarioName,
        typer.Argument(metavar="SCENARIO", help=", ".join(get_args(ScenarioName)) + "."),
    ],
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="For warfarin and table.")] = None,
    label: Annotated[
        str | None, typer.Option(metavar="COL", help="For table: the column with the right arm.")
    ] = None,
    ignore: reading.IgnoredColumns = None,
    dimension: Annotated[
        list[int] | None,
        typer.Option(
            "--dimension",
            "-d",
            min=5,
            max=100_000,
            help="For the studies: covariates (100). Repeat it to vary it.",
        ),
    ] = None,
    arms: Annotated[
        list[int] | None,
        typer.Option("--arms", "-k", min=2, max=1_000, help="For study-2: arms (10). Repeat it to vary it."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Decisions per trial. Default: the scenario's own.")
    ] = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="P", help=f"{_POLICIES}. Repeatable.")] = None,
    constants: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Add the paper's policy, as t0=20,h=5,lambda1=0.1,lambda2=1,a=2."),
    ] = None,
    delay: Annotated[int, typer.Option(min=0, help="Rewards arrive this many decisions late.")] = 0,
    trials: Annotated[int, typer.Option(min=1, help="Seeded streams, the same for every policy.")] = 5,
    pilots: Annotated[int, typer.Option(min=1, help="Other streams, on which the baselines are tuned.")] = 2,
    seed: Annotated[int, typer.Option(min=0, help="The first trial's seed.")] = 0,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes. Default: one per core.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the plots as .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.DecimalMark = None,
    text: reading.TextColumns = None,
    missing: reading.MissingValues = None,
    sheet: reading.Sheet = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
) -> None:
    """Compare this bandit with the paper's baselines.

    It plays the paper's experiments, simulated live traffic, or your own labelled table.
    Each baseline plays the best of 4 to 8 settings on pilot streams; gmcp keeps its defaults.

    Example: gmcp simulate study-1 -d 10 -d 100 -d 1000 --plot regret.png
    """
    from app.cli import terminal
    from app.lab.reading import ReadOptions, open_table
    from app.lab.simulation import catalogue
    from app.lab.simulation.policies import CONTENDERS
    from app.lab.simulation.study import Plan, compare
    from app.lab.simulation.trials import processes

    _check_options(
        scenario,
        {"--data": data, "--label": label, "--ignore": ignore, "--dimension": dimension, "--arms": arms},
    )
    if plot and (plot.suffix.lower() not in (".png", ".svg", ".pdf") or not plot.parent.is_dir()):
        raise InvalidInputError(
            "invalid_option", "--plot: name a .png, .svg or .pdf file in a folder that exists"
        )
    if unknown := [name for name in policy or () if name not in CONTENDERS]:
        raise InvalidInputError(
            "invalid_option",
            f"--policy: {quoted(unknown[0])} is unknown; choose from {', '.join(CONTENDERS)}",
        )
    given = {"paper": _constants(constants)} if constants else {}
    if scenario in catalogue.OPEN and {*(policy or ()), *given} - {*catalogue.WITH_CANDIDATES}:
        able = ", ".join(catalogue.WITH_CANDIDATES)
        raise InvalidInputError(
            "invalid_option", f"--policy: in {scenario} arms come and go; choose from {able}"
        )
    if data is None:
        chosen = catalogue.synthetic(scenario, steps, dimension or (), arms or ())
    else:
        table = open_table(
            data, ReadOptions(encoding, delimiter, decimal, text, missing, sheet, header_line, no_header)
        )
        chosen = (
            catalogue.labelled(table, label, ignore or (), steps)
            if label
            else catalogue.warfarin(table, steps)
        )
        terminal.remarks(table.notes, to_stderr=True)
    plan = Plan(
        list(dict.fromkeys([*(policy or chosen.policies), *given])), trials, pilots, seed, delay, given
    )
    with terminal.progress() as progress, processes(jobs) as mapper:
        results = [
            compare(
                case, plan, mapper, lambda items, total, what: progress.track(items, total, description=what)
            )
            for case in chosen.cases
        ]
    if plot:
        from app.lab.simulation import plots

        plots.save(chosen, results, plot)
    if as_json:
        cases = [
            {**case.parameters, "policies": {name: r.as_json() for name, r in result.items()}}
            for case, result in zip(chosen.cases, results, strict=True)
        ]
        typer.echo(
            json.dumps({"scenario": scenario, "trials": trials, "seed": seed, "delay": delay, "cases": cases})
        )
    else:
        for case, result in zip(chosen.cases, results, strict=True):
            terminal.show(_table(chosen, case, result))


def _check_options(scenario: str, options: dict[str, object]) -> None:
    needs = {"warfarin": ["--data"], "table": ["--data", "--label"]}.get(scenario, [])
    takes = {"study-1": ["--dimension"], "study-2": ["--dimension", "--arms"], "table": ["--ignore"]}.get(
        scenario, []
    )
    for flag, value in options.items():
        if not value and flag in needs:
            raise InvalidInputError("invalid_option", f"{scenario} needs {' and '.join(needs)}")
        if value and flag not in needs + takes:
            raise InvalidInputError("invalid_option", f"{flag}: does not apply to {scenario}; leave it out")


def _constants(text: str) -> dict[str, float]:
    from gmcp_bandit.options import Constants
    from gmcp_bandit.parsing import parse

    try:
        pairs = {
            name.strip(): float(value) for name, value in (entry.split("=") for entry in text.split(","))
        }
    except ValueError:
        raise InvalidInputError(
            "invalid_option", "--constants: write them as t0=20,h=5,lambda1=0.1,lambda2=1"
        ) from None
    return parse(Constants, pairs).model_dump()


def _table(scenario: "Scenario", case: "Case", results: dict[str, "Result"]) -> "Table":
    from rich import box
    from rich.table import Column, Table

    from app.lab.simulation.policies import CONTENDERS
    from app.lab.simulation.trials import margin

    trials, steps = next(iter(results.values())).regret.shape
    sizes = "".join(f", {name} = {value:,}" for name, value in {**case.parameters, "T": steps}.items())
    figures = ("Regret", "Worst trial", scenario.reward_name or "Average reward")
    table = Table(
        "Policy",
        *(Column(header, justify="right") for header in figures),
        "Setting",
        box=box.SIMPLE_HEAD,
        title=scenario.title + sizes,
        caption=f"Means of {trials} trials, with 95% intervals." if trials > 1 else "One trial.",
    )
    for name, result in results.items():
        regret, reward = result.regret.sum(1), result.reward.mean(1)
        table.add_row(
            CONTENDERS[name].label,
            f"{regret.mean():,.1f}" + f" ± {margin(regret):,.1f}" * (trials > 1),
            f"{regret.max():,.1f}",
            f"{reward.mean():.4f}" + f" ± {margin(reward):.4f}" * (trials > 1),
            " ".join(f"{key}={value:g}" for key, value in result.setting.items()),
        )
    return table
