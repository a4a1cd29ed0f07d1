"""One round of an experiment in closed loop: a controller that plays the round's waves, and watches for a surprise."""

from collections.abc import Iterator, Mapping
from math import inf, isfinite
from pathlib import Path

import numpy as np

from controller.decision import Decision
from controller.problem.tables import Input, Output, Problem
from controller.runtime.controller import Controller
from controller.storage.designfile import load_design
from msmpc.learning.fences import Fences
from msmpc.learning.rounds import Round
from msmpc.learning.rows import LoggedRows, recent
from msmpc.learning.waves import played

_WARM_UP = 300  # rows through which a new controller's filter is run, so that it takes over without a bump
_DITHER_MOVES = 0.8  # of `max_move`; feedback needs the rest
_OVERSHOOT, _SCATTER = 1.5, 5.0  # times a wave's peak, and standard deviations: beyond these an output is astray
_BEYOND = 3.0  # standard deviations past a limit, which noise alone does not reach from inside it
_ASTRAY_READINGS = 2  # in a row, since one may be an outlier
_LEAST_SHARE = 0.5  # of the waves' size, with which a round is still worth playing

_Offsets = tuple[dict[str, float], dict[str, float]]  # of the set-points, and the dither


class Pilot:
    """Controls the plant for one round. It may be made in another thread, while ``rows`` grows.

    Attributes:
        resting: Set it to have the controller only hold the centre.
        surprise: What went against the model, if anything. The inputs then keep to the range that they had covered.
    """

    def __init__(self, design_file: Path, plan: Round, rows: LoggedRows, seed: int) -> None:
        self.plan, self.surprise = plan, ""
        self.controller = Controller(load_design(design_file))
        self._problem, self._rows = self.controller.design.problem, rows
        self._asked: dict[str, float] = {}
        self.resting, self._seed, self._repeats = False, seed, 0
        self._waves: Iterator[_Offsets] = iter(())
        self._guard: Fences | None = None
        self._astray = self._steps = 0
        self._inputs, self._limits = self._problem.inputs, dict[str, float]()  # as the plant has narrowed them
        self._centre, self._share = plan.centre, 1.0  # and the share of the waves that then fits
        self._followed = max(rows.rows - _WARM_UP, 0)
        self.catch_up()

    @property
    def finished(self) -> bool:
        """Whether the round's waves have all been played. They then repeat, until the next round is ready."""
        return self._repeats > 1

    @property
    def is_cramped(self) -> bool:
        """Whether new limits leave the waves so little room that the round must be planned again."""
        return self._share < _LEAST_SHARE

    def keep_to(self, problem: Problem) -> None:
        """Take new limits and bounds, where they are tighter than the round's own. The waves shrink to fit them."""
        self._inputs, self._limits, self._centre, self._share = problem.inputs, {}, dict(self.plan.centre), 1.0
        for name, own in self._problem.outputs.items():
            (low, high), (own_low, own_high) = _ends(problem.outputs[name]), _ends(own)
            if max(low, own_low) < min(high, own_high):  # or else the band has moved away altogether
                low, high = max(low, own_low), min(high, own_high)
            peak, centre = max(burst.peaks[name] for burst in self.plan.bursts), self.plan.centre.get(name)
            for key, sign, end, planned in (("min", -1, low, own_low), ("max", 1, high, own_high)):
                if isfinite(end):
                    self._limits[f"{name}.{key}"] = end
                if (lost := sign * (planned - end)) > 0:
                    room = peak if centre is None else max(sign * (planned - centre), peak)
                    self._share = min(self._share, max(1 - lost / (room or 1.0), 0.0))
            if centre is not None:
                self._centre[name] = min(max(centre, low), high)

    def catch_up(self) -> None:
        """Run the controller's filter through the rows that it has not seen."""
        while self._followed < self._rows.rows:
            measured, applied, ages = self._rows.step(self._followed)
            self.controller.step(measured, applied, age=ages, mode="track")
            self._followed += 1

    def take_over(self, fences: Fences, leeway: float) -> None:
        """Begin the round. An output may go ``leeway`` times as far as it should, before that is a surprise."""
        self.catch_up()
        plan, names = self.plan, list(self._problem.outputs)
        readings = recent(self._rows.outputs, 2 * plan.pace + 5)
        ends = [[*own, plan.centre.get(name, own[-1])] for name, own in zip(names, readings, strict=True)]
        low, high = (np.array([extreme(own) for own in ends]) for extreme in (min, max))
        scatter = np.array(list(plan.scatter.values()))
        peaks = np.array([max(burst.peaks[name] for burst in plan.bursts) for name in names])
        margins = leeway * (_OVERSHOOT * peaks + _SCATTER * scatter + (high - low) / 2)
        tracked = np.array([name in plan.centre for name in names])
        worst = np.maximum(fences.sums * low, fences.sums * high).sum(axis=1)
        bounds = np.maximum(fences.bounds, worst) + leeway * _BEYOND * fences.deviations(scatter)
        sums = np.vstack([fences.sums, np.eye(len(names))[tracked], -np.eye(len(names))[tracked]])
        bounds = np.r_[bounds, (high + margins)[tracked], (margins - low)[tracked]]
        self._guard = Fences(sums, bounds, np.ones(len(bounds)))

    def step(
        self,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        position: Mapping[str, float],
        age: Mapping[str, float],
        steps: int,
        track: bool,
    ) -> Decision:
        """Return this step's inputs. ``position`` says where every actuator stands."""
        if not track:
            self._watch(measured)
        setpoints, dither = ({}, {}) if track or self.surprise or self.resting else self._next_offsets()
        self.controller.stepper.dither({name: self._share * size for name, size in dither.items()}, backed_off=False)
        wanted = {f"{y}.setpoint": centre + self._share * setpoints.get(y, 0.0) for y, centre in self._centre.items()}
        wanted |= self._limits
        for name in self._inputs:
            wanted |= self._bounds(name, position[name])
        changed = {name: value for name, value in wanted.items() if self._asked.get(name) != value}
        self._asked, mode = wanted, "track" if track else "auto"
        steps, self._steps = steps if self._steps else 1, self._steps + 1
        return self.controller.step(
            measured, applied, steps=steps, held=position, age=age, mode=mode, parameters=changed or None
        )

    def _bounds(self, name: str, position: float) -> dict[str, float]:
        """Return an input's parameters: the range that the round allows it, within the plant's bounds."""
        own, live = self._problem.inputs[name], self._inputs[name]
        low, high = _ends(own)
        lowest, highest = (min(max(end, low), high) for end in _ends(live))
        reach = min(own.max_move or inf, live.max_move or inf)
        if own.levels is None:
            low, high = (self.plan.tried if self.surprise else self.plan.trusted)[name]
            low, high = min(low, position + reach), max(high, position - reach)  # a bound would outrank `max_move`
        bounds = {"min": min(max(low, lowest), highest), "max": min(max(high, lowest), highest)}
        return {f"{name}.{key}": value for key, value in (bounds | {"max_move": reach}).items() if isfinite(value)}

    def _next_offsets(self) -> _Offsets:
        while (offsets := next(self._waves, None)) is None:
            moves = {name: _DITHER_MOVES * u.max_move for name, u in self._inputs.items() if u.max_move}
            self._waves, self._repeats = played(self.plan.bursts, moves, self._seed + self._repeats), self._repeats + 1
        return offsets

    def _watch(self, measured: Mapping[str, float]) -> None:
        assert self._guard is not None
        readings = np.array([measured[name] for name in self._problem.outputs])
        read = ~self._guard.sums[:, ~np.isfinite(readings)].any(axis=1)
        outside = read & (self._guard.distances(np.nan_to_num(readings)) < 0)
        if outside.any():
            self._astray += 1
        elif all(map(isfinite, readings)):
            self._astray = 0
        if self._astray >= _ASTRAY_READINGS and outside.any() and not self.surprise:
            name = list(self._problem.outputs)[int(np.abs(self._guard.sums[outside.argmax()]).argmax())]
            self.surprise = f"{name} went further than the model expected"
        for name in self.controller.distrusted:
            self.surprise = self.surprise or f"{name} does not answer as the model expects"


def _ends(signal: Input | Output) -> tuple[float, float]:
    return -inf if signal.min is None else signal.min, inf if signal.max is None else signal.max
