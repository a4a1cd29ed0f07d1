"""The first half of every demo: its folder, the experiment and the design."""

from importlib import import_module
from pathlib import Path

from controller.storage.files import write_whole
from controller.wording import printable
from msmpc.demo import chain
from msmpc.demo.folder import DESIGN, LOG, PROBLEM, claim_folder
from msmpc.demo.processes import Processes, wait_until
from msmpc.formats.problemfile import load_problem
from msmpc.terminal.console import say
from msmpc.terminal.progress import progress_bar


def own_folder(out: Path) -> Path:
    """Claim a folder for the demo's files, and say so if it is not ``out`` itself."""
    folder = claim_folder(out)
    if folder != out:
        say(printable(f"{out} holds earlier files, which stay as they are. This demo writes to {folder}."))
    return folder


def make_design(processes: Processes, folder: Path, problem: str, needed_next: str) -> None:
    """Write the problem file, the log and the design. The module ``needed_next`` is imported while that takes time."""
    say(f"[1/4] Experiment: pushing a simulated chain of three masses at random, for {chain.ROWS:,} samples")
    write_whole(folder / PROBLEM, problem)
    write_whole(folder / LOG, chain.experiment_log(load_problem(folder / PROBLEM)))
    say("[2/4] Design: from that log alone, to keep each position under 0.05 with probability 0.9")
    designer = processes.start("design", folder / PROBLEM, "-o", folder / DESIGN)
    with progress_bar("Designing"):
        import_module(needed_next)
        wait_until(designer.is_done)
    designer.pass_on_warnings()
