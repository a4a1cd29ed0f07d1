"""How far a plant may come to differ from its model, and the plants at the corners of that range."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Vector
from controller.identify.model import Identified
from controller.problem.tables import Problem, Tolerance, designed_setpoints
from controller.synthesis import constants
from controller.synthesis.effects import dead_time
from controller.synthesis.sampling import intervals_and_ages
from controller.wording import listed
from protocol.errors import InputError

_LONGEST_DELAY = 1000  # periods


@dataclass(frozen=True)
class Corner:
    """A plant on which each input acts ``gains`` times as strongly as on the model, and ``delay`` steps later."""

    gains: Vector
    delay: float


def filled_tolerance(problem: Problem, identified: Identified) -> Tolerance:
    """Return the problem's tolerance with its defaults. The plan law is not tuned for one, so its default is none."""
    given, period = problem.tolerance, problem.data.period
    assert period is not None
    if given.delay is not None and given.delay > _LONGEST_DELAY * period:
        raise InputError(
            f"tolerance.delay: {given.delay:g} s is over {_LONGEST_DELAY:,} periods of {period:g} s. "
            "Give the added dead time in seconds, or choose a longer data.period."
        )
    tuned = problem.control.promise == "loop"
    gain, imbalance, delay = (constants.GAIN, constants.IMBALANCE, 0.0) if tuned else (1.0, 0.0, 0.0)
    if tuned and given.delay is None:
        # The delay is added at the inputs, so one late sensor beside punctual ones must not slow every loop.
        ages = dict(zip(problem.outputs, intervals_and_ages(problem)[1], strict=True))
        late = dead_time(identified, len(problem.inputs)) + min(
            ages[name] for name in designed_setpoints(problem) or ages
        )
        delay = max(float(late) / 2, 1.0) * period
    return Tolerance(
        gain=gain if given.gain is None else given.gain,
        imbalance=imbalance if given.imbalance is None else given.imbalance,
        delay=delay if given.delay is None else given.delay,
    )


def widened(tolerance: Tolerance, factor: float) -> Tolerance:
    """Return a tolerance that is ``factor`` times as wide."""
    gain, imbalance, delay = tolerance_values(tolerance)
    if factor == 1:
        return tolerance
    return Tolerance(gain=gain**factor, imbalance=1 - (1 - imbalance) ** factor, delay=delay * factor)


def tolerance_values(tolerance: Tolerance) -> tuple[float, float, float]:
    """Return ``(gain, imbalance, delay)`` of a tolerance whose defaults are filled in."""
    assert tolerance.gain is not None and tolerance.imbalance is not None and tolerance.delay is not None
    return tolerance.gain, tolerance.imbalance, tolerance.delay


def in_words(tolerance: Tolerance, inputs: int) -> str:
    """Describe a tolerance as a phrase, such as "gains of 0.67 to 1.5 times and 2 s more delay"."""
    gain, imbalance, delay = tolerance_values(tolerance)
    parts = [f"gains of {1 / gain:.2g} to {gain:.3g} times"] * (gain > 1)
    parts += [f"an imbalance of {100 * imbalance:.0f} %"] * (imbalance > 0 and inputs > 1)
    return listed(parts + [f"{delay:.3g} s more delay"] * (delay > 0)) or "no change"


def corners(tolerance: Tolerance, inputs: int, period: float) -> list[Corner]:
    """Return the model, then each distinct corner: the common gain and the imbalance, with and without the delay.

    The imbalance raises some inputs' gains and lowers the others', in patterns that set every two inputs apart.
    """
    gain, imbalance, delay = tolerance_values(tolerance)
    bits = np.arange(inputs) >> np.arange((inputs - 1).bit_length())[:, None] & 1
    patterns = [1 + sign * imbalance * (2 * row - 1) for row in bits for sign in (1, -1)]
    gains = [np.full(inputs, factor) for factor in (1.0, gain, 1 / gain)] + patterns
    found = {(*row, late): Corner(row, late) for row in gains for late in (0.0, delay / period)}
    return list(found.values())
