"""Replaying a run with the designs that it used, and saying what in its log cannot be confirmed."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from controller.daemon.replay import Comparison, replay
from controller.problem.tables import Problem
from controller.runlog import RunLog
from controller.runlog.writing import design_beside
from controller.runtime.controller import Controller
from controller.storage.canonical import problem_bytes
from controller.storage.designfile import fingerprint, load_design
from controller.synthesis.constants import LAW_REVISION
from controller.synthesis.design import Design
from controller.wording import counted
from protocol.errors import InputError

logger = logging.getLogger("msmpc")


class Designs:
    """The designs at hand: those that the user names, the first being the main one, and copies beside a log."""

    def __init__(self, paths: Sequence[Path]) -> None:
        loaded = [load_design(path) for path in paths]
        self._known = {fingerprint(design): design for design in loaded}
        self.path, self.main, self.fingerprint = paths[0], loaded[0], fingerprint(loaded[0])

    def find(self, wanted: str, log: Path) -> Design | None:
        if wanted not in self._known and (path := design_beside(log, wanted)).is_file():
            design = load_design(path)
            self._known[fingerprint(design)] = design
        return self._known.get(wanted)


def audit(run: RunLog, designs: Designs, solver: str | None) -> tuple[str, list[str]]:
    """Replay a run, and return a summary and its faults. The main design stands in for an absent first one."""
    header = run.header
    fits = _signals(header.problem) == _signals(designs.main.problem)

    def controller_of(wanted: str) -> Controller | None:
        design = designs.find(wanted, run.path) or (designs.main if fits and wanted == header.design else None)
        if design is None:
            return None
        return Controller(design, solver or header.solver, patience=header.patience, shadow=header.shadow)

    if not 0 <= header.patience.blind <= 100 or not 0 <= header.patience.partly_blind < 2**31:
        raise InputError(f"{run.path}: line 1: `patience` is damaged. Use the log as `run` wrote it.")
    try:
        found = replay(run, controller_of, solver in (None, header.solver))
    except InputError as error:
        named = any(str(error).startswith(str(path)) for path in run.headers)
        raise InputError(str(error) if named else f"{run.path}: {error}") from None
    faults = list(_edits(run, designs, found))
    stand_in = None
    used = {header.design, *found, *(part.stands_in_for for part in found.values())}
    if designs.fingerprint not in used:
        if not fits:
            raise InputError(
                f"{run.path}: this run has other signals than {designs.path}. Give the design that it used."
            )
        logger.warning("%s: this run used another design than %s.", run.path, designs.path)
        if designs.find(header.design, run.path) is None:
            stand_in = header.design
        else:
            faults.append(f"no step was taken with {designs.path}. Give a design that the run used.")
    for design in [design for design in found if design != stand_in and designs.find(design, run.path) is None]:
        absent = found.pop(design)
        steps = counted(absent.compared + absent.unchecked, "step")
        faults.append(f"{steps} were taken with design {design}, which is not here. Name its file with --design.")
    return _summary(run, list(found.values())), faults + list(_differences(run, list(found.values())))


def _summary(run: RunLog, found: list[Comparison]) -> str:
    compared, largest = sum(part.compared for part in found), max((part.largest for part in found), default=0.0)
    notes = [f"{compared} steps replayed; the largest difference is {largest:.2g} of an input's range."]
    notes += [f"The run had {counted(run.earlier, 'step')} before these parts."] * bool(run.earlier)
    notes += ["The log was not closed, so the run may have gone on."] * (run.ended is False)
    return " ".join(notes)


def _differences(run: RunLog, found: list[Comparison]) -> Iterator[str]:
    if run.header.law != LAW_REVISION and any(part.differing or part.unchecked for part in found):
        yield (
            f"the control law has changed since msmpc {run.header.msmpc} wrote this log: it had revision "
            f"{run.header.law}, and this one has {LAW_REVISION}. To confirm the run, replay it with that release."
        )
    if differing := sum(part.differing for part in found):
        first = next(part.first for part in found if part.first)
        yield f"the log and the replay differ at {counted(differing, 'step')}. First, {first}."
    if unchecked := sum(part.unchecked for part in found):
        yield (
            f"{unchecked} steps cannot be replayed, because the state before them is unknown: lines are missing from "
            f"the log, or a checkpoint is damaged.{' The others match.' * (not differing)}"
        )
    if run.lost:
        at_end = f", {run.lost_tail:,} of them at its end" * bool(run.lost_tail)
        yield f"the log lacks {counted(run.lost, 'step')} that the controller took{at_end}."


def _edits(run: RunLog, designs: Designs, found: dict[str, Comparison]) -> Iterator[str]:
    """Yield a fault for each sign that the log's headers were edited."""
    stated = [(design, problem) for design, part in found.items() for problem in part.problems]
    for path, header in run.headers.items():
        stated.append((header.design, header.problem))
        if header.format_version > 1 and header.checksum != header.expected_checksum():
            yield f"the header of {path.name} has been edited: its checksum does not fit."
    for wanted, problem in stated:
        design = designs.find(wanted, run.path)
        if design is not None and problem_bytes(problem) != problem_bytes(design.problem):
            yield f"the problem in the log's header is not that of its design {wanted}: it has been edited."
            return


def _signals(problem: Problem) -> tuple[set[str], ...]:
    return set(problem.inputs), set(problem.outputs)
