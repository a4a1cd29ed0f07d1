"""``msmpc keys``."""

from pathlib import Path
from typing import Annotated

import typer

from msmpc.terminal.console import say


def command(
    names: Annotated[list[Path], typer.Argument(metavar="NAME...", help="A name, or a path, for each process's keys.")],
    watch_only: Annotated[
        bool, typer.Option("--watch-only", help="These keys may watch a running loop, but change nothing.")
    ] = False,
) -> None:
    """Make CURVE keys for a loop that crosses a network: NAME.key to hand out, and NAME.key_secret to keep."""
    from protocol.transport.security import check_new_keys, make_keys

    for name in names:
        check_new_keys(name)
    for name in dict.fromkeys(names):
        public, secret = make_keys(name, watch_only)
        say(f"{secret}: keep it private, and give it to its own process as --key")
        if watch_only:
            say(f"{public}: it may only watch; give it to `msmpc run` as --allow")
        else:
            say(f"{public}: give it to the other side, as --allow or --server-key")
