"""Who decides a set-point: the plant over the operator, and the operator over the design."""

import logging
from collections.abc import Mapping
from math import isfinite
from typing import Literal

from controller.problem.tables import Problem, designed_setpoints
from controller.wording import listed, quoted
from protocol.errors import InputError

Source = Literal["design", "operator", "plant"]

logger = logging.getLogger("msmpc")


def check_setpoints(problem: Problem, setpoints: Mapping[str, float]) -> None:
    tracked = designed_setpoints(problem)
    for name, value in setpoints.items():
        if name not in problem.outputs:
            choice = f"Choose from {listed([quoted(name) for name in tracked])}" if tracked else "It has no set-points"
            raise InputError(f"the design has no output {quoted(name)}. {choice}.")
        if name not in tracked:
            raise InputError(
                f"the design does not track {quoted(name)}. Give it a `setpoint` in the problem file, and design again."
            )
        if not isfinite(value):
            raise InputError(f"the set-point of {quoted(name)} is {value}. Give a finite number.")


class Setpoints:
    """``current`` has one for each tracked output. It is replaced, never changed, so identity tells of a change."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._designed = designed_setpoints(problem)
        self.by_operator: dict[str, float] = {}
        self._by_plant: dict[str, float] = {}
        self._last_heard: Mapping[str, float] = {}
        self._warned = False
        self.current = self._designed

    def hear(self, sent: Mapping[str, float], restarted: bool) -> None:
        """Take a sample's set-points. One that a later sample leaves out stays until the plant restarts."""
        if sent == self._last_heard and not restarted:
            return
        self._last_heard = sent
        usable = {name: value for name, value in sent.items() if name in self._designed}
        self._by_plant = usable if restarted else self._by_plant | usable
        self._merge()
        if len(usable) < len(sent) and not self._warned:
            self._warned = True
            try:
                check_setpoints(self._problem, sent)
            except InputError as error:
                logger.warning("a set-point from the plant is ignored: %.300s", error)

    def source(self, name: str) -> Source:
        return "plant" if name in self._by_plant else "operator" if name in self.by_operator else "design"

    def set(self, setpoints: Mapping[str, float]) -> None:
        """Take an operator's set-points, or refuse all of them."""
        check_setpoints(self._problem, setpoints)
        for name in setpoints.keys() & self._by_plant.keys():
            raise InputError(f"the plant sends the set-point of {quoted(name)} in its samples. Change it there.")
        self.by_operator = {**self.by_operator, **setpoints}
        self._merge()

    def reset(self) -> None:
        """Drop the operator's set-points."""
        self.by_operator = {}
        self._merge()

    def _merge(self) -> None:
        self.current = self._designed | self.by_operator | self._by_plant
