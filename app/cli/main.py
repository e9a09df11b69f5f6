"""The `gmcp` entry point. Commands import their work lazily, so that `--help` starts at once."""

import sys

import typer

from app.errors import GmcpError

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@cli.callback()
def _root() -> None:
    """Online decisions from one sparse, readable model per arm."""


def main() -> None:
    try:
        cli()
    except (GmcpError, OSError) as error:
        sys.exit(f"error: {error}")
