"""The ``msmpc`` command. It imports next to nothing until it is ready for Ctrl-C."""

import sys

# In the order in which a user meets them. Each is a module of ``msmpc.commands``.
COMMANDS = (
    "demo",
    "learn",
    "init",
    "excite",
    "record",
    "design",
    "predict",
    "verify",
    "run",
    "plant",
    "bridge",
    "watch",
    "console",
    "set",
    "reload",
    "report",
    "replay",
    "export",
    "keys",
)
SERVICES = ("run", "plant", "bridge", "record", "watch")  # for these a signal is the normal way to end


def main() -> None:
    try:
        from msmpc.terminal.interrupts import reliable_interrupts

        with reliable_interrupts():
            _run()
    except KeyboardInterrupt:
        sys.exit(130)  # 128 + SIGINT, as shells report it


def _run() -> None:
    from protocol.process.stopping import exit_on_signal

    if sys.argv[1:2] and sys.argv[1] in SERVICES:
        exit_on_signal()  # until the command's own loop takes over
    import importlib
    import io
    import os
    from typing import Annotated

    import typer

    from msmpc import __version__
    from msmpc.terminal.console import complain
    from protocol.errors import InputError, MsmpcError
    from protocol.process.diagnostics import logger, warnings_to_stderr

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"msmpc {__version__}")
            raise typer.Exit

    def options(
        version: Annotated[bool, typer.Option("--version", callback=show_version, help="Print the version.")] = False,
    ) -> None:
        """From one logged experiment to a real-time controller that keeps limits with a stated probability.

        New here? Try `msmpc demo`.
        """

    # The matrices are small: a BLAS thread pool would only add wake-ups. This must be set before NumPy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot spell is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True, rich_markup_mode=None)
    app.callback()(options)
    for name in [name for name in COMMANDS if name in sys.argv[1:2]] or COMMANDS:
        app.command(name)(importlib.import_module(f"msmpc.commands.{name}").command)
    logger.setLevel("INFO")
    try:
        with warnings_to_stderr():
            app(prog_name="msmpc")
    except MsmpcError as error:
        complain(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
