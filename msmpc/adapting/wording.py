"""Changes of the plant and failures in words."""

import numpy as np

from controller.synthesis.design import Design
from controller.wording import duration, listed, quoted
from msmpc.adapting.judging import PlantChange

_NAMED = 3  # pairs
_NOTABLE = 1.2  # a factor on a gain


def described(change: PlantChange, design: Design) -> str:
    """Return a sentence that says which inputs act differently, and how."""
    inputs, outputs, clauses = list(design.problem.inputs), list(design.problem.outputs), []
    for i, j in np.argwhere(change.beyond)[:_NAMED].tolist():
        gain, delay = float(change.gains[i, j]), int(change.delays[i, j])
        ways = [f"{gain:.2g} times as strongly"] * (not delay or not 1 / _NOTABLE < gain < _NOTABLE)
        ways += [f"{duration(abs(delay) * design.period)} {'later' if delay > 0 else 'sooner'}"] * bool(delay)
        clauses.append(f"{quoted(inputs[j])} moves {quoted(outputs[i])} about {' and '.join(ways)}")
    return f"The plant has changed: {listed(clauses)}."


def sentence(lead: str, error: Exception) -> str:
    """Return a clause with an error as its cause."""
    return f"{lead}: {str(error).rstrip('.')}."
