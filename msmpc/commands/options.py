"""Options that several commands share. ``protocol.transport.security.load_security`` reads the four for keys."""

from pathlib import Path
from typing import Annotated

import typer

Samples = Annotated[
    str, typer.Option("--samples", metavar="ENDPOINT", help="Where the plant publishes samples: tcp:// or ipc://.")
]
Commands = Annotated[
    str, typer.Option("--commands", metavar="ENDPOINT", help="Where the plant listens for commands: tcp:// or ipc://.")
]
Operator = Annotated[
    str, typer.Option("--operator", metavar="ENDPOINT", help="The --operator endpoint of `msmpc run`.")
]

Key = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", help="This process's own .key_secret file, from `msmpc keys`.")
]
Allow = Annotated[
    list[Path] | None,
    typer.Option("--allow", metavar="PATH", help="A client's .key file, or a folder of them. May be repeated."),
]
ServerKey = Annotated[
    Path | None, typer.Option("--server-key", metavar="FILE", help="The .key file of the process to connect to.")
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow an address other than loopback without keys. Anyone there can join.")
]

Force = Annotated[bool, typer.Option("--force", help="Use a design even if its closed loop is unstable.")]

BusyPoll = Annotated[bool, typer.Option("--busy-poll", help="Spin instead of sleeping. It takes a whole core.")]
Cpu = Annotated[int | None, typer.Option("--cpu", min=0, max=4095, metavar="N", help="Pin the loop to this CPU.")]
Priority = Annotated[
    int | None, typer.Option("--priority", min=1, max=98, metavar="N", help="Run at this real-time priority (FIFO).")
]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="The same seed gives the same random draws.")]
