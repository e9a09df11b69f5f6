"""Tables, progress and remarks, as every command shows them."""

from collections.abc import Iterable

import typer
from rich.console import Console, RenderableType
from rich.progress import Progress


def show(table: RenderableType) -> None:
    console = Console()
    # A pipe has no width, and folding a figure there would break it for grep.
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def progress() -> Progress:
    """On stderr, and only for a terminal."""
    console = Console(stderr=True)
    console.quiet = not console.is_terminal
    return Progress(console=console, transient=True, disable=console.quiet, redirect_stdout=False)


def remarks(notes: Iterable[str], warnings: Iterable[str] = (), to_stderr: bool = False) -> None:
    for label, lines in (("note", notes), ("warning", warnings)):
        for line in lines:
            typer.echo(f"{label}: {line}", err=to_stderr)
