"""``msmpc console``."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from controller.daemon.operator import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.console import check_installed
from msmpc.console.listening import DEFAULT_LISTEN, listen


def command(
    run_files: Annotated[
        list[Path] | None, typer.Argument(metavar="[RUN.jsonl]...", help="Finished run logs to show.")
    ] = None,
    operators: Annotated[
        list[str] | None,
        typer.Option(
            "--operator",
            metavar="ENDPOINT",
            help=f"The --operator endpoint of `msmpc run`. May be repeated. Default: {DEFAULT_OPERATOR}.",
        ),
    ] = None,
    address: Annotated[
        str, typer.Option("--listen", metavar="HOST:PORT", help="Where to serve the page. Port 0 is any free one.")
    ] = DEFAULT_LISTEN,
    designs: Annotated[
        list[Path] | None,
        typer.Option("--design", metavar="DESIGN.npz", help="A log's design, to explain its steps. May be repeated."),
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's private key.")] = None,
    hosts: Annotated[
        list[str] | None,
        typer.Option("--host", metavar="NAME", help="Another name under which browsers reach it. May be repeated."),
    ] = None,
    new_tokens: Annotated[bool, typer.Option("--new-tokens", help="Revoke the addresses printed so far.")] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Show loops in the browser: what each will do and why, with what-ifs, changes and timing."""
    check_installed()
    from msmpc.console.loops.loop import ShownLoop
    from msmpc.console.loops.recorded import open_logs
    from msmpc.console.loops.running import RunningLoop
    from msmpc.console.serving import serve
    from msmpc.console.tokens import stored_tokens
    from protocol.process.stopping import unwinding_signals
    from protocol.transport.security import load_security

    security = load_security(key, None, server_key, insecure)
    endpoints = list(dict.fromkeys(operators or ([] if run_files else [DEFAULT_OPERATOR])))
    listener = listen(address, tls_cert, tls_key, insecure)
    with unwinding_signals(), listener.socket, ExitStack() as running:
        loops: list[ShownLoop] = [running.enter_context(RunningLoop(endpoint, security)) for endpoint in endpoints]
        loops += open_logs(run_files or [], designs or [])
        shown = endpoints, [str(path.absolute()) for path in run_files or ()]
        serve(loops, listener, stored_tokens(listener.url, *shown, renew=new_tokens), hosts or ())
