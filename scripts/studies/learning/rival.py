"""How many steps `excite` needs for a design as good as a learned one, at the same excursion of the outputs."""

import numpy as np

import msmpc
from controller.arrays import Vector
from msmpc.designing import as_problem
from msmpc.experiment.excitation import Excitation
from protocol.errors import InputError
from scripts.studies.lab.loops import log_of
from scripts.studies.learning.judging import Yardstick
from scripts.studies.learning.plants import Subject

_LENGTHS = (0.5, 1, 2, 4)  # of its logs, as multiples of the learner's
_SAME = 1.02  # costs within this factor count as the same


def steps_of_excite(
    subject: Subject, yardstick: Yardstick, steps: int, cost: float, excursion: Vector, seed: int
) -> float:
    """Return the first of a few lengths from which `excite` reaches this cost, over ``steps``, or else infinity.

    It gets what the learner has to find out: the inputs at which the plant rests, and the amplitude with which the
    outputs go as far as ``excursion``. It keeps its default holds.
    """
    problem = as_problem(subject.problem())
    for length in _LENGTHS:
        rows, small = round(length * steps), {name: (high - low) / 100 for name, (low, high) in subject.bounds.items()}
        excitation = Excitation(problem, subject.rest, small, {}, seed)
        rest = np.array(list(subject.rest.values()))
        levels = np.array([list(excitation.next_inputs({}).values()) for _ in range(rows)]) - rest
        still, moved = (_outputs(subject, rest + size * levels) for size in (0, 1))
        # The plants are linear, so the largest amplitude that keeps every reading within the excursion is a quotient.
        room = excursion - np.sign(moved - still) * still
        size = np.clip(np.min(room / np.maximum(np.abs(moved - still), 1e-300)), 0, 50)
        try:
            design = msmpc.design(problem, log_of(subject.start(2), rest + size * levels))
        except InputError:
            continue
        if yardstick.ratio(design) <= _SAME * max(cost, 1.0):
            return length
    return np.inf


def _outputs(subject: Subject, inputs: np.ndarray) -> np.ndarray:
    log = log_of(subject.start(2), inputs)
    return np.transpose([log[name] - aim for name, aim in subject.setpoints.items()])
