"""``msmpc reload``."""

from controller.daemon.operator import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import say


def command(
    force: options.Force = False,
    operator: options.Operator = DEFAULT_OPERATOR,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Have a running controller read its design file again, and change over without missing a step."""
    from msmpc.operating.client import OperatorClient
    from msmpc.operating.lines import mode_line, report_warnings
    from protocol.transport.security import load_security

    with OperatorClient(operator, load_security(key, None, server_key, insecure)) as client:
        reply = client.reload(force=force)
    status = reply.status
    assert status is not None
    say(f"reloaded {status.design}: design {status.fingerprint} has taken over.")
    for name, parameter in status.parameters.items():
        if parameter.source == "operator":
            say(f"carried over: {name} = {parameter.value:.10g}" + " (manual)" * (name in status.manual))
    if status.mode == "track":
        say(mode_line(status))
    report_warnings(reply, {}, None, "the design is loaded")
