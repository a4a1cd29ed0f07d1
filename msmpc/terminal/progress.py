"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msmpc.terminal.console import complain
from protocol.process.diagnostics import harmless

ShowProgress = Callable[[str, float], None]

_LINE_INTERVAL = 5.0  # seconds between plain lines


@contextmanager
def progress_bar(stage: str) -> Iterator[ShowProgress]:
    """Show progress, through a function to call with the present stage and the finished share, from 0 to 1.

    On a terminal the bar vanishes when the work ends. Elsewhere only long work writes, a plain line now and then.
    """
    if not sys.stderr.isatty():
        yield _plain_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(harmless(stage), total=1.0)
        yield lambda doing, share: bar.update(task, description=harmless(doing), completed=share)


def _plain_lines() -> ShowProgress:
    due = time.monotonic() + _LINE_INTERVAL

    def write(doing: str, share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_INTERVAL
            complain(f"{share:4.0%} {doing}")

    return write
