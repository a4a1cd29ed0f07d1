"""Running the console's server until a signal ends it."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import sleep

import uvicorn

from msmpc.console.guard import Guard
from msmpc.console.listening import Listener
from msmpc.console.loops.beat import until_beat
from msmpc.console.loops.loop import ShownLoop
from msmpc.console.loops.polling import POLL_SECONDS
from msmpc.console.loops.running import RunningLoop
from msmpc.console.routes import Upsets, application
from msmpc.console.tokens import Tokens
from msmpc.terminal.console import say
from protocol.errors import MsmpcError
from protocol.process.stopping import StopFlag

NICENESS = 10
SWITCH_SECONDS = 5e-4  # so that an explanation, which computes for long, does not hold up the pages
MOST_CONNECTIONS = 512


def serve(
    loops: Sequence[ShownLoop],
    listener: Listener,
    tokens: Tokens,
    names: Sequence[str] = (),
    upsets: Upsets | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """Serve the page until stopped. ``names`` are further host names, and ``meanwhile`` is called now and then."""
    certificate, key = listener.tls or (None, None)
    config = uvicorn.Config(
        Guard(application(loops, upsets), tokens, listener, names),
        loop="asyncio",
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,  # an address may hold a token
        proxy_headers=False,
        server_header=False,
        limit_concurrency=MOST_CONNECTIONS,
        timeout_graceful_shutdown=1,
        ssl_certfile=certificate,
        ssl_keyfile=key,
    )
    config.load()
    logging.getLogger("uvicorn").setLevel("ERROR")  # a bad request is its sender's concern
    server = uvicorn.Server(config)
    _give_way()
    sys.setswitchinterval(SWITCH_SECONDS)
    with StopFlag() as stop:
        for loop in loops:
            if isinstance(loop, RunningLoop):
                loop.start()
        thread = threading.Thread(target=server.run, args=([listener.socket],), daemon=True)
        thread.start()
        url = f"{listener.url}?token="
        say(f"ready: open {url}{tokens.token('operate')}\nTo view only: {url}{tokens.token('view')}")
        while not stop.requested:
            if not thread.is_alive():
                raise MsmpcError("the console's server has ended. Start it again; the loops are not affected.")
            meanwhile()
            sleep(until_beat(POLL_SECONDS, 0.0))
        server.should_exit = True
        thread.join()


def _give_way() -> None:
    """Let a loop on this machine go first. Threads that start later inherit that."""
    with suppress(AttributeError, OSError):
        os.nice(NICENESS)
    with suppress(AttributeError, OSError):  # such a thread never takes a core from another on waking
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
