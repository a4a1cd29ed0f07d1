"""How long a design's step takes on this machine."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

from controller.assess.plants import AlteredPlant
from controller.decision import Decision
from controller.problem.findings import Finding
from controller.runtime.closed_loop import closed_loop
from controller.runtime.controller import Controller
from controller.synthesis.design import Design
from controller.wording import duration

_USABLE = 0.8  # of the budget; the rest is for checking the plan and sending it
_STEPS, _FEWEST_STEPS = 60, 8
_LONGEST = 0.5  # seconds, after which the fewest steps will do


class TimedController(Controller):
    """A controller that measures its last step: the seconds to the answer, and to the end of the preparation."""

    def decide(self, *arguments: Any, **keywords: Any) -> Decision:
        self._began = perf_counter()
        return super().decide(*arguments, **keywords)

    def prepare(self) -> None:
        answered = perf_counter()
        super().prepare()
        self.seconds = answered - self._began, perf_counter() - self._began


def time_steps(design: Design) -> tuple[float, float]:
    """Return the seconds to an answer and for a whole step, as medians, so that other work does not count.

    The controller takes its own model, with its noise, from the log's mean to the set-points.
    """
    controller, times = TimedController(design), []
    for _ in closed_loop(controller, AlteredPlant(design, noise=1.0), _STEPS):
        times.append(controller.seconds)
        if len(times) >= _FEWEST_STEPS and sum(whole for _, whole in times) > _LONGEST:
            break
    answer, whole = np.median(times, axis=0).tolist()
    return answer, whole


def timing_findings(design: Design, answer: float, whole: float) -> Iterator[Finding]:
    """Yield a warning if the times of ``time_steps`` do not fit the period or the budget."""
    budget = design.problem.control.budget or design.period
    if whole > design.period:
        size, remedy = f"{duration(whole)}, and the period is {duration(design.period)}", "or lengthen the period"
    elif answer > _USABLE * budget:
        size, remedy = f"{duration(answer)}, and its budget is {duration(budget)}", "or raise `budget` under [control]"
    else:
        return
    message = f"On this machine a step takes about {size}. In real time, most plans would come too late."
    yield Finding("over_budget", "warning", message, f"Shorten the horizon, drop limits that cannot bind, {remedy}.")
