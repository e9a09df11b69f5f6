"""`gmcp keys`. It writes to the store, or asks the server that holds an embedded one."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal
from urllib.parse import quote

import typer

from app.cli import settings as s

if TYPE_CHECKING:
    from app.service.context import Context
    from gmcp_bandit.report import Report

commands = typer.Typer(help="Make, list and revoke keys.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]


@commands.command()
def create(
    name: Name,
    role: Annotated[Literal["decide", "serve", "read", "admin"], typer.Option(help="What it may do.")],
    experiment: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only for this one; * is any text. Repeatable.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="For the role decide: decisions per second.")] = None,
    as_json: s.AsJson = False,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
    api_keys: s.ApiKeys = None,
) -> None:
    """Make a key, and print it this once.

    Example: gmcp keys create shop-page --role decide --experiment 'shop-*'
    """
    from app.service.access import keys
    from app.service.access.callers import KEYLESS
    from gmcp_bandit.parsing import parse

    body = {"name": name, "role": role, "experiments": experiment or None, "rate": rate}
    wanted = parse(keys.KeyRequest, body)
    settings = s.Settings(database_url, data_dir=data_dir, api_keys=api_keys)
    made = _done(settings, lambda context: keys.create(context, wanted, KEYLESS), "POST", "/keys", json=body)
    typer.echo(json.dumps(made) if as_json else made["key"])


@commands.command("list")
def list_keys(
    as_json: s.AsJson = False,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
) -> None:
    """List the stored keys."""
    from app.cli import wiring
    from app.lab.logs.report import printable
    from app.service.access import keys
    from app.service.access.callers import KEYLESS

    with wiring.reading(s.Settings(database_url, data_dir=data_dir)) as context:
        found = keys.every(context, KEYLESS)
    lines = (
        f"{key.name}: {key.role}, for {printable(', '.join(key.experiments or ['all experiments']))}"
        for key in found.keys
    )
    typer.echo(found.model_dump_json() if as_json else "\n".join(lines) or "There is no stored key.")


@commands.command()
def revoke(
    name: Name,
    database_url: s.DatabaseUrl = None,
    data_dir: s.DataDir = s.DATA_DIR,
    api_keys: s.ApiKeys = None,
) -> None:
    """Revoke a key, in every process within seconds."""
    from app.service.access import keys
    from app.service.access.callers import KEYLESS

    settings = s.Settings(database_url, data_dir=data_dir, api_keys=api_keys)
    _done(
        settings,
        lambda context: keys.revoke(context, name, KEYLESS),
        "DELETE",
        f"/keys/{quote(name, safe='')}",
    )
    typer.echo("It is revoked.")


def _done(
    settings: s.Settings, work: "Callable[[Context], Report | None]", method: str, path: str, **body: Any
) -> Any:
    from app.cli import wiring

    try:
        with wiring.writing(settings) as context:
            return (report := work(context)) and report.model_dump(mode="json")
    except wiring.StoreInUseError as held:
        if held.url is None:
            raise
        settings = replace(settings, owner_key=wiring.owner_key(held.file))
        return wiring.holder(held.url, settings).ask(method, path, **body)
