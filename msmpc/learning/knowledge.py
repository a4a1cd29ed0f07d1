"""What a design's model knows of its plant, in a process engineer's terms."""

from collections.abc import Mapping

import numpy as np

from controller.assess.gains import QUANTILE, PlantResponses
from controller.assess.weakest_direction import GOOD_ENOUGH, weakest_direction
from controller.synthesis.design import Design
from controller.wording import duration, listed, quoted

_RISEN = 1 - np.exp(-1)  # of a step response, as after one time constant


def described(design: Design) -> list[str]:
    """Return a line for each input or disturbance and each output: the gain with its 90 % interval, and the timing."""
    problem, responses = design.problem, PlantResponses.of(design.identified)
    drives, lines = [*problem.inputs, *problem.disturbances], []
    for (i, j), unit in np.ndenumerate(responses.units):
        gain, error = unit * responses.gains[i, j], unit * QUANTILE * responses.gain_deviations[i, j]
        delay, response = int(responses.identified.delays[i, j]), responses.mean[:, i, j]
        if not responses.clear[i, j]:
            effect = "no clear effect"
        elif responses.kinds[i][j] == "integrates":
            effect = f"integrates, at {gain / design.period:.3g} ± {error / design.period:.2g} a second"
        elif responses.kinds[i][j] == "runs away":
            effect = "runs away"
        else:
            risen = 1 + int(np.argmax(response * np.sign(response[-1]) >= _RISEN * abs(response[-1])))
            effect = f"gain {gain:.3g} ± {error:.2g}, 63 % after {duration(risen * design.period)}"
        late = f", dead time {duration(delay * design.period)}" if delay and responses.clear[i, j] else ""
        lines.append(f"{drives[j]} -> {list(problem.outputs)[i]}: {effect}{late}")
    return lines


def least_known(design: Design) -> str:
    """Return a clause that names the combination of inputs whose effect is least certain, if that is worth saying."""
    weakest = weakest_direction(design.problem, PlantResponses.of(design.identified))
    if weakest is None or len(weakest.moves) < 2 or weakest.relative_error < GOOD_ENOUGH:
        return ""
    return f", most of all for {spelled_move(weakest.moves)}"


def spelled_move(moves: Mapping[str, float]) -> str:
    """Return a move of several inputs together as a phrase."""
    return "a move of " + listed(f"{quoted(name)} by {move:+.2g}" for name, move in moves.items())
