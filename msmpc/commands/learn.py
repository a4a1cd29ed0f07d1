"""``msmpc learn``."""

from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from controller.storage.files import check_target, write_whole
from controller.wording import counted
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError, MsmpcError
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES

if TYPE_CHECKING:
    from msmpc.learning.finishing import Finished

DEFAULT_STEPS = 20_000


class Start(StrEnum):
    auto = "auto"
    track = "track"


def command(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="The signals, with their bounds and limits.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="DESIGN.npz", help="Where to save the design.")],
    log_file: Annotated[
        Path, typer.Option("--log", metavar="LOG.csv", help="The experiment's log. One that exists is added to.")
    ],
    steps: Annotated[int, typer.Option(min=1, metavar="MOST", help="The most steps to take.")] = DEFAULT_STEPS,
    mode: Annotated[
        Start, typer.Option(help="With track, the plant's own controller drives until there is a sound model.")
    ] = Start.auto,
    seed: options.Seed = 0,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Experiment on a plant, within its limits, until a design is good enough. Then verify that design and save it.

    It needs no log, and no hint of gains or time scales. Exits with 1 unless the design is good enough and passes.
    """
    from controller.problem.checks import log_patterns
    from msmpc.experiment.driving import SIGNALLED, Experiment, first_sample, refuse_latched
    from msmpc.experiment.recording import signal_log
    from msmpc.formats.problemfile import read_problem
    from msmpc.learning.fences import input_range
    from msmpc.learning.learner import Learner
    from msmpc.learning.resuming import EarlierLog, without_log
    from msmpc.learning.rounds import check_logs
    from msmpc.learning.rows import LoggedRows
    from msmpc.learning.session import Paced, as_plant_has_it, favour_the_loop
    from msmpc.learning.worker import WorkerProcess
    from msmpc.terminal.progress import progress_bar
    from protocol.process.linelog import LineLog
    from protocol.process.output import unblocked_output
    from protocol.process.stopping import StopFlag
    from protocol.transport.controller_link import ControllerLink
    from protocol.transport.security import load_security

    problem = without_log(read_problem(file, needs_data=False)[0], log_file)
    check_target(out, [file, log_file, *map(Path, log_patterns(problem.data))])
    if out.resolve() == log_file.resolve():
        raise InputError(f"{out}: -o and --log name the same file. Give each its own.")
    try:
        input_range(problem)
        check_logs(problem)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    earlier = EarlierLog.read(log_file, problem)
    refuse_latched(file, samples, problem)
    security, measured = load_security(key, None, server_key, insecure), [*problem.outputs, *problem.disturbances]
    if earlier is not None:
        earlier.mend()
    favour_the_loop()
    with (
        StopFlag() as stop,
        unblocked_output(),
        TemporaryDirectory(prefix="msmpc-") as folder,
        WorkerProcess() as worker,
        progress_bar("Waiting for the plant") as progress,
    ):
        with (
            LineLog(log_file, stop.is_set, append=earlier is not None) as lines,
            ControllerLink(
                samples,
                commands,
                period=problem.data.period,
                measured=measured,
                inputs=problem.inputs,
                security=security,
            ) as link,
        ):
            say(f"ready: listening for the plant on {samples}")
            if (first := first_sample(link, stop)) is None:
                raise MsmpcError(f"{SIGNALLED.cause}. Nothing was logged.")
            problem = as_plant_has_it(problem, first, str(file))
            log, rows = signal_log(lines, problem), LoggedRows(problem)
            if earlier is not None:
                log.go_on(earlier.dated, began := earlier.next_time(first.period))
                rows = LoggedRows(problem, earlier.table, began)
                say(f"going on from the {counted(rows.earlier, 'row')} of {log_file}")
            learner = Learner(problem, rows, worker, Path(folder), tell=say, stand_by=mode == "track", seed=seed)
            paced = Paced(learner, stop, progress)
            end = Experiment(link, problem, log, stop, "track" if mode == "track" else "auto").run(first, paced, steps)
            learner.close()
        kept = f"{log_file} keeps {counted(rows.earlier + log.rows, 'row')}, and the same command goes on from there."
        cause = f"all {counted(steps, 'step')} are used up" if end is None else end.cause
        if end is not None and (end.alarm or stop.requested):
            raise MsmpcError(f"{cause}. {kept}")
        if not paced.wait_for(job := learner.conclude(), "Designing from the rows so far"):
            raise MsmpcError(f"{SIGNALLED.cause}. {kept}")
        try:
            finished = job.result()
        except MsmpcError as error:
            raise MsmpcError(f"{cause}, and there is no design yet: {error} {kept}") from None
        write_whole(out, learner.design_file.read_bytes())
    _show(finished)
    say(f"\nSaved {out}, from the {counted(rows.earlier + log.rows, 'row')} of {log_file}.")
    log.check_complete(log_file)
    if finished.lacks:
        raise MsmpcError(f"{cause}, and the design is not good enough yet: {'; '.join(finished.lacks)}. {kept}")
    if finished.verdict != "pass":
        raise MsmpcError(f"the design's verdict is {finished.verdict}. The lines above say why.")


def _show(finished: "Finished") -> None:
    from msmpc.reports.design.text import print_findings

    say("\n\n".join(["", finished.summary, "\n".join(finished.knows), finished.verification]).removeprefix("\n"))
    print_findings(finding for finding in finished.findings if finding.message not in finished.verification)
