"""``msmpc set``."""

import logging
from typing import Annotated

import typer

from controller.daemon.operator.messages import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError


def command(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="NAME=VALUE...", help="An output and its new set-point.")
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Go back to the design's set-points.")] = False,
    operator: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="What `msmpc run` was given as --operator.")
    ] = DEFAULT_OPERATOR,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Change set-points of a running loop, all or none. They survive a restart of the controller."""
    from msmpc.operating.assignments import parse_setpoints
    from msmpc.operating.client import OperatorClient
    from protocol.transport.security import load_security

    setpoints = parse_setpoints(words or ())
    if reset == bool(setpoints):
        raise InputError("give either set-points, as in `msmpc set T1=45`, or --reset.")
    with OperatorClient(operator, load_security(key, None, server_key, insecure)) as client:
        reply = client.change(None if reset else setpoints)
    warn = logging.getLogger("msmpc").warning
    if reply.warning:
        warn("%s", reply.warning)
    assert reply.status is not None
    for signal in reply.status.signals:
        if (now := reply.status.setpoints.get(signal.name)) is None or not (reset or signal.name in setpoints):
            continue
        say(f"{signal.name} = {now.value:.10g}" + (f" (from the {now.source})" if reset else ""))
        for limit, sign in ((signal.min, -1), (signal.max, 1)):
            if limit is not None and sign * (now.value - limit) > 0:
                warn("the set-point of %s lies beyond its limit of %g. The limit comes first.", signal.name, limit)
