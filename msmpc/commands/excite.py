"""``msmpc excite``."""

from pathlib import Path
from typing import Annotated

import typer

from controller.wording import counted
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError, MsmpcError
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES

_EACH = "[NAME=]VALUE"


def command(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="A problem, with `period` and the signals.")],
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="How many rows to log.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="LOG.csv", help="The log. It must be a new file.")],
    centre: Annotated[
        list[str] | None,
        typer.Option("--centre", "--center", metavar=_EACH, help="Default: midway between the input's bounds."),
    ] = None,
    amplitude: Annotated[
        list[str] | None,
        typer.Option(metavar=_EACH, help="The largest distance from the centre. Default: 80 % of the way to a bound."),
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]SECONDS", help="How long each level lasts. Default: a mix of 1 to 32 periods."),
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="[NAME=]LOW:HIGH", help="Sweep the centre over this, for a nonlinear plant."),
    ] = None,
    seed: options.Seed = 0,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Drive a plant open loop with random levels, and log it. An output's `trip` or `shutdown` ends it safely.

    --centre, --amplitude, --hold and --range take one value for all inputs, or NAME=VALUE for one, and may be repeated.
    """
    from msmpc.experiment.driving import SIGNALLED, Experiment, first_sample, refuse_latched
    from msmpc.experiment.excitation import Excitation
    from msmpc.experiment.open_loop import OpenLoop
    from msmpc.experiment.recording import signal_log
    from msmpc.formats.problemfile import load_problem
    from msmpc.operating.assignments import parse_by_input, parse_ranges
    from msmpc.terminal.progress import progress_bar
    from protocol.process.linelog import LineLog
    from protocol.process.output import unblocked_output
    from protocol.process.stopping import StopFlag
    from protocol.transport.controller_link import ControllerLink
    from protocol.transport.security import load_security

    problem = load_problem(file)
    period, inputs, measured = problem.data.period, problem.inputs, [*problem.outputs, *problem.disturbances]
    if period is None:
        raise InputError(f"{file}: data.period: this is missing. Add the plant's period, in seconds.")
    holds = parse_by_input("--hold", hold or (), inputs, positive=True)
    excitation = Excitation(
        problem,
        parse_by_input("--centre", centre or (), inputs, positive=False),
        parse_by_input("--amplitude", amplitude or (), inputs, positive=True),
        {name: max(1, round(min(seconds / period, steps))) for name, seconds in holds.items()},
        seed,
        parse_ranges(ranges or (), inputs),
        steps,
    )
    refuse_latched(file, samples, problem)
    security = load_security(key, None, server_key, insecure)
    with (
        StopFlag() as stop,
        unblocked_output(),
        LineLog(out, stop.is_set) as lines,
        ControllerLink(samples, commands, period=period, measured=measured, inputs=inputs, security=security) as link,
    ):
        say(f"ready: listening for the plant on {samples}")
        for name, swing in excitation.swings.items():
            say(f"{name}: {swing.describe(period)}")
        log = signal_log(lines, problem)
        with progress_bar("Waiting for the plant") as progress:
            experimenter = OpenLoop(excitation, problem, lambda: progress("Exciting", log.rows / steps))
            first = first_sample(link, stop)
            end = SIGNALLED if first is None else Experiment(link, problem, log, stop).run(first, experimenter, steps)
    log.check_complete(out)
    if end is not None:
        kept = f"{out} keeps {log.rows:,} of {counted(steps, 'row')}, so give the next try another name."
        raise MsmpcError(f"{end.cause}. {kept if log.rows else 'Nothing was logged.'}")
    say(f"wrote {counted(log.rows, 'row')} to {out}")
