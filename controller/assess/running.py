"""The linear margins, tried on the running controller with its limits, bounds and checks on readings.

A loop that saturates, rides a limit or sets a detector off may cycle on a plant on which its linear part is stable.
So each margin is tried through a set-point step and back, and is cut until the loop settles.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.arrays import Matrix
from controller.assess.draws import resting_state
from controller.assess.loop import LoopChecks
from controller.assess.stability import Margins
from controller.core.stepper import Stepper
from controller.problem.tables import designed_setpoints
from controller.synthesis import constants
from controller.synthesis.design import Design
from controller.synthesis.effects import model_step_responses

TRIED_AT = 0.85  # of a margin; at the margin itself the loop would never settle
_CUT, _CUTS = 0.75, 8  # what is left of a margin that fails, and the most times that it is cut
_CALM = 0.02  # of the step: a smaller swing has settled
_SHORTEST_WINDOW, _WINDOWS = 50, 12  # steps over which a swing is measured, and the most windows after a step
_MOST_INPUTS = 6  # those with the least gain margins are tried


def confirmed(design: Design, checks: LoopChecks) -> LoopChecks:
    """The checks with margins that the running controller bears out."""
    margins, bench = dict(checks.margins), _Bench(replace(design, identified=checks.identified), checks)
    for name in sorted(margins, key=lambda name: margins[name].most_gain)[:_MOST_INPUTS]:
        margins[name] = bench.confirm(list(margins).index(name), margins[name])
    return replace(checks, margins=margins)


def _cut(margin: float, settles: Callable[[float], bool], smaller: Callable[[float], float]) -> float:
    for _ in range(_CUTS):
        if not 0 < margin < np.inf or settles(margin):
            break
        margin = smaller(margin)
    return margin


class _Bench:
    """The controller on its own model without noise, brought to its set-points."""

    def __init__(self, design: Design, checks: LoopChecks) -> None:
        self._design, self._stepper, model = design, Stepper(design), design.identified.model
        self._aims = designed_setpoints(design.problem)
        settling = [one.settling or 0 for one in checks.tracking.values()]
        self._window = min(max(_SHORTEST_WINDOW, 2 * max(settling, default=0)), constants.LONGEST_TAIL)
        responses = model_step_responses(model, int(design.identified.delays.max()) + constants.MOVE_STEPS)
        self._effects = np.abs(responses).max(axis=0) * [[name in self._aims] for name in design.problem.outputs]
        self._state, self._inputs = resting_state(model), np.zeros(len(design.problem.inputs))
        self._settles(0, 1.0, 0.0, [{}], _CALM * min(self._effects.max(), 1.0))
        self._rest = self._state, self._inputs, self._stepper.snapshot()

    def confirm(self, drive: int, margins: Margins) -> Margins:
        """A loop that does not settle on the model itself, as one with levels, keeps its linear margins."""
        if not self._holds(drive):
            return margins
        most = _cut(margins.most_gain, lambda g: self._holds(drive, max(TRIED_AT * g, 1.0)), lambda g: g**_CUT)
        least = _cut(margins.least_gain, lambda g: self._holds(drive, min(g / TRIED_AT, 1.0)), lambda g: g**_CUT)
        longest = max(self._window, 2 * (self._design.tolerance.delay or 0) / self._design.period)  # that is tried
        delay = min(margins.delay, longest) if margins.delay < np.inf else np.inf
        delay = _cut(delay, lambda d: self._holds(drive, 1.0, TRIED_AT * d), lambda d: _CUT * d)
        return replace(margins, least_gain=least, most_gain=most, delay=delay)

    def _holds(self, drive: int, gain: float = 1.0, delay: float = 0.0) -> bool:
        """Through a step each way of the set-point that this input does most for, as large as the log's own moves."""
        self._state, self._inputs, memory = self._rest
        self._stepper.restore(memory)
        output = int(self._effects[:, drive].argmax())
        name, size = list(self._design.problem.outputs)[output], min(2 * self._effects[output, drive], 1.5)
        if name not in self._aims:
            return False
        step = size * self._design.identified.outputs.spread[output]
        aims = [{name: self._aims[name] + sign * step} for sign in (-1, 1)]
        return self._settles(drive, gain, delay, aims, _CALM * size)

    def _settles(self, drive: int, gain: float, delay: float, aims: list[dict[str, float]], calm: float) -> bool:
        """Whether the outputs' swing dies out, or at least halves twice, after each change of the set-points."""
        whole, fraction = divmod(delay, 1.0)
        rest, window = self._inputs[drive], self._window + 3 * int(whole)
        past = deque([rest] * (int(whole) + 2), maxlen=int(whole) + 2)

        def acting(command: float) -> float:
            past.append(command)
            return float(rest + gain * (past[1] + fraction * (past[0] - past[1]) - rest))

        for changed in aims:
            for name, value in (self._aims | changed).items():
                self._stepper.set_parameter(name, "setpoint", float(value))
            swings: list[float] = []
            while len(swings) < _WINDOWS and not (len(swings) > 1 and swings[-1] < calm):
                swings.append(float(np.ptp(self._run(window, drive, acting), axis=0).max()))
            if self._stepper.decision().status == "safe" or not swings[-1] < max(calm, max(swings[2:5] or [0]) / 4):
                return False
        return True

    def _run(self, steps: int, drive: int, acting: Callable[[float], float]) -> Matrix:
        """The scaled outputs."""
        problem, found, stepper = self._design.problem, self._design.identified, self._stepper
        model, count, outputs = found.model, len(self._inputs), np.empty((steps, len(problem.outputs)))
        centre, spread, B = found.drives.centre[:count], found.drives.spread[:count], model.B[:, :count]
        measured = dict(zip(problem.disturbances, found.drives.centre[count:].tolist(), strict=True))
        applied = dict(zip(problem.inputs, (centre + spread * self._inputs).tolist(), strict=True))
        for row in outputs:
            row[:] = model.C @ self._state
            measured.update(zip(problem.outputs, found.outputs.physical(row).tolist(), strict=True))
            applied = stepper.feedback(measured, applied).inputs
            stepper.prepare()
            self._inputs = (np.array(list(applied.values())) - centre) / spread
            acted = self._inputs.copy()
            acted[drive] = acting(acted[drive])
            self._state = (model.A @ self._state + B @ acted + model.drift).clip(-1e12, 1e12)
        return outputs
