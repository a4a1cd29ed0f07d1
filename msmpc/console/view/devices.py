"""Faults of sensors and actuators that show in a status's last steps, before the controller has drawn conclusions."""

from math import isnan

from controller.daemon.operator.messages import DaemonStatus

UNREAD_ROWS = 3  # of the status's trend; fewer are a lost reading or two
SENT_ROWS = 10  # an actuator may lag its commands by this many
ASTRAY = 0.05  # of an input's range


def unread(status: DaemonStatus) -> list[str]:
    """Return the signals that should be read at every step, and have lately not been."""
    rows = status.trend[-UNREAD_ROWS:]
    return [
        signal.name
        for place, signal in enumerate(status.signals)
        if len(rows) == UNREAD_ROWS and (signal.interval or 0.0) <= status.period_s
        if all(isnan(row[place]) for row in rows)
    ]


def astray(status: DaemonStatus) -> dict[str, float]:
    """Return the position of each actuator that stands well away from all its recent commands."""
    last, found = status.last, dict[str, float]()
    if last is None or last.mode == "track" or status.shadow or len(status.trend) < SENT_ROWS:
        return found
    for place, signal in enumerate(status.signals):
        position = last.held.get(signal.name, last.applied.get(signal.name))
        if position is None or signal.min is None or signal.max is None or signal.name in last.readbacks:
            continue
        sent = [row[place] for row in status.trend[-SENT_ROWS:]]
        if max(min(sent) - position, position - max(sent)) > ASTRAY * (signal.max - signal.min) > 0:
            found[signal.name] = position
    return found


def tripped(status: DaemonStatus) -> dict[str, bool]:
    """Return the outputs that have lately been beyond their shutdown limits, and for each whether it still is."""
    found = {}
    for place, signal in enumerate(status.signals):
        low, high = signal.shutdown if isinstance(signal.shutdown, tuple) else (None, signal.shutdown)
        if high is not None:
            beyond = [row[place] > high or (low is not None and row[place] < low) for row in status.trend]
            if any(beyond):
                found[signal.name] = beyond[-1]
    return found
