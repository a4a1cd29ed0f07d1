"""What a design costs on its plant, beside the design from a long ideal log."""

from pathlib import Path

import numpy as np
from msgspec import structs

import msmpc
from controller.assess.gains import PlantResponses
from controller.runtime.closed_loop import closed_loop
from controller.synthesis.design import Design, assemble
from msmpc.designing import as_problem
from scripts.studies.lab.loops import Runaway, columns
from scripts.studies.learning.plants import Subject

_STEP = 0.4  # of an output's room


class Yardstick:
    """The design from a subject's ideal log, which ``cache`` may keep, and the cost of other designs beside it.

    The cost is the ideal design's own, of errors and moves, while each set-point steps up, back, down and back.
    """

    def __init__(self, subject: Subject, cache: Path | None) -> None:
        self._subject = subject
        if cache is None or not cache.exists():
            self.ideal: Design = msmpc.design(subject.problem(), subject.ideal_log())
            if cache is not None:
                cache.parent.mkdir(parents=True, exist_ok=True)
                msmpc.save_design(self.ideal, cache)
        else:
            self.ideal = assemble(as_problem(subject.problem()), msmpc.load_design(cache).identified)
        self._least = self._cost(self.ideal)

    def ratio(self, design: Design, same_moves: bool = False) -> float:
        """Return a design's cost over the ideal one's. With several outputs, both get the same weights on them.

        Each design tunes its own move weights, unless it is given the ``same_moves`` as the ideal one.
        """
        if len(design.problem.outputs) > 1 or same_moves:
            problem, ideal = as_problem(self._subject.problem()), self.ideal.problem
            outputs = {
                name: structs.replace(y, weight=ideal.outputs[name].weight)
                for name, y in design.problem.outputs.items()
            }
            inputs = ideal.inputs if same_moves else problem.inputs
            design = assemble(structs.replace(problem, inputs=inputs, outputs=outputs), design.identified)
        return self._cost(design) / self._least

    def _cost(self, design: Design) -> float:
        subject, problem = self._subject, self.ideal.problem
        steps = [sign * step for step in np.diag(_STEP * subject.room) for sign in (1, 0, -1, 0)]
        aims = np.repeat([0 * steps[0]] * 2 + steps, subject.settling, axis=0) + list(subject.setpoints.values())
        setpoints, judged = dict(zip(subject.setpoints, aims.T, strict=True)), slice(2 * subject.settling - 1, None)
        try:
            run = columns(closed_loop(msmpc.Controller(design), subject.start(1), len(aims), setpoints=setpoints))
        except Runaway:
            return np.inf
        errors = sum(
            (y.weight or 0) * np.sum((run[name] - setpoints[name])[judged] ** 2) for name, y in problem.outputs.items()
        )
        moves = sum(
            (u.move_weight or 0) * np.sum(np.diff(run[name][judged]) ** 2) for name, u in problem.inputs.items()
        )
        return float(errors + moves)


def determinant(design: Design) -> float:
    """Return the determinant of a design's steady gains, in the user's units."""
    responses = PlantResponses.of(design.identified)
    return float(np.linalg.det(responses.gains * responses.units))
