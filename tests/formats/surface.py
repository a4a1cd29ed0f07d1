"""What a user's program can depend on, as plain data.

At a release, `python -m tests.formats.surface > tests/formats/surface-VERSION.json` records it for good.
"""

import dataclasses
import importlib
import inspect
import json

import typer

import msmpc
import msmpc.cli
import msmpc.research

PLAIN = (bool, int, float, str, type(None))
# What the daemon and replay use of Controller. The manual does not show these, so they may change.
INTERNAL = {"advance", "awaited_weights", "change", "decide", "keep_law", "offer", "prepare", "retune", "snapshot"}
INTERNAL_ARGUMENTS = {"patience", "precision", "shadow"}


def arguments(function):
    """Each one's name, whether it can be given by position and by name, and its default."""
    return [
        {
            "name": name,
            "positional": parameter.kind is not parameter.KEYWORD_ONLY,
            "named": parameter.kind is not parameter.POSITIONAL_ONLY,
            "required": parameter.default is parameter.empty,
            "default": parameter.default if isinstance(parameter.default, PLAIN) else None,
        }
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def described(thing):
    if not inspect.isclass(thing):
        return {"calls": {"": arguments(thing)} if callable(thing) else {}, "members": [], "bases": []}
    members = {name for name in dir(thing) if not name.startswith("_")}
    members |= {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
    if issubclass(thing, Exception):
        return {"calls": {}, "members": [], "bases": [base.__name__ for base in thing.__mro__]}
    calls = {name: arguments(member) for name in members if inspect.isfunction(member := getattr(thing, name, None))}
    calls[""] = arguments(thing)
    if thing is msmpc.Controller:
        members -= INTERNAL
        calls = {name: call for name, call in calls.items() if name not in INTERNAL}
        calls[""] = [argument for argument in calls[""] if argument["name"] not in INTERNAL_ARGUMENTS]
    return {"calls": calls, "members": sorted(members), "bases": []}


def python_surface():
    modules = (msmpc, msmpc.research)
    return {
        f"{module.__name__}.{name}": described(getattr(module, name)) for module in modules for name in module.__all__
    }


def command_surface(name):
    """Each flag and, by its place, each argument."""
    app = typer.Typer(add_completion=False)
    app.command()(importlib.import_module(f"msmpc.commands.{name}").command)
    found, place = {}, 0
    for parameter in typer.main.get_command(app).params:
        is_option = parameter.param_type_name == "option"
        place += not is_option
        for flag in parameter.opts if is_option else [f"argument {place}"]:
            found[flag] = {
                "required": parameter.required,
                "takes_value": not getattr(parameter, "is_flag", False),
                "many": parameter.multiple or parameter.nargs == -1,
                "default": parameter.default if isinstance(parameter.default, PLAIN) else None,
            }
    return found


if __name__ == "__main__":
    surface = {"python": python_surface(), "commands": {name: command_surface(name) for name in msmpc.cli.COMMANDS}}
    parts = (
        f'"{kind}": {{\n' + ",\n".join(f'"{name}": {json.dumps(item, sort_keys=True)}' for name, item in items.items())
        for kind, items in surface.items()
    )
    print("{" + "\n},\n".join(parts) + "\n}}")
