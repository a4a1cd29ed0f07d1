"""The controller as a Python program uses it."""

import reprlib
from collections.abc import Iterable, Mapping
from math import inf, isfinite
from time import perf_counter
from typing import Any

from controller.core.stepper import Stepper
from controller.decision import Decision
from controller.parameters.layers import Parameters, Weights, retuned
from controller.parameters.names import check_setpoints
from controller.synthesis.design import Design
from controller.wording import listed, quoted, suggestion
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP
from protocol.wire.values import as_float, as_floats


class Controller:
    """The step that ``msmpc run`` takes, without sockets. Signals go by name, in the user's units.

    ``solver`` is "native", "ecos", "clarabel" or "osqp". With a ``budget`` in seconds, a solve that would take longer
    is given up for the last good plan; without one, the same readings always give the same inputs.
    """

    def __init__(self, design: Design, solver: str = "native", *, budget: float | None = None) -> None:
        if not isinstance(design, Design):
            raise InputError("Controller takes a design. Get one from msmpc.design or msmpc.load_design.")
        self._budget = inf if budget is None else as_float(budget, "budget")
        if not self._budget > 0:
            raise InputError(f"budget: {budget} is not allowed. Give a number of seconds above 0.")
        self.design = design
        self._stepper = Stepper(design, solver)
        self._stepper.warm_up()
        self._unused = self._stepper.snapshot()
        self._measured = [*design.problem.outputs, *design.problem.disturbances]
        self._parameters = Parameters(design.problem)
        self._tuned: Weights = {}

    @property
    def setpoints(self) -> dict[str, float]:
        return dict(self._stepper.setpoints)

    @property
    def margins(self) -> dict[str, float]:
        """The adaptive margin of each limit."""
        return dict(self._stepper.margins)

    @property
    def health(self) -> str:
        """Either "ok", or "drifted" when it is time to identify the plant again."""
        return "drifted" if self._stepper.health.drifted else "ok"

    @property
    def suffering(self) -> bool:
        """Whether control itself is poor, which a plant that merely differs from its log need not be."""
        return self._stepper.health.suffering

    @property
    def distrusted(self) -> dict[str, str]:
        """The outputs whose reading does not answer the inputs and is not used, each as "frozen", "low" or "high"."""
        return dict(self._stepper.sensors.distrusted)

    def step(
        self,
        measured: Mapping[str, float | None],
        applied: Mapping[str, float | None] | None = None,
        setpoints: Mapping[str, float] | None = None,
        *,
        steps: int = 1,
        held: Mapping[str, float | None] | None = None,
        mode: str | None = "auto",
        parameters: Mapping[str, Any] | None = None,
    ) -> Decision:
        """The inputs for this period. Bad arguments raise InputError, and change nothing.

        Args:
            measured: Each output and disturbance, with None or NaN for no reading.
            applied: What really acted over the last period; by default, the last answer.
            setpoints: By output. They hold until they are changed again.
            steps: The periods since the last call.
            held: Where an actuator stands now, if not at ``applied``. Moves are counted from there.
            mode: "track" while something else drives the inputs.
            parameters: Such as ``{"T.max": 18, "T.setpoint": [50, 51, 52]}``. A number holds until it is changed,
                entry i of a list is for i steps from now, and None goes back to the design's value.
        """
        deadline, stepper = perf_counter() + self._budget, self._stepper
        readings = _numbers("measured", measured, self._measured)
        acted = {} if applied is None else _numbers("applied", applied, self.design.problem.inputs)
        standing = None if held is None else self._held(held)
        if type(steps) is not int or steps < 1:
            steps = _whole(steps)
        if mode is not None and (type(mode) is not str or mode not in ("auto", "track")):
            raise InputError(f'mode: {reprlib.repr(mode)} is not allowed. Give "auto" or "track".')
        now = self._parameters.now + steps
        if setpoints is not None or (parameters is not None and not self._parameters.slide(stepper, parameters, now)):
            self._change(setpoints, parameters, now)
        self._parameters.now = now
        if steps > MAX_JUMP:
            stepper.reset()
            self._parameters.repeat()
            steps = 1
        if self._parameters.pending:
            self._parameters.apply(stepper, self._tuned)
        decision = stepper.feedback(readings, acted, steps, deadline, None, standing, mode == "track")
        stepper.prepare()
        return decision

    def reset(self) -> None:
        """Forget the plant's state, the margins and the health, and clear the latches. The parameters stay."""
        self._stepper.restore(self._unused)
        self._stepper.reset()
        self._parameters.repeat()

    def _change(self, setpoints: Mapping[str, float] | None, given: Any, now: int) -> None:
        parameters = self._parameters
        if given is not None and not hasattr(given, "items"):
            raise InputError(f'parameters: {reprlib.repr(given)} is not a dict. Give one such as {{"T.max": 18}}.')
        if setpoints is not None and (aims := as_floats(setpoints, "setpoints")):
            check_setpoints(self.design.problem, aims)
            given = aims | dict({} if given is None else given)
        changes = {} if given is None else parameters.read("plant", given, now)
        parameters.check("plant", changes, now)
        if not parameters.weight_names.isdisjoint(changes):
            weights = parameters.weights("plant", changes)
            self._stepper.adopt(retuned(self._stepper, weights))
            self._tuned = weights
        parameters.take("plant", changes)

    def _held(self, held: Mapping[str, float | None]) -> dict[str, float]:
        values, inputs = as_floats(held, "held"), self.design.problem.inputs
        for name in values.keys() - inputs.keys():
            raise InputError(f"held: there is no input {quoted(str(name))}. {suggestion(str(name), inputs, 'inputs')}")
        return {name: value for name, value in values.items() if isfinite(value)}


def _numbers(argument: str, given: Mapping[str, Any], names: Iterable[str]) -> dict[str, float]:
    try:
        return {name: v if type(v := given[name]) is float else as_float(v, quoted(name)) for name in names}
    except KeyError as error:
        raise InputError(f"{argument} lacks {quoted(error.args[0])}. Give it, as None if it is not known.") from None
    except InputError as error:
        raise InputError(f"{argument} must map names to numbers, but {error}") from None
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{argument} must map names to numbers, for {listed(map(quoted, names))}.") from None


def _whole(steps: Any) -> int:
    number = as_float(steps, "steps")
    if not (number >= 1 and number.is_integer()):
        raise InputError(f"steps: {steps} is not allowed. Give a whole number from 1 on.")
    return int(number)
