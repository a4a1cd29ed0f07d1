"""Passing the plant's and the schedule's requests to a running controller, without ever stopping its loop."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from functools import partial
from math import inf
from typing import Any, NamedTuple

from controller.assess.extrapolation import extrapolations
from controller.daemon.adapted import Adapted, Unlearned
from controller.daemon.timetable import Timetable
from controller.daemon.worker import Worker
from controller.decision import Distrust
from controller.parameters.carrying import LIMIT_KEYS
from controller.parameters.layers import Weights
from controller.parameters.names import Source, check_setpoints
from controller.runtime.controller import Controller, Retuned
from controller.runtime.dither import Dither
from protocol.errors import InputError
from protocol.process.throttle import Throttle
from protocol.wire.messages import Sample

TUNING_SHARE = 0.25  # of the budget, for which a step waits for the law of new weights
_NO_DIGITS = dict.fromkeys(b"0123456789.,-+")  # a fault that recurs with other numbers is of the same kind

logger = logging.getLogger("msmpc")


class Settings(NamedTuple):
    """The operator's choices and the latches, which outlive a restart."""

    values: dict[str, float]  # the operator's; a set-point goes by its output's name
    track: bool = False
    shutdown: bool = False
    designed: Mapping[str, float | None] = {}  # the design's own value for each of the operator's bounds
    distrusted: Mapping[str, Distrust] = {}  # by output
    adapted: Adapted | None = None  # the design that stands in for the user's
    unlearned: Unlearned | None = None


class Supervisor:
    """What the daemon keeps beside one controller: the operator's mode, the dither and the schedule.

    Where ``Controller.step`` would raise an error or wait for a new law, this logs a warning or lets a worker compute
    it. Call ``begin_step`` before the controller decides, and ``look_ahead`` once the answer has been sent.
    """

    def __init__(
        self,
        controller: Controller,
        fingerprint: str,
        worker: Worker,
        timetable: Timetable | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.controller, self.fingerprint, self.timetable = controller, fingerprint, timetable
        self._warnings = warnings  # about the design
        self.track = False  # whether the operator asks for that mode
        self.rearmed = False  # whether the operator has cleared the latches since the last step
        self._worker = worker
        self.adapted: Adapted | None = None  # where this design is, if it stands in for the user's
        self.unlearned: Unlearned | None = None  # how the plant has been found to differ from this design
        self.dither: Dither | None = None
        self._amplitudes: dict[str, float] = {}  # of the operator's dither
        self._run: str | None = None  # the plant's
        self._retuning: tuple[Weights, Future[Retuned]] | None = None
        self._refused: Weights | None = None  # the last weights for which there was no law
        self._has_stepped = False
        self._setpoints: dict[str, float] = {}  # the plant's last; most plants repeat them in every sample
        self._unassessed: set[str] = set()  # the plant's parameters that have not been compared with the log
        self._throttle = Throttle()

    @property
    def settings(self) -> Settings:
        parameters, stepper = self.controller.parameters, self.controller.stepper
        chosen = {parameters.names.by_name[name]: value for name, value in parameters.layers["operator"].items()}
        values: Any = {p.signal if p.key == "setpoint" else p.name: value for p, value in chosen.items()}
        designed = {parameter.name: parameter.designed for parameter in chosen if parameter.key in LIMIT_KEYS}
        latches = stepper.shutdown, designed, stepper.sensors.distrusted
        return Settings(values, self.track, *latches, self.adapted, self.unlearned)

    def begin_step(self, sample: Sample, steps: int, restart: bool) -> None:
        """Advance the controller by ``steps``, and give it the parameters of this sample and of the schedule."""
        controller, parameters = self.controller, self.controller.parameters
        controller.advance(steps, restart)
        if restart:
            self._restart(sample.run)
        if sample.setpoints and sample.setpoints != self._setpoints:
            self._take_setpoints(sample.setpoints)
        if sample.parameters:
            self._take_parameters(sample.parameters)
        if self.timetable is not None:
            self._follow(self.timetable, parameters.now, sample.t, sample.lockstep)
        if parameters.pending and (self._retuning or not parameters.weight_names.isdisjoint(parameters.pending)):
            self._await_law(can_wait=sample.lockstep or restart or not self._has_stepped or controller.budget == inf)

    def look_ahead(self, sample: Sample) -> None:
        """Advance the dither and the schedule now, so that the next step need not do so before its answer."""
        controller = self.controller
        self.rearmed, self._has_stepped = False, True
        for name, (_, source) in controller.updates.items():
            if source == "plant":
                self._unassessed.add(name)
        if self.dither is not None and self.dither.advance():
            controller.stepper.dither(self.dither.offsets)
        if self.timetable is not None:
            next_time = sample.t + controller.design.period
            self._follow(self.timetable, controller.parameters.now + 1, next_time, sample.lockstep)

    def take_over(self, old: "Supervisor") -> None:
        """Continue the count of steps, the dither and the schedule of the supervisor that this one replaces."""
        self._run, self.rearmed, self.dither, self._amplitudes = old._run, old.rearmed, old.dither, old._amplitudes
        self.controller.parameters.now = old.controller.parameters.now
        self.controller.parameters.repeat()
        self.controller.stepper.dither(old.controller.stepper.offsets)
        if self.timetable is not None and old.timetable is not None:
            self.timetable.continue_from(old.timetable)

    def set_dither(self, amplitudes: dict[str, float]) -> None:
        """Dither these inputs with checked amplitudes. An amplitude of 0 ends one, and the other inputs keep theirs."""
        self._amplitudes = {name: size for name, size in (self._amplitudes | amplitudes).items() if size}
        waves = [{name: size} for name, size in self._amplitudes.items()]
        self.excite(Dither(waves, self.controller.design.horizon) if waves else None)

    def excite(self, dither: Dither | None) -> None:
        """Put this dither in force in place of any other, or with None end it."""
        self.dither = dither
        self.controller.stepper.dither({} if dither is None else dither.offsets)

    def retune(self, weights: Weights) -> Future[Retuned]:
        """Have the worker compute the law for these weights."""
        return self._worker.submit(partial(self.controller.retune, weights))

    def opening_warnings(self) -> list[str]:
        """Return the warnings about the design, and about set-points and limits that lie far outside its log."""
        design, parameters = self.controller.design, self.controller.parameters
        chosen = map(parameters.names.by_name.__getitem__, parameters.layers["operator"])
        far = extrapolations(design) + extrapolations(design, {(p.signal, p.key): parameters.value(p) for p in chosen})
        return [*self._warnings, *(f"{finding.message} {finding.remedy}" for finding in far)]

    def warn_of_extrapolation(self) -> None:
        """Warn of the plant's new set-points and limits that lie far outside the log. Call it between steps."""
        parameters, design = self.controller.parameters, self.controller.design
        names, self._unassessed = self._unassessed, set()
        for parameter in map(parameters.names.by_name.__getitem__, names):
            if parameter.signal in design.problem.outputs:
                for finding in extrapolations(design, {(parameter.signal, parameter.key): parameters.value(parameter)}):
                    self._warn(f"far {parameter.name}", f"from the plant: {finding.message} {finding.remedy}")

    def _restart(self, run: str) -> None:
        if run != self._run:
            self._run, self._setpoints = run, {}
            self.controller.parameters.withdraw("plant")
        if self.timetable is not None:
            self.timetable.restart()

    def _take_setpoints(self, sent: dict[str, float]) -> None:
        """Take the set-points that the design can use, and warn of the others."""
        self._setpoints, parameters = sent, self.controller.parameters
        if not parameters.take_setpoints("plant", sent):
            try:
                check_setpoints(self.controller.design.problem, sent)
            except InputError as error:
                self._warn("setpoints", f"a set-point from the plant is ignored: {error}")

    def _take_parameters(self, sent: dict[str, Any]) -> None:
        """Take all of a sample's parameters, or none of them."""
        parameters = self.controller.parameters
        try:
            changes = parameters.checked("plant", sent, parameters.now)
            if self._refused is not None and parameters.weights("plant", changes) == self._refused:
                raise InputError("no controller has these weights. Choose ones nearer the designed.")
        except InputError as error:
            kind = str(error).translate(_NO_DIGITS)
            self._warn(kind, f"the plant's parameters are refused, and the last good ones stay: {error}")
            return
        if changes:
            parameters.take("plant", changes)
            self._setpoints = {}  # the changes may have replaced one of them

    def _follow(self, timetable: Timetable, step: int, t: float, lockstep: bool) -> None:
        """Renew the schedule's previews from ``step`` on, if that is due."""
        if step >= timetable.due:
            parameters, window = self.controller.parameters, timetable.window(step, t, lockstep)
            removed = dict.fromkeys(parameters.layers["schedule"].keys() - window.keys())
            for fault in parameters.take_what_fits("schedule", window | removed, step):
                self._warn(fault.translate(_NO_DIGITS), f"{timetable.path}: {fault} Its last good value stays.")

    def _await_law(self, can_wait: bool) -> None:
        """Offer the controller the law for its pending weights, if the worker has it in time."""
        controller, timeout = self.controller, 0.0
        if (weights := controller.awaited_weights()) is None:
            self._retuning = None
            return
        if self._retuning is None or (can_wait and self._retuning[0] != weights):
            self._retuning, timeout = (weights, self.retune(weights)), TUNING_SHARE * controller.budget
        weights, law = self._retuning
        if not wait([law], None if can_wait else timeout).done:
            return
        self._retuning = None
        if (error := law.exception()) is None:
            controller.offer(law.result())
            return
        self._refused = weights
        controller.keep_law()
        self._warn("weights", f"the weights of the plant and the schedule are dropped: {error}")
        source: Source
        for source in ("plant", "schedule"):
            controller.parameters.take(source, dict.fromkeys(controller.parameters.weight_names))

    def _warn(self, kind: str, message: str) -> None:
        if self._throttle.allows(kind):
            logger.warning("%.600s", message)
