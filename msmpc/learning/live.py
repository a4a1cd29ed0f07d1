"""The set-points, limits and bounds that a plant sends while it is being learned."""

import logging
from typing import Any

from msgspec import structs

from controller.parameters.layers import Parameters
from controller.parameters.previews import Preview, entries
from controller.problem.tables import Problem
from protocol.errors import InputError
from protocol.wire.messages import Sample

_KEYS = ("setpoint", "min", "max", "max_move")  # weights and prices are no part of an experiment
_AHEAD = 400  # steps of a preview that count, as for the loop law

logger = logging.getLogger("msmpc")


class LiveProblem:
    """Follows a plant's parameters, with the checks that ``run`` makes.

    Attributes:
        problem: The problem with the values in force. A bound with a preview has the tightest value that is to come.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = self._given = problem
        self._parameters, self._has_warned = Parameters(problem), False

    def follow(self, sample: Sample, steps: int) -> bool:
        """Take a sample that comes so many steps after the last. Return whether ``problem`` has changed."""
        parameters = self._parameters
        parameters.now += steps
        parameters.take_setpoints("plant", sample.setpoints)
        try:
            parameters.take("plant", parameters.checked("plant", sample.parameters, parameters.now))
        except InputError as error:
            if not self._has_warned:
                logger.warning("the plant's parameters are refused, and the last good ones stay: %s", error)
            self._has_warned = True
        if not parameters.pending and not any(type(value) is Preview for value in parameters.layers["plant"].values()):
            return False
        parameters.pending.clear()
        inputs, outputs = (
            {name: self._in_force(name, signal) for name, signal in signals.items()}
            for signals in (self._given.inputs, self._given.outputs)
        )
        before, self.problem = self.problem, structs.replace(self._given, inputs=inputs, outputs=outputs)
        return self.problem != before

    def for_design(self) -> Problem:
        """Return ``problem`` as one that can be designed for. An input that is pinned, or has levels, is as given."""
        inputs = self._given.inputs.copy()
        for name, u in self.problem.inputs.items():
            if u.levels is None and u.min is not None and u.max is not None and u.min < u.max:
                inputs[name] = u if u.safe is None else structs.replace(u, safe=min(max(u.safe, u.min), u.max))
        return structs.replace(self.problem, inputs=inputs)

    def _in_force(self, name: str, signal: Any) -> Any:
        parameters, coming = self._parameters, dict[str, tuple[float, ...]]()
        for key in _KEYS:
            parameter = parameters.names.by_key.get((name, key))
            if parameter and (value := parameters.in_force(parameter.name)[0]) is not None:
                coming[key] = entries(value, parameters.now, _AHEAD)
        now = structs.replace(signal, **{key: values[0] for key, values in coming.items()})
        ends = {key: tighter(coming[key]) for key, tighter in (("min", max), ("max", min)) if key in coming}
        tightest = structs.replace(now, **ends)
        # A band that moves far has no value that fits all of its preview.
        return now if None not in (tightest.min, tightest.max) and tightest.min >= tightest.max else tightest
