"""Carrying out `reload`: a worker builds the new controller and lets it track the recent past, then it takes over."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from math import nan

from controller.assess.extrapolation import extrapolations
from controller.core.stepper import Stepper
from controller.daemon.journal import Past
from controller.daemon.loop import Daemon
from controller.daemon.operator.changes import Keeper, Task, awaited, saved, spelled
from controller.daemon.supervisor import Supervisor
from controller.daemon.worker import Worker, collect_garbage
from controller.parameters.carrying import carry_over
from controller.parameters.layers import Parameters
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE

FEW_STEPS = 12  # that the loop's own thread may track at the takeover
MOST_ROUNDS = 6  # of catching up. A plant in lockstep outruns the worker, but it can wait

logger = logging.getLogger("msmpc")


class Reloader:
    """Replaces the daemon's design.

    ``build(force)`` reads the design file, and gives a controller for it that has taken no step. The worker calls it.
    """

    def __init__(self, daemon: Daemon, keeper: Keeper, worker: Worker, build: Callable[[bool], Supervisor]) -> None:
        self._daemon, self._keeper, self._worker, self._build = daemon, keeper, worker, build
        self._busy = False

    def reload(self, force: bool) -> Task:
        if self._busy:
            raise InputError("another reload is under way. Wait for it.")
        self._busy = True
        try:
            return (yield from self._reload(force))
        finally:
            self._busy = False
            self._worker.submit(collect_garbage)

    def _reload(self, force: bool) -> Task:
        daemon, old = self._daemon, self._daemon.supervisor
        new = yield from awaited(self._worker.submit(partial(self._build, force)))
        self._check_fit(new.stepper.design)
        tracked = rounds = 0
        while True:  # the plant and the operator go on meanwhile
            dropped = _carry(old, new)
            weights = new.parameters.weights()
            if weights != (new.retuning.weights if new.retuning else {}) and rounds < MOST_ROUNDS:
                new.retuning = new.retune(weights)
                yield from awaited(new.retuning.tables)
            elif daemon.tally.steps - tracked > FEW_STEPS and rounds < MOST_ROUNDS:
                new.parameters.apply(new.stepper, weights)
                past, tracked = self._since(tracked), daemon.tally.steps
                yield from awaited(self._worker.submit(partial(track, new.stepper, past)))
            else:
                break
            rounds += 1
        track(new.stepper, self._since(tracked))
        new.stepper.inherit(old.stepper)
        new.take_over(old)
        daemon.change_design(new)
        carried = f", with the operator's {spelled(new.settings.values)}" * bool(new.settings.values)
        logger.info("reloaded: design %s has taken over%s.", new.fingerprint, carried)
        warnings = dropped + opening_warnings(new)
        for warning in warnings:
            logger.warning("%s", warning)
        return warnings + (yield from saved(self._keeper, new.fingerprint, new.settings))

    def _check_fit(self, design: Design) -> None:
        old, last = self._daemon.supervisor.stepper.design, self._daemon.tally.last
        remedy = "Design again, or stop the controller and start it with the new design."
        if abs(design.period - old.period) > PERIOD_TOLERANCE * old.period:
            raise InputError(f"the new design's period is {design.period:g} s, not {old.period:g} s. {remedy}")
        if design.problem.inputs.keys() != old.problem.inputs.keys():
            theirs, ours = (listed(map(quoted, found.problem.inputs)) for found in (design, old))
            raise InputError(f"the new design drives {theirs}, not {ours}. {remedy}")
        sent = {*old.problem.outputs, *old.problem.disturbances, *(last.measured if last else ())}
        if missing := [name for name in (*design.problem.outputs, *design.problem.disturbances) if name not in sent]:
            raise InputError(f"the new design reads {listed(map(quoted, missing))}, which no sample has had. {remedy}")

    def _since(self, tracked: int) -> list[Past]:
        history = self._daemon.journal.history
        return list(islice(reversed(history), self._daemon.tally.steps - tracked))[::-1]


def track(stepper: Stepper, past: Sequence[Past]) -> None:
    """Let a controller's filter follow steps that another has answered, without the readings that it rejected."""
    problem = stepper.design.problem
    names = [*problem.outputs, *problem.disturbances]
    for step, acted, steps in past:
        if step.rearmed:
            stepper.rearm()
        if step.reset:
            stepper.reset()
        readings = {name: nan if (value := step.measured.get(name)) is None else value for name in names}
        stepper.feedback(readings | dict.fromkeys(step.rejected, nan), acted, steps, held=step.held or None, track=True)
        stepper.prepare()


def opening_warnings(supervisor: Supervisor) -> list[str]:
    """Return the warnings about a design that takes over, and about set-points and limits far outside its log."""
    design, parameters = supervisor.stepper.design, supervisor.parameters
    chosen = map(parameters.names.by_name.__getitem__, parameters.layers["operator"])
    far = extrapolations(design) + extrapolations(design, {(p.signal, p.key): parameters.value(p) for p in chosen})
    return [*supervisor.warnings, *(f"{finding.message} {finding.remedy}" for finding in far)]


def _carry(old: Supervisor, new: Supervisor) -> list[str]:
    """Give the new controller the operator's and the plant's values by name. Returns why any were not kept."""
    earlier, new.parameters = new.parameters, Parameters(new.stepper.design.problem)
    parameters, settings = new.parameters, old.settings
    parameters.now, new.track = old.parameters.now, old.track
    parameters.pending.update(*earlier.layers.values())  # the step may have been given one that has gone since
    dropped = carry_over(parameters, new.stepper.design.problem, settings.values, settings.designed)
    parameters.take_what_fits("schedule", old.parameters.given("schedule"))  # its next window warns, if need be
    return dropped + [f"the plant's {f}" for f in parameters.take_what_fits("plant", old.parameters.given("plant"))]
