"""`gmcp apply` and `gmcp report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli import settings as s


def apply(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="YAML: each experiment's name, with its options. - is stdin."),
    ],
    url: Annotated[str, typer.Option("--url", metavar="URL", help="The server's.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check it, and print what would change.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Also undo an emergency stop, a pause or a conclusion.")
    ] = False,
    api_key: s.ApiKey = None,
    api_keys: s.ApiKeys = None,
) -> None:
    """Make a server's experiments as a file has them.

    The whole file is checked first. What it does not name is left alone.

    Example: gmcp apply experiments.yaml --url http://127.0.0.1:8000 --dry-run
    """
    from app.cli import applying
    from app.cli.remote import Server
    from app.lab.logs.report import printable
    from app.lab.reading import declarations

    server = Server.at(url, api_key, api_keys)
    with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
        declared = declarations.read(stream)
    plans = [applying.plan(server, each, force) for each in declared]
    for plan in plans:
        if plan.changes and not dry_run:
            applying.carry_out(server, plan)
        lines = [*(plan.changes or ["no change"]), *(f"kept {what}; --force undoes it" for what in plan.kept)]
        for line in lines:
            typer.echo(printable(f"{plan.declared.name}: {line}"))
    changed = f"{sum(bool(plan.changes) for plan in plans):,} of {len(plans):,} experiments"
    typer.echo(f"Would change {changed}; nothing was stored." if dry_run else f"Changed {changed}.")


def report(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The page to write, such as report.html.")],
    experiment: Annotated[str, typer.Option(metavar="NAME", help="Which one to report.")] = "default",
    result: Annotated[
        int | None,
        typer.Option(min=1, metavar="NUMBER", help="An earlier comparison, as /results numbers it."),
    ] = None,
    url: s.Url = None,
    api_key: s.ApiKey = None,
    api_keys: s.ApiKeys = None,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
) -> None:
    """Write one page on a running or a finished experiment, for a manager or a review board.

    Example: gmcp report report.html --experiment ads
    """
    from app.cli import wiring
    from app.cli.remote import Server, path_of
    from app.lab.writing import replacing
    from app.service.experiments.catalog import Catalog
    from app.service.reporting import account
    from app.service.reporting.account_page import document
    from app.service.studies import questions

    if url:
        asked = {"result": result} if result else None
        with Server.at(url, api_key, api_keys).answer(
            "GET", f"{path_of(experiment)}/report", params=asked
        ) as got:
            page = got.read()
    else:
        with wiring.reading(s.Settings(database_url, data_dir=data_dir)) as context:
            facts = account.of(context, Catalog(context).load(experiment), result)
            page = document(facts, questions.analysis(context, facts.question)).encode()
    with replacing(file) as draft:
        draft.write_bytes(page)
    typer.echo(f"Wrote {file}.", err=True)
