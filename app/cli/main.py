"""The `gmcp` entry point. Commands import their work lazily, so that `--help` starts at once."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from app.cli import analyse, demo, evaluate, keys, managing, running, settings, simulate, transfer
from gmcp_bandit.errors import GmcpError

cli = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 110},
)
cli.command()(running.serve)
cli.command()(running.worker)
cli.command()(running.migrate)
cli.command()(running.backup)
cli.command()(demo.demo)
cli.command()(simulate.simulate)
cli.command()(evaluate.evaluate)
cli.command()(analyse.analyse)
cli.command("analyze", hidden=True)(analyse.analyse)
cli.command()(analyse.plan)
cli.add_typer(keys.commands, name="keys")
cli.command()(managing.apply)
cli.command()(managing.report)
cli.command("import")(transfer.import_log)
cli.command("export")(transfer.export_log)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(version("gmcp-bandit"))
        raise typer.Exit


@cli.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Online decisions from one sparse, readable model per arm. To see it learn: gmcp demo"""


def main() -> None:
    # The matrices are small and the processes many, so BLAS threads would only fight over cores.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Kubernetes and Docker's links set this for a service called gmcp.
    if "://" in os.environ.get("GMCP_PORT", ""):
        del os.environ["GMCP_PORT"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    settings.allow_deep_values()
    # A short command reports through its one error line; servers set up their own log.
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        sys.exit(cli(sys.argv[1:] or ["--help"], prog_name="gmcp", standalone_mode=False))
    except (GmcpError, OSError) as error:
        sys.exit(f"error: {error}")
    except typer.TyperException as misuse:
        typer.echo(f"error: {' '.join(misuse.format_message().split())} (see --help)", err=True)
        sys.exit(2)
