"""``msmpc reload``."""

from typing import Annotated

import typer

from controller.daemon.operator import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError


def command(
    force: options.Force = False,
    reject: Annotated[
        bool, typer.Option("--reject", help="Drop the proposal of `run --adapt`, and load nothing.")
    ] = False,
    operator: options.Operator = DEFAULT_OPERATOR,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Have a running controller read its design file again, or take its proposal, without missing a step."""
    if force and reject:
        raise InputError("--force: with --reject nothing is loaded. Leave one out.")
    from msmpc.operating.client import OperatorClient
    from msmpc.operating.lines import mode_line, report_warnings
    from protocol.transport.security import load_security

    with OperatorClient(operator, load_security(key, None, server_key, insecure)) as client:
        if reject:
            client.reject()
            say("rejected the proposal: the present design stays.")
            return
        reply = client.reload(force=force)
    status = reply.status
    assert status is not None
    last = status.adaptation.last if status.adaptation else None
    is_proposed = last is not None and (last.event, last.design) == ("accepted", status.fingerprint)
    what = "accepted the proposal" if is_proposed else f"reloaded {status.design}"
    say(f"{what}: design {status.fingerprint} has taken over.")
    for name, parameter in status.parameters.items():
        if parameter.source == "operator":
            say(f"carried over: {name} = {parameter.value:.10g}" + " (manual)" * (name in status.manual))
    if status.mode == "track":
        say(mode_line(status))
    report_warnings(reply, {}, None, "the design is loaded")
