"""Parameters on the wire, which loses samples. No sockets and no clock."""

from protocol.wire.messages import Parameter


def advanced(value: Parameter, steps: int) -> Parameter:
    """What ``value`` says ``steps`` later: a preview has moved on, and its last entry holds."""
    return value[steps:] or value[-1:] if isinstance(value, list) else value
