"""Following a controller's status through its restarts, as a live view or as lines."""

import logging
from collections.abc import Callable, Iterator
from time import monotonic, sleep

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from controller.daemon.operator.messages import DaemonStatus
from controller.explain.results import Why
from msmpc.operating.client import OperatorClient
from msmpc.operating.explaining import LiveExplainer
from msmpc.operating.view import dashboard
from msmpc.terminal.console import deliver
from protocol.errors import MsmpcError

ASK_SECONDS = 0.2
LINE_SECONDS = 1.0
_WAIT_SECONDS = 0.5  # for one answer; a stop is not noticed meanwhile
_SILENT_SECONDS = 1.5  # with no answer, before the user is told

logger = logging.getLogger("msmpc")


class Reasons:
    """Gives the explanation to show with a status. A loop that cannot be explained is still shown."""

    def __init__(self, client: OperatorClient, timeout: float = _WAIT_SECONDS) -> None:
        self._explainer, self._failed = LiveExplainer(client, timeout), ("", 0)

    def of(self, status: DaemonStatus) -> Why | None:
        if self._failed == (status.controller, status.reloads):
            return None
        try:
            return self._explainer.why(status)
        except (MsmpcError, OSError) as error:
            self._failed = status.controller, status.reloads
            logger.warning("the moves cannot be explained: %s", error)
            return None


def show_live(client: OperatorClient, console: Console, stopped: Callable[[], bool]) -> None:
    """Show the dashboard until stopped, dimmed while the controller is away. Leave the last one on the terminal."""
    last, why, reasons, due = None, None, Reasons(client), 0.0
    with Live(Text(f"Asking {client.address} ..."), console=console, screen=True, auto_refresh=False) as live:
        live.refresh()
        for status in _statuses(client, stopped):
            last = status or last
            notice = [] if status else [Text(f"{client.nobody_answers()} Waiting.\n", "bold red")]
            body = [dashboard(last, console, status is None, why)] if last else []
            live.update(
                Group(*notice, *body, Text("\nCtrl-C ends this view, not the controller.", "dim")), refresh=True
            )
            if status is not None and monotonic() >= due:
                why, due = reasons.of(status), monotonic() + LINE_SECONDS
    if last is not None:
        console.print(dashboard(last, console, why=why))


def print_lines(
    client: OperatorClient, line_of: Callable[[DaemonStatus, Why | None], str], stopped: Callable[[], bool]
) -> None:
    due, absent, reasons = 0.0, False, Reasons(client)
    for status in _statuses(client, stopped):
        if status is None and not absent:
            logger.warning("%s Waiting.", client.nobody_answers())
        absent = status is None
        if status is not None and monotonic() >= due:
            due = monotonic() + LINE_SECONDS - ASK_SECONDS / 2
            if not deliver(line_of(status, reasons.of(status))):
                return


def _statuses(client: OperatorClient, stopped: Callable[[], bool]) -> Iterator[DaemonStatus | None]:
    """Yield the status every ``ASK_SECONDS``, or None while the controller has been silent for a while."""
    heard = monotonic()
    while not stopped():
        began = monotonic()
        status = client.status(_WAIT_SECONDS)
        if status is not None:
            heard = monotonic()
        if status is not None or monotonic() - heard >= _SILENT_SECONDS:
            yield status
        sleep(max(began + ASK_SECONDS - monotonic(), 0.0))
