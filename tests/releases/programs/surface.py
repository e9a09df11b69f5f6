"""Prints every public name, argument and flag of whichever code it is run on, one to a line."""

import dataclasses
import importlib
import inspect
import typing
from pathlib import Path

import typer

import app.bandit
import app.client
import app.errors
from app.cli.main import cli

ERRORS = ["GmcpError", "InvalidInputError", "NotFoundError", "ConflictError", "UnavailableError"]


def arguments(name, function):
    print(name)
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name
        print(name, parameter.name, where)
        # An argument may gain a default, but not lose or change one.
        if parameter.default is not parameter.empty:
            print(name, parameter.name, where, repr(parameter.default))


modules = [(app.bandit, app.bandit.__all__), (app.client, app.client.__all__), (app.errors, ERRORS)]
if (Path(app.__file__).parents[1] / "gmcp_bandit").exists():
    library, client, errors = (importlib.import_module(f"gmcp_bandit{n}") for n in ("", ".client", ".errors"))
    modules += [(library, library.__all__), (client, client.__all__), (errors, ERRORS)]

for module, names in modules:
    for name in names:
        kind, path = getattr(module, name), f"{module.__name__}.{name}"
        for base in getattr(kind, "__mro__", ()):
            if not base.__name__.startswith("_"):
                print(path, "is a", base.__name__)
        if kind is not app.bandit.Decision:
            arguments(path, kind)
        for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
            if not field.name.startswith("_"):
                print(path, field.name)
        for member, value in inspect.getmembers(kind):
            if not member.startswith("_") and isinstance(value, property):
                print(path, member)
            if not member.startswith("_") and (inspect.isfunction(value) or inspect.ismethod(value)):
                # A client's method takes the arguments of the function that describes its call.
                described = inspect.getclosurevars(value).nonlocals.get("describe", value)
                arguments(f"{path}.{member}", described)


def commands(group, prefix=""):
    for name, command in getattr(group, "commands", {}).items():
        yield prefix + name, command
        yield from commands(command, f"{prefix}{name} ")


for name, command in commands(typer.main.get_command(cli)):
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            print("gmcp", name, flag, parameter.envvar)
    # A group of commands has no function of its own.
    for argument, hint in typing.get_type_hints(command.callback).items() if command.callback else ():
        for choice in typing.get_args(hint) if typing.get_origin(hint) is typing.Literal else ():
            print("gmcp", name, argument, choice)
