"""``msmpc watch``."""

import sys
from typing import Annotated

import typer

from controller.daemon.operator import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import deliver, delivering


def command(
    operator: options.Operator = DEFAULT_OPERATOR,
    once: Annotated[bool, typer.Option("--once", help="Print the view once, and exit.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print each status as one line of JSON.")] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Show a running loop: its mode, signals and limits, why it moves, its prediction, health and latency."""
    from rich.console import Console

    from msmpc.operating import follow, lines, view
    from msmpc.operating.client import PATIENCE_SECONDS, OperatorClient
    from protocol.process.stopping import StopFlag
    from protocol.transport.security import load_security

    console, security = Console(highlight=False), load_security(key, None, server_key, insecure)
    if once:
        with OperatorClient(operator, security) as client:
            status = client.status_or_error()
            why = follow.Reasons(client, PATIENCE_SECONDS).of(status)
        if json:
            deliver(lines.json_line(status, why))
        else:
            with delivering():
                console.print(view.dashboard(status, console, why=why))
        return
    with StopFlag() as stop, OperatorClient(operator, security) as client:
        if json or not sys.stdout.isatty() or console.is_dumb_terminal:
            follow.print_lines(client, lines.json_line if json else lines.plain_line, stop.is_set)
        else:
            follow.show_live(client, console, stop.is_set)
