"""``msmpc set``."""

from functools import partial
from typing import Annotated

import typer

from controller.daemon.operator import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError


def command(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME=VALUE...",
            help="T=50 is a set-point; T.max=60 and heat.move_weight=2 are parameters, and T.max=default withdraws "
            "one. heat=40 puts an input in manual, and heat=auto gives it back.",
        ),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(
            metavar="auto|track", help="track: something else drives the inputs. auto also clears a shutdown."
        ),
    ] = None,
    dither: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=AMPLITUDE", help="Add dither to an input, until set to 0 or a restart."),
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Go back to the design's set-points and parameters.")] = False,
    operator: options.Operator = DEFAULT_OPERATOR,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Change a running loop's set-points, limits, weights or mode. Changes apply together and survive a restart."""
    from msmpc.operating.assignments import check_mode, parse_changes, parse_setpoints
    from msmpc.operating.client import OperatorClient
    from msmpc.operating.lines import report_warnings, settings_lines
    from protocol.transport.security import load_security

    values, amplitudes = parse_changes(words or ()), parse_setpoints(dither or ())
    check_mode(mode)
    if (reset and values) or not (reset or values or mode or amplitudes):
        raise InputError(
            "give values, as in `msmpc set T1=45`, or else --reset; --mode and --dither go alone or with either."
        )
    with OperatorClient(operator, load_security(key, None, server_key, insecure)) as client:
        reply = (client.reset if reset else partial(client.change, values))(mode=mode, dither=amplitudes)
    assert reply.status is not None
    for line in settings_lines(reply.status, None if reset else values, mode is not None):
        say(line)
    for name, size in amplitudes.items():
        say(f"dither of {name} = {size:g}")
    report_warnings(reply, values, mode, "the change is stored")
