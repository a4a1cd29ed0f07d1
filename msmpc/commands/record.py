"""``msmpc record``."""

from pathlib import Path
from typing import Annotated

import typer

from controller.wording import counted
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.transport.endpoints import DEFAULT_SAMPLES


def command(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="A problem, with `period` and the signals.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="LOG.csv", help="The log. It must be a new file.")],
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many rows to log. Default: until stopped.")
    ] = None,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Ignored, so that the flags of `run` can be reused.")
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Log a plant that something else drives, such as its present PID. It sends nothing."""
    from msmpc.experiment.recording import Recorder, signal_log
    from msmpc.formats.problemfile import load_problem
    from protocol.process.linelog import LineLog
    from protocol.process.output import unblocked_output
    from protocol.process.stopping import StopFlag
    from protocol.transport.listener import Listener
    from protocol.transport.security import load_security
    from protocol.wire.fitting import SampleFilter

    problem = load_problem(file)
    inputs, measured = list(problem.inputs), [*problem.outputs, *problem.disturbances]
    security = load_security(key, None, server_key, insecure)
    with StopFlag() as stop, unblocked_output():
        with LineLog(out, stop.is_set) as lines, Listener(samples, security) as listener:
            log = signal_log(lines, problem)
            recorder = Recorder(listener, SampleFilter(problem.data.period, measured, inputs), inputs, log, stop)
            say(f"ready: listening for the plant on {samples}, sending nothing")
            recorder.run(steps)
        log.check_complete(out)
        gaps = f"; {counted(recorder.missed, 'sample')} missed, {counted(recorder.restarts, 'restart')} of the plant"
        say(f"wrote {counted(log.rows, 'row')} to {out}{gaps}" if log.rows else "no step was heard, so there is no log")
