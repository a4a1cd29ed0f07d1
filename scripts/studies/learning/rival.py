"""How many steps `excite` needs for a design as good as a learned one, at the same excursion of the outputs."""

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from msmpc.designing import as_problem
from msmpc.experiment.excitation import Excitation
from protocol.errors import InputError
from scripts.studies.lab.loops import log_of
from scripts.studies.learning.judging import Yardstick
from scripts.studies.learning.plants import Subject

_SAME = 1.02  # costs within this factor count as the same
_LOGS = 3  # with other levels and noise, each of which must reach the cost
_SMALL = 0.01  # of an input's range: the amplitude from whose effect the right one is found


def steps_of_excite(
    subject: Subject, yardstick: Yardstick, steps: int, cost: float, excursion: Vector, seed: int
) -> tuple[float, float]:
    """Return the multiples of ``steps`` between which `excite` begins to reach this cost reliably.

    It gets what the learner has to find out: the inputs that hold the set-points, and for each log the amplitude with
    which the outputs go just as far as ``excursion``. It keeps its default holds.
    """

    def is_good(rows: int, trial: int) -> bool:
        try:
            design = msmpc.design(subject.problem(), _log(subject, rows, excursion, seed, trial))
        except InputError:
            return False
        return yardstick.ratio(design) <= _SAME * max(cost, 1.0)

    def suffices(length: float) -> bool:
        return all(is_good(round(length * steps), trial) for trial in range(_LOGS))

    if suffices(1):
        return (0, 0.5) if suffices(0.5) else (0.5, 1)
    return (1, 2) if suffices(2) else (2, np.inf)


def _log(subject: Subject, rows: int, excursion: Vector, seed: int, trial: int) -> dict[str, Vector]:
    def errors(inputs: Matrix) -> Matrix:
        log = log_of(subject.start(2 + trial), inputs)
        return np.transpose([log[name] - aim for name, aim in subject.setpoints.items()])

    small = {name: _SMALL * (high - low) for name, (low, high) in subject.bounds.items()}
    centres = subject.holding or subject.rest
    excitation = Excitation(as_problem(subject.problem()), centres, small, {}, _LOGS * seed + trial)
    centre = np.array(list(centres.values()))
    levels = np.array([list(excitation.next_inputs({}).values()) for _ in range(rows)]) - centre
    still = errors(centre + 0 * levels)
    effects = errors(centre + levels) - still
    if subject.holding:  # its way to the set-points is no excursion, and its sensor's steps would hide a small effect
        effects, still = (errors(centre + 10 * levels) - still) / 10, 0 * still
    # The plants are linear, so the largest amplitude that keeps every reading within the excursion is a quotient.
    size = np.min((excursion - np.sign(effects) * still) / np.maximum(np.abs(effects), 1e-300))
    inputs = np.clip(centre + np.clip(size, 0, 0.5 / _SMALL) * levels, *np.transpose(list(subject.bounds.values())))
    return log_of(subject.start(2 + trial), inputs)
