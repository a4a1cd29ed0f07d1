"""The controller. The daemon, replay, verification, simulation and export's trial all drive this one class."""

import reprlib
from collections.abc import Iterable, Mapping
from math import inf, isfinite
from time import perf_counter
from typing import Any, NamedTuple

from controller.core.engine import Tuning
from controller.core.library import Precision
from controller.core.stepper import Stepper
from controller.decision import Cause, Decision, Distrust, Patience
from controller.parameters.layers import Changes, Parameters, Updates, Weights
from controller.parameters.names import WEIGHTS, Source, check_setpoints
from controller.parameters.previews import Preview
from controller.synthesis.design import Design
from controller.wording import listed, quoted, suggestion
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP
from protocol.wire.values import as_ages, as_float, as_floats

NOTHING: Any = {}  # shared by all the steps that have nothing to report, and never changed


class Retuned(NamedTuple):
    """The control law for other weights than the design's."""

    weights: Weights
    tuning: Tuning


class Controller:
    """The controller that ``msmpc run`` runs, without sockets. Signals go by name, in the user's units.

    Call ``step`` once a period, from one thread. It checks its arguments and then goes through ``advance``,
    ``decide`` and ``prepare``, which the daemon calls one by one so that it can answer before the last.

    Args:
        design: From ``msmpc.design`` or ``msmpc.load_design``.
        solver: "native", or one of the reference solvers "ecos", "clarabel" and "osqp".
        budget: Seconds after which a solve is given up for the regulator's inputs. Without a budget, the same
            readings always give the same inputs.
        patience: For how many steps to go on without readings. This and the next two serve msmpc's own commands.
        shadow: Whether the inputs are only computed, while something else drives the plant.
        precision: "single" for the arithmetic of exported code.

    Example:
        >>> controller = msmpc.Controller(design)
        >>> heater.write(controller.step({"T": sensor.read()}, setpoints={"T": 50}).inputs["heat"])
    """

    def __init__(
        self,
        design: Design,
        solver: str = "native",
        *,
        budget: float | None = None,
        patience: Patience | None = None,
        shadow: bool = False,
        precision: Precision = "double",
    ) -> None:
        if not isinstance(design, Design):
            raise InputError("Controller takes a design. Get one from msmpc.design or msmpc.load_design.")
        self.budget = inf if budget is None else as_float(budget, "budget")
        if not self.budget > 0:
            raise InputError(f"budget: {budget} is not allowed. Give a number of seconds above 0.")
        self.design = design
        self.stepper = Stepper(design, solver, patience, shadow, precision)
        self.stepper.warm_up()
        self.parameters = Parameters(design.problem)
        self.updates: Updates = NOTHING  # the parameters that took effect at the last step
        self._initial_state = self.stepper.snapshot()
        self._measured = [*design.problem.outputs, *design.problem.disturbances]
        self._steps = 1  # periods between the last step and the one under way
        self._law = Retuned({}, self.stepper.tuning)  # the one in use
        self._offered: Retuned | None = None

    @property
    def setpoints(self) -> dict[str, float]:
        """The set-point in force for each output that has one."""
        return dict(self.stepper.setpoints)

    @property
    def margins(self) -> dict[str, float]:
        """The adaptive margin of each limit, which grows while the limit is violated more often than promised."""
        return dict(self.stepper.margins)

    @property
    def health(self) -> str:
        """Either "ok", or "drifted" when it is time to identify the plant again."""
        return "drifted" if self.stepper.health.drifted else "ok"

    @property
    def suffering(self) -> bool:
        """Whether control itself is poor. A plant can have drifted and still be controlled well."""
        return self.stepper.health.suffering

    @property
    def distrusted(self) -> dict[str, Distrust]:
        """The outputs whose reading does not answer the inputs and is not used, each as "frozen", "low" or "high"."""
        return dict(self.stepper.sensors.distrusted)

    @property
    def shutdown(self) -> bool:
        """Whether a reading beyond a `shutdown` limit has latched the safe input."""
        return self.stepper.shutdown

    def step(
        self,
        measured: Mapping[str, float | None],
        applied: Mapping[str, float | None] | None = None,
        setpoints: Mapping[str, float] | None = None,
        *,
        steps: int = 1,
        held: Mapping[str, float | None] | None = None,
        age: Mapping[str, float | None] | None = None,
        mode: str | None = "auto",
        parameters: Mapping[str, Any] | None = None,
    ) -> Decision:
        """Take this period's readings, and return the inputs to apply.

        Args:
            measured: Each output and disturbance, with None or NaN for no reading.
            applied: The inputs that really acted over the last period; by default, the last answer.
            setpoints: New set-points by output. They hold until they are changed again.
            steps: The periods since the last call.
            held: Where an actuator stands now, if not at ``applied``. Moves are counted from there.
            age: For some outputs, how many seconds ago the plant was as this step's reading describes it.
            mode: "track" while something else drives the inputs.
            parameters: Such as ``{"T.max": 18, "T.setpoint": [50, 51, 52]}``. A number holds until it is changed,
                entry i of a list is for i steps from now, and None goes back to the design's value.

        Returns:
            The ``Decision``, whose ``inputs`` are to be applied now.

        Raises:
            InputError: If an argument is wrong. The controller is then unchanged.
        """
        deadline = perf_counter() + self.budget
        readings = _numbers("measured", measured, self._measured)
        acted = NOTHING if applied is None else _numbers("applied", applied, self.design.problem.inputs)
        positions = None if held is None else self._positions(held)
        ages = None if age is None else as_ages(age, readings)
        if type(steps) is not int or steps < 1:
            steps = _whole(steps)
        if mode is not None and (type(mode) is not str or mode not in ("auto", "track")):
            raise InputError(f'mode: {reprlib.repr(mode)} is not allowed. Give "auto" or "track".')
        if setpoints is not None or parameters is not None:
            self.change("plant", self._requested(setpoints, parameters, self.parameters.now + steps))
        self.advance(steps, restart=steps > MAX_JUMP)
        decision = self.decide(readings, acted, positions, mode == "track", deadline, None, ages)
        self.prepare()
        return decision

    def reset(self) -> None:
        """Forget the plant's state, the margins and the health, and clear the latches. The parameters stay."""
        self.stepper.restore(self._initial_state)
        self.advance(0, restart=True)

    def snapshot(self) -> bytes:
        """Return all that the steps so far have learned, as a run log's checkpoint stores it."""
        return self.stepper.snapshot()

    # ---- The phases of a step. They trust their arguments. ----

    def advance(self, steps: int = 1, restart: bool = False) -> None:
        """Begin the step that comes ``steps`` periods after the last. With ``restart``, the estimate starts afresh."""
        self.parameters.now += steps
        self._steps = 1 if restart else steps
        if restart:
            self.stepper.reset()
            self.parameters.repeat()

    def decide(
        self,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        held: Mapping[str, float] | None = None,
        track: bool = False,
        deadline: float = inf,
        discard: Cause | None = None,
        age: Mapping[str, float] | None = None,
    ) -> Decision:
        """Put the pending parameters in force, and return this step's inputs. The arguments are ``feedback``'s."""
        self.updates = self._apply_parameters() if self.parameters.pending else NOTHING
        return self.stepper.feedback(measured, applied, self._steps, deadline, discard, held, track, age)

    def prepare(self) -> None:
        """Do the work that can wait until the inputs have been sent."""
        self.stepper.prepare()

    # ---- Changing parameters. New weights need a new law, which takes tens of milliseconds to compute. ----

    def change(self, source: Source, changes: Changes) -> None:
        """Accept checked changes for the next step, and compute any new law now. If that fails, nothing changes."""
        if not self.parameters.weight_names.isdisjoint(changes):
            weights = self.parameters.weights(source, changes)
            if not self._has_law(weights):
                self.offer(self.retune(weights))
        self.parameters.take(source, changes)

    def retune(self, weights: Weights) -> Retuned:
        """Compute the law for these weights. It changes nothing, so another thread may do it while steps go on."""
        try:
            return Retuned(weights, self.stepper.retune(weights))
        except InputError:
            raise
        except (ArithmeticError, ValueError, RuntimeError) as error:  # NumPy's LinAlgError is a ValueError
            raise InputError(f"no controller has these weights ({error}). Choose ones nearer the designed.") from None

    def offer(self, law: Retuned) -> None:
        """Hand over a law from ``retune``. It takes effect together with the pending parameters."""
        self._offered = law

    def keep_law(self) -> None:
        """Let the other pending parameters take effect at the next step, although their weights have no law."""
        self._offered = self._offered or self._law

    def awaited_weights(self) -> Weights | None:
        """Return the pending weights if they have no law yet. Until one is offered, all pending parameters wait."""
        if self.parameters.weight_names.isdisjoint(self.parameters.pending):
            return None
        return None if self._has_law(weights := self.parameters.weights()) else weights

    def _has_law(self, weights: Weights) -> bool:
        return weights == self._law.weights or (self._offered is not None and weights == self._offered.weights)

    def _apply_parameters(self) -> Updates:
        parameters, stepper = self.parameters, self.stepper
        if not parameters.weight_names.isdisjoint(parameters.pending):
            law, self._offered = self._offered, None
            if law is not self._law and parameters.weights() != self._law.weights:
                if law is None:
                    return NOTHING
                stepper.adopt(law.tuning)
                self._law = law
                parameters.pending.update(parameters.weight_names)
        updates: Updates = {}
        pending, parameters.pending = parameters.pending, set()
        for name in pending:
            parameter = parameters.names.by_name[name]
            value, source = updates[name] = parameters.in_force(name)
            if type(value) is Preview:
                stepper.set_parameter(parameter.signal, parameter.key, value.ahead(parameters.now) or None)
            elif parameter.key == "manual":
                stepper.set_manual(parameter.signal, value)
            elif parameter.key not in WEIGHTS:
                stepper.set_parameter(parameter.signal, parameter.key, value)
            else:
                in_use = self._law.weights.get((parameter.signal, parameter.key), parameter.designed)
                if in_use != parameters.value(parameter):  # it changed again while its law was computed
                    updates[name] = in_use, source
                    parameters.pending.add(name)
        return updates

    # ---- Checking the arguments of ``step`` ----

    def _requested(self, setpoints: Mapping[str, float] | None, given: Any, now: int) -> Changes:
        if given is not None and not hasattr(given, "items"):
            raise InputError(f'parameters: {reprlib.repr(given)} is not a dict. Give one such as {{"T.max": 18}}.')
        if setpoints is not None and (aims := as_floats(setpoints, "setpoints")):
            check_setpoints(self.design.problem, aims)
            given = aims if given is None else aims | dict(given)
        return {} if given is None else self.parameters.checked("plant", given, now)

    def _positions(self, held: Mapping[str, float | None]) -> dict[str, float]:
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
