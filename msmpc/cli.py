"""The ``msmpc`` command."""

import importlib
import os
import pkgutil
import sys

import typer

from msmpc import commands
from protocol.errors import InputError, MsmpcError


def main() -> None:
    # The matrices are small: a BLAS thread pool would only add wake-ups. It must be said before NumPy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True, rich_markup_mode=None)
    app.callback()(lambda: None)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [name for name in names if name in sys.argv[1:2]] or names:
        module = importlib.import_module(f"msmpc.commands.{name}")
        if hasattr(module, "command"):
            app.command(name)(module.command)
    try:
        app(prog_name="msmpc")
    except MsmpcError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
