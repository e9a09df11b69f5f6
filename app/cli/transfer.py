"""`gmcp import` and `gmcp export`."""

import json
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli import reading
from app.cli import settings as s
from gmcp_bandit.errors import InvalidInputError


def import_log(
    file: reading.LogFile,
    experiment: Annotated[
        str, typer.Option(metavar="NAME", help="Created from the file if it does not exist.")
    ] = "default",
    arm: reading.ArmColumns = None,
    reward: reading.RewardColumn = None,
    metric: reading.MetricColumns = None,
    lower_metric: reading.LowerMetricColumns = None,
    randomised: Annotated[
        bool,
        typer.Option(
            "--randomised", "--randomized", help="The arms were drawn uniformly: add to R as well as W."
        ),
    ] = False,
    ignore: reading.IgnoredColumns = None,
    family: Annotated[
        s.Family | None,
        typer.Option(help="For a new experiment. Default: logistic if all rewards are 0 or 1, else linear."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how each column was read, and store nothing.")
    ] = False,
    as_json: s.AsJson = False,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
    api_keys: s.ApiKeys = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.DecimalMark = None,
    text: reading.TextColumns = None,
    missing: reading.MissingValues = None,
    sheet: reading.Sheet = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    trials: reading.TrialsColumn = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="The file takes the place of what earlier imports brought.")
    ] = False,
    lower_is_better: reading.LowerIsBetter = False,
    unit: reading.UnitColumn = None,
    append: Annotated[
        bool, typer.Option("--append", help="Add every row, also those that an earlier import seems to have.")
    ] = False,
) -> None:
    """Warm-start an experiment from a log.

    It loads all rows or none. Of a file that was loaded before, it takes only the rows that are new.

    Example: gmcp import trial.csv --experiment mail --arm offer --reward bought --randomised
    """
    from app.cli import loading, terminal
    from app.lab.logs import Roles, column_table
    from app.lab.reading import ReadOptions

    if append and replace:
        raise InvalidInputError("invalid_option", "give --append or --replace, not both")
    options = ReadOptions(encoding, delimiter, decimal, text, missing, sheet, header_line, no_header)
    roles = Roles(
        arm,
        reward,
        None,
        ignore or (),
        randomised,
        trials,
        lower_is_better=lower_is_better,
        unit=unit,
        metrics=metric or (),
        lower_metrics=lower_metric or (),
    )
    request = loading.Request(experiment, file, roles, options, family, replace, dry_run, append)
    with terminal.progress() as progress:
        log, result, notes, warnings = loading.load(
            s.Settings(database_url, data_dir=data_dir, api_keys=api_keys), request, progress
        )
    if as_json:
        columns = [asdict(column) for column in log.layout.columns]
        report = {
            "experiment": experiment,
            "dry_run": dry_run,
            "rows": log.row_count,
            **asdict(result),
            "arms": log.arms,
        }
        typer.echo(json.dumps(report | {"columns": columns, "notes": notes, "warnings": warnings}))
    else:
        if dry_run and log.layout.columns:
            terminal.show(column_table(log))
        verb, new = "Would add" if dry_run else "Added", "new " if result.created else ""
        known = f"; {result.already_there:,} were there already" if result.already_there else ""
        gone = f"; {result.erased:,} were erased here, and stay out" if result.erased else ""
        typer.echo(f"{verb} {result.added:,} rows to the {new}experiment {experiment!r}{known}{gone}.")
    terminal.remarks(notes, warnings, to_stderr=as_json)


def export_log(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="Ends in .jsonl, .csv or .parquet, and perhaps .gz. Default: stdout."
        ),
    ] = None,
    experiment: Annotated[str, typer.Option(metavar="NAME", help="Whose log to write.")] = "default",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same as giving FILE.")
    ] = None,
    format: Annotated[
        Literal["jsonl", "csv", "parquet"] | None,
        typer.Option(help="Default: by the file's name, else jsonl."),
    ] = None,
    as_json: s.AsJson = False,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
    cursor: Annotated[
        Path | None,
        typer.Option(
            metavar="STATE", help="Only what was added, changed or erased since the run that wrote this file."
        ),
    ] = None,
    changes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write every change of the options there.")
    ] = None,
    results: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the ended comparisons' scorecards there.")
    ] = None,
    url: s.Url = None,
    api_key: s.ApiKey = None,
    api_keys: s.ApiKeys = None,
) -> None:
    """Write an experiment's decision log to a file.

    `gmcp import` restores it. The server may be running.

    Example: gmcp export ads.parquet --experiment ads
    """
    from app.cli import exporting
    from app.cli.remote import Server

    if file and output:
        raise InvalidInputError("invalid_option", "give FILE or --output, not both")
    file = file or output
    if as_json and file is None:
        raise InvalidInputError(
            "invalid_option", "--json keeps stdout for its summary; name a FILE for the log"
        )
    named = [path.resolve() for path in (file, cursor, changes, results) if path]
    if len(set(named)) < len(named):
        raise InvalidInputError("invalid_option", "give FILE, --cursor, --changes and --results each its own")
    settings = s.Settings(database_url, data_dir=data_dir, api_keys=api_keys)
    opened = (
        nullcontext(Server.at(url, api_key, api_keys)) if url else exporting.store(settings, bool(cursor))
    )
    with opened as source:
        # First, so that a run which fails has not moved its cursor.
        if changes:
            exporting.write_changes(source, experiment, changes)
        if results:
            exporting.write_results(source, experiment, results)
        if cursor:
            rows, erased = exporting.write_increment(source, experiment, file, format, cursor)
        else:
            rows, erased = exporting.write_whole(source, experiment, file, format)
    if as_json:
        summary = {"experiment": experiment, "rows": rows, "file": str(file)}
        typer.echo(json.dumps(summary | ({"erased": erased} if cursor else {})))
    else:
        typer.echo(f"Wrote {rows:,} rows{f' and {erased:,} tombstones' * bool(cursor)}.", err=True)
