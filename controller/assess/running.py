"""The linear margins, tried on the running controller with its limits, bounds and checks on readings.

A loop that saturates, rides a limit or sets a detector off may cycle on a plant on which its linear part is stable.
So each margin is tried through a set-point step each way, and is cut until the loop settles.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.assess.loop import LoopChecks
from controller.assess.plants import AlteredPlant, unseen_steps
from controller.assess.stability import Margins
from controller.problem.tables import designed_setpoints
from controller.runtime.controller import Controller
from controller.synthesis import constants
from controller.synthesis.design import Design
from controller.synthesis.effects import model_step_responses

TRIED_AT = 0.85  # of a margin; at the margin itself the loop would never settle
_CUT, _CUTS = 0.75, 8  # what is left of a margin that fails, and the most times that it is cut
_CALM = 0.02  # of the step: a smaller swing has settled
_SHORTEST_WINDOW, _WINDOWS = 50, 12  # steps over which a swing is measured, and the most windows after a step
_MOST_INPUTS = 6  # those with the least gain margins are tried
_MOST_PAIRS = 256  # of inputs and outputs, over all that are tried: a large loop that cycles is slow to solve


def tried_inputs(design: Design) -> int:
    """Return the number of inputs whose margins are tried on the running controller."""
    inputs = len(design.problem.inputs)
    return min(inputs, _MOST_INPUTS, _MOST_PAIRS // (inputs * len(design.problem.outputs)))


def confirmed(design: Design, checks: LoopChecks) -> LoopChecks:
    """Return the checks with each margin cut to what the running controller bears out."""
    if not (tried := tried_inputs(design)):
        return checks
    margins, bench = dict(checks.margins), _MarginBench(replace(design, identified=checks.identified), checks)
    for name in sorted(margins, key=lambda name: margins[name].most_gain)[:tried]:
        margins[name] = bench.confirm(list(margins).index(name), margins[name])
    return replace(checks, margins=margins)


def _cut(margin: float, settles: Callable[[float], bool], smaller: Callable[[float], float]) -> float:
    for _ in range(_CUTS):
        if not 0 < margin < np.inf or settles(margin):
            break
        margin = smaller(margin)
    return margin


class _MarginBench:
    """The controller on its own linear model without noise. Each test starts from the loop at its set-points."""

    def __init__(self, design: Design, checks: LoopChecks) -> None:
        self._design, self._controller, found = design, Controller(design), design.identified
        self._aims = designed_setpoints(design.problem)
        settling = [one.settling or 0 for one in checks.tracking.values()]
        self._window = min(max(_SHORTEST_WINDOW, 2 * max(settling, default=0)), constants.LONGEST_TAIL)
        self._window = max(self._window, 4 * unseen_steps(design))  # a whole cycle of a loop that the sensor limits
        responses = model_step_responses(found.model, int(found.delays.max()) + constants.MOVE_STEPS)
        self._effects = np.abs(responses).max(axis=0) * [[name in self._aims] for name in design.problem.outputs]
        self._at_rest = AlteredPlant(design)
        self._settles(self._at_rest, {}, self._window, _CALM * min(self._effects.max(), 1.0))
        self._memory = self._controller.snapshot()

    def confirm(self, drive: int, margins: Margins) -> Margins:
        """Cut one input's margins. They stay if the loop does not even settle on the model, as with `levels`."""
        if not self._survives(drive):
            return margins
        most = _cut(margins.most_gain, lambda g: self._survives(drive, max(TRIED_AT * g, 1.0)), lambda g: g**_CUT)
        least = _cut(margins.least_gain, lambda g: self._survives(drive, min(g / TRIED_AT, 1.0)), lambda g: g**_CUT)
        longest_tried = max(self._window, 2 * (self._design.tolerance.delay or 0) / self._design.period)
        delay = min(margins.delay, longest_tried) if margins.delay < np.inf else np.inf
        delay = _cut(delay, lambda d: self._survives(drive, 1.0, TRIED_AT * d), lambda d: _CUT * d)
        return replace(margins, least_gain=least, most_gain=most, delay=delay)

    def _survives(self, drive: int, gain: float = 1.0, delay: float = 0.0) -> bool:
        """Return whether the loop settles with this gain and delay on one input.

        The set-point that the input does most for steps down and then up, as far as the output moved in the log.
        """
        output = int(self._effects[:, drive].argmax())
        name, size = list(self._design.problem.outputs)[output], min(2 * self._effects[output, drive], 1.5)
        if name not in self._aims:
            return False
        plant, chosen = self._at_rest.branch(), np.eye(len(self._design.problem.inputs))[drive]
        plant.alter(gain**chosen, delay, chosen)
        self._controller.stepper.restore(self._memory)
        self._controller.parameters.repeat()  # the restored state has the first set-points
        step, window = size * self._design.identified.outputs.std[output], self._window + 3 * int(delay)
        return all(self._settles(plant, {name: self._aims[name] + s}, window, _CALM * size) for s in (-step, step))

    def _settles(self, plant: AlteredPlant, changed: dict[str, float], window: int, calm: float) -> bool:
        """Return whether the outputs' swing dies out, or at least halves twice, after a change of the set-points."""
        swings, scale = list[float](), self._design.identified.outputs.std
        for _ in range(_WINDOWS):
            if len(signals := plant.run(self._controller, window, self._aims | changed)) < window:
                return False
            swings.append(float((np.ptp(signals[:, : len(scale)], axis=0) / scale).max()))
            if len(swings) > 1 and swings[-1] < max(calm, max(swings[2:5] or [0]) / 4):
                return plant.status != "safe"
        return False
