"""One design's step in a running loop, with all that the plant, the operator and a schedule ask of it."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from functools import partial
from math import inf
from typing import Any, NamedTuple

from controller.assess.extrapolation import extrapolations
from controller.core.stepper import Stepper
from controller.daemon.notices import Throttle
from controller.daemon.timetable import Timetable
from controller.daemon.worker import Worker
from controller.decision import Distrust
from controller.parameters.carrying import LIMIT_KEYS
from controller.parameters.layers import Applied, Parameters, Weights, retuned
from controller.parameters.names import Source, check_setpoints
from controller.runtime.dither import Dither, excite
from protocol.errors import InputError
from protocol.wire.messages import Sample

NOTHING: Any = {}  # shared by all steps that have no change or no dither
TUNING_SHARE = 0.25  # of the budget, for which a step waits for the tables of new weights

logger = logging.getLogger("msmpc")


class Settings(NamedTuple):
    """What outlives a restart."""

    values: dict[str, float]  # the operator's; a set-point goes by its output's name
    track: bool = False
    shutdown: bool = False
    designed: Mapping[str, float | None] = {}  # the design's own value for each of the operator's bounds
    distrusted: Mapping[str, Distrust] = {}  # the outputs whose sensors are


class Retuning(NamedTuple):
    stepper: Stepper
    weights: Weights
    tables: Future[Any]


class Supervisor:
    """Each period: ``hear``, the step's ``feedback`` and ``prepare``, then ``look_ahead``."""

    def __init__(
        self,
        stepper: Stepper,
        fingerprint: str,
        budget: float,
        worker: Worker,
        timetable: Timetable | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.stepper, self.fingerprint, self.budget, self.worker = stepper, fingerprint, budget, worker
        self.timetable = timetable
        self.warnings = warnings  # about the design, to be given when it takes over
        self.dither: Dither | None = None
        self.parameters = Parameters(stepper.design.problem)
        self.track = False  # the operator asks for it
        self.rearmed = False  # since the last step
        self.run: str | None = None  # of the plant
        self.retuning: Retuning | None = None  # for the next step
        self.manual: dict[str, float] = NOTHING  # these three are replaced on a change
        self.offsets: dict[str, float] = NOTHING
        self.max_move = self._moves()
        self._tuned: Weights = {}
        self._refused: Weights | None = None
        self._fresh = True  # it has taken no step
        self._heard: dict[str, float] = {}
        self._unassessed: set[str] = set()
        self._throttle = Throttle()
        by_name = self.parameters.names.by_name
        self._input_names = {name for name, parameter in by_name.items() if parameter.key in ("manual", "max_move")}
        self._output_names = {name for name, p in by_name.items() if p.signal in stepper.design.problem.outputs}

    @property
    def settings(self) -> Settings:
        found = {self.parameters.names.by_name[name]: v for name, v in self.parameters.layers["operator"].items()}
        values: Any = {p.signal if p.key == "setpoint" else p.name: value for p, value in found.items()}
        designed = {parameter.name: parameter.designed for parameter in found if parameter.key in LIMIT_KEYS}
        return Settings(values, self.track, self.stepper.shutdown, designed, self.stepper.sensors.distrusted)

    def hear(self, sample: Sample, steps: int, reset: bool) -> Applied:
        """Give the step what has changed, and return that. ``steps`` have passed since the last sample."""
        parameters = self.parameters
        parameters.now += steps
        if reset:
            self._restart(sample)
        if sample.setpoints and sample.setpoints != self._heard:
            self._hear_setpoints(sample.setpoints)
        if sample.parameters:
            self._hear_parameters(sample.parameters)
        if self.timetable is not None and parameters.now >= self.timetable.due:
            self._follow(self.timetable, sample.t, sample.lockstep)
        if not parameters.pending:
            return NOTHING
        return self._apply(sample.lockstep or reset or self._fresh)

    def look_ahead(self, sample: Sample) -> None:
        """What the next step would otherwise have to do before its answer."""
        self.rearmed = self._fresh = False
        if self.dither is not None and self.dither.advance():
            self._excite(self.dither)
        if self.timetable is not None and self.parameters.now + 1 >= self.timetable.due:
            self.parameters.now += 1
            self._follow(self.timetable, sample.t + self.stepper.design.period, sample.lockstep)
            self.parameters.now -= 1

    def routine_steps(self) -> float:
        """For how many steps ``hear`` and ``look_ahead`` have nothing to do, if the plant asks for nothing new."""
        if self.parameters.pending or self.dither or self.track or self.rearmed or not self.stepper.allows_routine:
            return 0
        return inf if self.timetable is None else self.timetable.due - self.parameters.now - 2

    def take_over(self, old: "Supervisor") -> None:
        """Go on where another design's controller stands."""
        self.run, self.rearmed, self.dither = old.run, old.rearmed, old.dither
        self.parameters.repeat()
        if self.dither is not None:
            self._excite(self.dither)
        if self.timetable is not None and old.timetable is not None:
            self.timetable.continue_from(old.timetable)

    def set_dither(self, amplitudes: dict[str, float]) -> None:
        """Checked ones, of which 0 ends an input's. The other inputs keep theirs."""
        others = {name: abs(offset) for name, offset in self.offsets.items()}
        dither = Dither(others | amplitudes, self.stepper.design.horizon)
        self._excite(dither)
        self.dither = dither if dither.offsets else None

    def retune(self, weights: Weights) -> Retuning:
        return Retuning(self.stepper, weights, self.worker.submit(partial(retuned, self.stepper, weights)))

    def assess(self) -> None:
        """A chore: warn of the plant's values that lie far outside the log."""
        names, self._unassessed = self._unassessed & self._output_names, set()
        for parameter in map(self.parameters.names.by_name.__getitem__, names):
            change = {(parameter.signal, parameter.key): self.parameters.value(parameter)}
            for finding in extrapolations(self.stepper.design, change):
                self._warn(f"far {parameter.name}", f"from the plant: {finding.message} {finding.remedy}")

    def _restart(self, sample: Sample) -> None:
        parameters = self.parameters
        if sample.run != self.run:
            self.run, self._heard = sample.run, {}
            parameters.take("plant", dict.fromkeys(parameters.layers["plant"]))
        if self.timetable is not None:
            self.timetable.restart()
        parameters.repeat()

    def _hear_setpoints(self, sent: dict[str, float]) -> None:
        """One that the design cannot use does not cost the plant its others."""
        self._heard, names = sent, self.parameters.names
        usable: Any = {p.name: value for name, value in sent.items() if (p := names.by_key.get((name, "setpoint")))}
        self.parameters.take("plant", usable)
        self._unassessed.update(usable)
        if len(usable) < len(sent):
            try:
                check_setpoints(self.stepper.design.problem, sent)
            except InputError as error:
                self._warn("setpoints", f"a set-point from the plant is ignored: {error}")

    def _hear_parameters(self, sent: dict[str, Any]) -> None:
        parameters = self.parameters
        try:
            changes = parameters.read("plant", sent, parameters.now)
            parameters.check("plant", changes, parameters.now)
            if self._refused is not None and parameters.weights("plant", changes) == self._refused:
                raise InputError("no controller has these weights. Choose ones nearer the designed.")
        except InputError as error:
            kind = str(error).translate(_NO_DIGITS)  # the same fault with other values is no news
            self._warn(kind, f"the plant's parameters are refused, and the last good ones stay: {error}")
            return
        if changes:
            parameters.take("plant", changes)
            self._heard = {}  # they may have replaced one of its set-points
            self._unassessed.update(changes)

    def _follow(self, timetable: Timetable, t: float, lockstep: bool) -> None:
        window = timetable.window(self.parameters.now, t, lockstep)
        removed = dict.fromkeys(self.parameters.layers["schedule"].keys() - window.keys())
        for fault in self.parameters.take_what_fits("schedule", window | removed):
            self._warn(fault.translate(_NO_DIGITS), f"{timetable.path}: {fault} Its last good value stays.")

    def _apply(self, patient: bool) -> Applied:
        """A change acts whole: while new weights have no tables, the rest of it waits too."""
        parameters = self.parameters
        if not parameters.weight_names.isdisjoint(parameters.pending) and not self._tune(patient):
            return NOTHING
        applied = parameters.apply(self.stepper, self._tuned)
        if not self._input_names.isdisjoint(applied):
            self.max_move = self._moves()
            layer: Any = parameters.layers["operator"]
            self.manual = {name: layer[name] for name in self.stepper.design.problem.inputs if name in layer}
        return applied

    def _tune(self, patient: bool) -> bool:
        wanted, patience = self.parameters.weights(), None if patient or self.budget == inf else 0.0
        if wanted == self._tuned:
            self.retuning = None
            return True
        if self.retuning is None or (patient and self.retuning.weights != wanted):
            self.retuning = self.retune(wanted)
            patience = patience if patience is None else TUNING_SHARE * self.budget
        if not wait([self.retuning.tables], patience).done:
            return False
        (_, weights, tables), self.retuning = self.retuning, None
        if (error := tables.exception()) is None:
            self.stepper.adopt(tables.result())
            self._tuned = weights
            self.parameters.pending.update(self.parameters.weight_names)
            return True
        self._refused = weights
        self._warn("weights", f"the weights of the plant and the schedule are dropped: {error}")
        source: Source
        for source in ("plant", "schedule"):
            self.parameters.take(source, dict.fromkeys(self.parameters.weight_names))
        return True

    def _moves(self) -> dict[str, float]:
        """For the plant's end to hold. A move that it cut short could miss a level."""
        names, inputs = self.parameters.names, self.stepper.design.problem.inputs
        found = [names.by_key.get((name, "max_move")) for name, signal in inputs.items() if signal.levels is None]
        return {p.signal: value for p in found if p and (value := self.parameters.value(p)) is not None}

    def _excite(self, dither: Dither) -> None:
        self.offsets = dither.offsets
        excite(self.stepper, dither.offsets)

    def _warn(self, kind: str, message: str) -> None:
        if self._throttle.allows(kind):
            logger.warning("%.600s", message)


_NO_DIGITS = dict.fromkeys(b"0123456789.,-+")
