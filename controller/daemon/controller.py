"""The controller as a Python program uses it."""

from collections.abc import Iterable, Mapping
from math import inf, nan
from time import perf_counter
from typing import Any

from controller.core.decision import Decision
from controller.core.stepper import Stepper
from controller.daemon.setpoints import check_setpoints
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP


class Controller:
    """The step that ``msmpc run`` takes, without sockets. Signals go by name, in the user's units.

    ``solver`` is "native", "ecos", "clarabel" or "osqp". With a ``budget`` in seconds, a solve that would take longer
    is given up for the last good plan; without one, the same readings always give the same inputs.
    """

    def __init__(self, design: Design, solver: str = "native", *, budget: float | None = None) -> None:
        if not isinstance(design, Design):
            raise InputError("Controller takes a design. Get one from msmpc.design or msmpc.load_design.")
        if budget is not None and not budget > 0:
            raise InputError(f"budget: {budget} is not allowed. Give a number of seconds above 0.")
        self.design = design
        self._stepper, self._budget = Stepper(design, solver), inf if budget is None else budget
        self._stepper.warm_up()
        self._measured = [*design.problem.outputs, *design.problem.disturbances]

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
        return "drifted" if self._stepper.health.verdict.drifted else "ok"

    def step(
        self,
        measured: Mapping[str, float | None],
        applied: Mapping[str, float | None] | None = None,
        setpoints: Mapping[str, float] | None = None,
        *,
        steps: int = 1,
    ) -> Decision:
        """The inputs for this period.

        ``measured`` has each output and disturbance, with None or NaN for no reading. ``applied`` is what really acted
        over the last period; by default, the last answer. ``setpoints`` hold until they are changed again. ``steps``
        counts the periods since the last call.
        """
        deadline, stepper = perf_counter() + self._budget, self._stepper
        readings = _numbers("measured", measured, self._measured)
        acted = {} if applied is None else _numbers("applied", applied, self.design.problem.inputs)
        if steps < 1 or steps != int(steps):
            raise InputError(f"steps: {steps} is not allowed. Give a whole number from 1 on.")
        if setpoints:
            aims = _numbers("setpoints", setpoints, setpoints)
            check_setpoints(self.design.problem, aims)
            stepper.aim(stepper.setpoints | aims)
        if steps > MAX_JUMP:
            stepper.reset()
        decision = stepper.decide(readings, acted, 1 if steps > MAX_JUMP else int(steps), deadline)
        stepper.digest()
        return decision

    def reset(self) -> None:
        """Forget the plant's state, the margins and the health. The set-points stay."""
        self._stepper.reset()


def _numbers(argument: str, given: Mapping[str, Any], names: Iterable[str]) -> dict[str, float]:
    try:
        return {name: nan if (value := given[name]) is None else float(value) for name in names}
    except KeyError as error:
        raise InputError(f"{argument} lacks {quoted(error.args[0])}. Give it, as None if it is not known.") from None
    except (TypeError, ValueError, IndexError, OverflowError):
        wanted = listed([quoted(str(name)) for name in names])
        raise InputError(f"{argument} must map names to numbers, for {wanted}.") from None
