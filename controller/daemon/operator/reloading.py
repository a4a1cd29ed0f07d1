"""Carrying out `reload`: a worker builds the new controller and lets it track the recent past, then it takes over."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from controller.daemon.journal import PastStep
from controller.daemon.keeping import SettingsKeeper
from controller.daemon.loop import Daemon
from controller.daemon.operator.tasks import Task, awaited, concluded
from controller.daemon.replay import repeat_step
from controller.daemon.supervisor import Supervisor
from controller.daemon.worker import Worker, collect_garbage
from controller.parameters.carrying import carry_over
from controller.parameters.names import assignments
from controller.runlog.writing import design_beside
from controller.runtime.controller import Controller
from controller.storage.designfile import save_design
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE

FEW_STEPS = 12  # that the loop's own thread may track at the takeover
MOST_ROUNDS = 6  # of catching up. A plant in lockstep outruns the worker, but it can wait

logger = logging.getLogger("msmpc")


class Reloader:
    """Replaces the daemon's design, and keeps copies of both designs beside the run ``log``."""

    def __init__(self, daemon: Daemon, keeper: SettingsKeeper, worker: Worker, log: Path | None) -> None:
        self._daemon, self._keeper, self._worker, self._log = daemon, keeper, worker, log
        self._busy = False
        if log is not None and daemon.supervisor.adapted is not None:  # `replay` is given the user's design
            worker.submit(partial(_keep_designs, log, daemon.supervisor))

    def reload(self, build: Callable[[], Supervisor]) -> Task:
        """Let the worker ``build`` a controller that has taken no step, and let that take over. One runs at a time."""
        if self._busy:
            raise InputError("another reload is under way. Wait for it.")
        self._busy = True
        try:
            return (yield from self._reload(build))
        finally:
            self._busy = False
            self._worker.submit(collect_garbage)

    def _reload(self, build: Callable[[], Supervisor]) -> Task:
        daemon, old = self._daemon, self._daemon.supervisor
        new = yield from awaited(self._worker.submit(build))
        controller = new.controller
        self._check_fit(controller.design)
        tracked, dropped = 0, _carry(old, new)
        for _ in range(MOST_ROUNDS):  # the plant and the operator go on meanwhile
            if (weights := controller.awaited_weights()) is not None:
                controller.offer((yield from awaited(new.retune(weights))))
            elif daemon.tally.steps - tracked > FEW_STEPS:
                past, tracked = self._since(tracked), daemon.tally.steps
                yield from awaited(self._worker.submit(partial(_track, controller, past)))
            else:
                break
            dropped = _carry(old, new)
        _track(controller, self._since(tracked))
        controller.stepper.inherit(old.controller.stepper)
        new.take_over(old)
        daemon.change_design(new)
        carried = f", with the operator's {assignments(new.settings.values)}" * bool(new.settings.values)
        logger.info("reloaded: design %s has taken over%s.", new.fingerprint, carried)
        if old.adapted is not None and new.adapted is None and new.fingerprint == old.adapted.base:
            dropped.append(f"the adapted design {old.adapted.file} is no longer in force.")
        warnings = yield from concluded(dropped + new.opening_warnings(), self._keeper, new)
        if self._log is not None and new.fingerprint != old.fingerprint:
            warnings += yield from awaited(self._worker.submit(partial(_keep_designs, self._log, old, new)))
        return warnings

    def _check_fit(self, design: Design) -> None:
        old, last = self._daemon.supervisor.controller.design, self._daemon.tally.last
        remedy = "Design again, or stop the controller and start it with the new design."
        if abs(design.period - old.period) > PERIOD_TOLERANCE * old.period:
            raise InputError(f"the new design's period is {design.period:g} s, not {old.period:g} s. {remedy}")
        if design.problem.inputs.keys() != old.problem.inputs.keys():
            theirs, ours = (listed(map(quoted, found.problem.inputs)) for found in (design, old))
            raise InputError(f"the new design drives {theirs}, not {ours}. {remedy}")
        sent = {*old.problem.outputs, *old.problem.disturbances, *(last.measured if last else ())}
        if missing := [name for name in (*design.problem.outputs, *design.problem.disturbances) if name not in sent]:
            raise InputError(f"the new design reads {listed(map(quoted, missing))}, which no sample has had. {remedy}")

    def _since(self, tracked: int) -> list[PastStep]:
        history = self._daemon.journal.history
        return list(islice(reversed(history), self._daemon.tally.steps - tracked))[::-1]


def _track(controller: Controller, past: Sequence[PastStep]) -> None:
    """Let a controller's filter follow steps that another has answered, without the readings that it rejected."""
    for step, acted, steps in past:
        repeat_step(controller, step, steps, step.measured | dict.fromkeys(step.rejected), acted, track=True)


def _carry(old: Supervisor, new: Supervisor) -> list[str]:
    """Give the new controller the old one's mode and parameters by name. Return why any were not kept."""
    earlier, parameters, settings = old.controller.parameters, new.controller.parameters, old.settings
    parameters.now, new.track = earlier.now, old.track
    for source in parameters.layers:
        parameters.withdraw(source)
    dropped = carry_over(parameters, new.controller.design.problem, settings.values, settings.designed)
    parameters.take_what_fits("schedule", earlier.given("schedule"), earlier.now)  # its next window warns, if need be
    faults = parameters.take_what_fits("plant", earlier.given("plant"), earlier.now)
    return dropped + [f"the plant's {fault}" for fault in faults]


def _keep_designs(log: Path, *supervisors: Supervisor) -> list[str]:
    try:
        for supervisor in supervisors:
            if log.is_file() and not (path := design_beside(log, supervisor.fingerprint)).exists():
                save_design(supervisor.controller.design, path)
    except (InputError, OSError) as error:
        return [f"the design has taken over, but no copy could be kept for `replay`: {error}"]
    return []
