"""One round of an experiment in closed loop: a controller that plays the round's waves, and watches for a surprise."""

from collections.abc import Iterator, Mapping
from math import isfinite
from pathlib import Path

import numpy as np

from controller.decision import Decision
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
        self._followed = max(rows.rows - _WARM_UP, 0)
        self.catch_up()

    @property
    def finished(self) -> bool:
        """Whether the round's waves have all been played. They then repeat, until the next round is ready."""
        return self._repeats > 1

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
        self.controller.stepper.dither(dither, backed_off=False)
        wanted = {f"{name}.setpoint": centre + setpoints.get(name, 0.0) for name, centre in self.plan.centre.items()}
        for name, signal in self._problem.inputs.items():
            if signal.levels is None and signal.min is not None and signal.max is not None:
                low, high = (self.plan.tried if self.surprise else self.plan.trusted)[name]
                reach = signal.max_move or np.inf  # a bound would outrank it
                wanted[f"{name}.min"] = np.clip(min(low, position[name] + reach), signal.min, signal.max).item()
                wanted[f"{name}.max"] = np.clip(max(high, position[name] - reach), signal.min, signal.max).item()
        changed = {name: value for name, value in wanted.items() if self._asked.get(name) != value}
        self._asked, mode = wanted, "track" if track else "auto"
        steps, self._steps = steps if self._steps else 1, self._steps + 1
        return self.controller.step(
            measured, applied, steps=steps, held=position, age=age, mode=mode, parameters=changed or None
        )

    def _next_offsets(self) -> _Offsets:
        while (offsets := next(self._waves, None)) is None:
            moves = {name: _DITHER_MOVES * u.max_move for name, u in self._problem.inputs.items() if u.max_move}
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
