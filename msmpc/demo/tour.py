"""The demo from start to end: experiment, design, loop, report."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from controller.storage.designfile import load_design
from controller.storage.files import write_whole
from controller.synthesis.design import Design
from controller.wording import counted, duration, printable
from msmpc.demo import chain
from msmpc.demo.folder import DESIGN, PICTURE, PLANT, PROBLEM, REPORT, RUN, TIMING
from msmpc.demo.pace import DemoPace, measure_pace
from msmpc.demo.preparing import make_design, own_folder
from msmpc.demo.processes import Processes, wait_until
from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from msmpc.reports.run.text import run_text
from msmpc.reports.run.timing import load_timings
from msmpc.terminal.console import say
from msmpc.terminal.progress import progress_bar
from protocol.errors import MsmpcError

# Without --steps:
LOOP_SECONDS = 4.5
USUAL_STEPS, FEWEST_STEPS, MOST_SCENARIO_STEPS = 900, 150, 6000


def tour(steps: int | None, lockstep: bool, solver: str, out: Path, scenario: Path | None) -> None:
    """Run the demo. The arguments are the command's options, with ``scenario`` for --plant."""
    scenario_steps = 0 if scenario is None else chain.steps_to_cover(chain.load_scenario(scenario))
    folder = own_folder(out)
    with Processes() as processes:
        make_design(processes, folder.absolute(), chain.chain_problem_text(solver), "msmpc.reports.run.page")
        design = load_design(folder / DESIGN)
        pace = None if lockstep else measure_pace(design, solver, *processes.group.endpoints("probe"))
        steps = steps or max(_usual_steps(design, solver, pace), min(scenario_steps, MOST_SCENARIO_STEPS))
        if scenario is None:
            write_whole(folder / PLANT, chain.plant_text(steps))
        _loop(processes, folder.absolute(), (scenario or folder / PLANT).absolute(), solver, steps, pace)
    _report(folder)
    say(_next_steps(folder, PLANT if scenario is None else _quoted(scenario.absolute())))


def _usual_steps(design: Design, solver: str, pace: DemoPace | None) -> int:
    """Return some seconds' worth of steps. In lockstep the number is fixed, so that the run repeats anywhere."""
    if pace is None:
        return USUAL_STEPS if solver == "native" else FEWEST_STEPS
    return max(round(LOOP_SECONDS * pace.speed / design.period), FEWEST_STEPS)


def _loop(processes: Processes, folder: Path, file: Path, solver: str, steps: int, pace: DemoPace | None) -> None:
    how = "in lockstep" if pace is None else f"at {pace.speed:g} times real time, budget {duration(pace.budget)}"
    say(f"[3/4] Loop: `msmpc run` and `msmpc plant` as two processes, {counted(steps, 'step')} {how}")
    samples, commands = processes.group.endpoints("samples", "commands")
    wire = [f"--samples={samples}", f"--commands={commands}"]
    budget = [] if pace is None else ["--budget", pace.budget]
    controller = processes.start("run", folder / DESIGN, "--solver", solver, "--log", folder / RUN, *budget, *wire)
    with progress_bar("Starting the controller") as progress:
        wait_until(controller.is_ready)  # first, since a plant in real time waits for nobody
        clock = ["--lockstep"] if pace is None else ["--speed", pace.speed]
        arguments = [file, "--steps", steps, "--seed", chain.RUN_SEED, "--timing", folder / TIMING, *clock, *wire]
        plant = processes.start("plant", *arguments)
        ticks = _line_counts(folder / TIMING)

        def is_over() -> bool:
            controller.check_alive()
            progress("Controlling", next(ticks) / (steps + 1))
            return plant.is_done()

        wait_until(is_over)
    controller.stop()
    controller.pass_on_warnings()
    plant.pass_on_warnings()


def _report(folder: Path) -> None:
    from msmpc.reports.run.page import picture, run_page

    run = load_run(folder / RUN)
    if not run.steps:
        raise MsmpcError("no sample reached the controller. Give more --steps, or a plant that loses fewer messages.")
    (timing,) = load_timings([folder / TIMING], [run])
    summary = summarise_run(run, timing)
    say(f"[4/4] Report\n\n{run_text(summary, brief=True)}\n")
    write_whole(folder / PICTURE, picture(run, timing, summary))
    write_whole(folder / REPORT, run_page([run], [timing], [summary]))


def _next_steps(folder: Path, plant: str) -> str:
    setup, msmpc = _invocation()
    lines = [
        f"Open {folder / REPORT}, or the picture {folder / PICTURE}. To go on from here:",
        *setup,
        f"  cd {_quoted(folder)}",
        f"  {msmpc} design {PROBLEM} -o {DESIGN} --report design.html  # after changing a limit or the rule",
        f"  {msmpc} run {DESIGN} --log mine.jsonl  # and in a second terminal:",
        f"  {msmpc} plant {plant} --speed 10",
        f"  {msmpc} report {RUN} mine.jsonl -o compared.html",
        f"For a plant of your own, begin with: {msmpc} init YOUR_LOG.csv -o PROBLEM.toml",
    ]
    return "\n".join(map(printable, lines))


def _invocation() -> tuple[list[str], str]:
    """Return the commands to run first, and how to call this msmpc. After ``scripts/demo`` it is not on the path."""
    own, found = Path(sys.executable).with_name("msmpc"), shutil.which("msmpc")
    if found is not None and (not own.exists() or own.samefile(found)):
        return [], "msmpc"
    if own.exists() and (activate := own.with_name("activate")).exists():
        return [f"  . {_quoted(activate)}  # in each terminal"], "msmpc"
    return [], f"{_quoted(sys.executable)} -m msmpc"


def _quoted(path: Path | str) -> str:
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))


def _line_counts(path: Path) -> Iterator[int]:
    """Yield, each time that it is asked, the number of lines in a file that grows and may not be there yet."""
    position = lines = 0
    while True:
        if path.exists():
            with path.open("rb") as file:
                file.seek(position)
                lines += file.read().count(b"\n")
                position = file.tell()
        yield lines
