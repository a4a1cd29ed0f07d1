"""The binding of the core's step, which translates between signal names and the core's arrays."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from math import inf, nan, sqrt
from struct import Struct
from time import perf_counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from controller.core.engine import Engine, Tuning, running_tables, tune
from controller.core.layout import enumerated
from controller.core.library import Precision
from controller.core.slot import Slot
from controller.core.solvers import OUTCOMES, instance_of, timed_solve
from controller.decision import Cause, Decision, Distrust, Health, Patience, SensorFaults, Status
from controller.problem.tables import Problem, designed_setpoints
from controller.synthesis.design import Design
from controller.synthesis.laws.loop import LawStructure
from controller.synthesis.monitoring import own_sides

_STATUSES: tuple[Status, ...] = ("optimal", "softened", "fallback", "safe")
_CAUSES: tuple[Cause | None, ...] = (None, "late", "failed", "blind", "shutdown")
_DISTRUSTS: tuple[Distrust | None, ...] = (None, "frozen", "low", "high")
_VIOLATED = (None, False, True, None, None, None, None)
_REJECTIONS = {
    enumerated("INVALID"): "it is outside `valid`",
    enumerated("TOO_FAST"): "it is further than `max_rate` from the last accepted reading",
    enumerated("IMPLAUSIBLE"): "it is implausibly far from all that the log and the model show",
    enumerated("OUTLIER"): "it is an outlier",
    enumerated("DISTRUSTED"): "it does not answer the inputs",
    enumerated("TOO_OLD"): "its age is beyond what the controller remembers",
}
_INHERITED = (  # the part of the memory, its field, and the attribute that names its entries
    *(("sensors", field, "_measured") for field in ("accepted", "refused", "elapsed", "standing")),
    ("sensors", "jumped", "_outputs"),
    *(("readbacks", field, "_inputs") for field in ("value", "stuck")),
    *(("switching", field, "_switched") for field in ("level", "running", "since_start", "since_stop")),
)


class Stepper:
    """Runs the core for one design. Call ``feedback``, send its answer, then call ``prepare``. Nothing is checked.

    ``Controller`` is built on it. The dicts and lists that report its state are replaced and never changed, so a
    caller may keep one without copying it.
    """

    def __init__(
        self,
        design: Design,
        solver: str = "native",
        patience: Patience | None = None,
        shadow: bool = False,
        precision: Precision = "double",
    ) -> None:
        problem = design.problem
        self.design, self.patience, self.shadow = design, patience or Patience(), shadow
        self._solver_name, self._precision = solver, precision
        self._inputs, self._outputs = list(problem.inputs), list(problem.outputs)
        self._measured = [*problem.outputs, *problem.disturbances]
        self._switched = self._inputs if any(u.levels for u in problem.inputs.values()) else []
        tuning = self._tuning(problem, None)
        self.engine = engine = Engine(tuning, precision)
        self.limits = [item.limit for item in tuning.made.limits]
        self._memory, self._work, self._settings = (engine.state[name] for name in ("memory", "work", "settings"))
        self._sample, self._command, self._flags = engine.sample.c, engine.command.c, self._work.c
        self._write_measured, self._write_applied, self._write_held = (
            partial(Struct(f"{len(view)}{view.dtype.char}").pack_into, view.data, 0)
            for view in (engine.sample[name] for name in ("measured", "applied", "held"))
        )
        self._unreported, self._has_held, self._has_ages = [nan] * len(self._inputs), True, True
        plans = engine.command["plan"].reshape(len(self._inputs), -1)
        self._plans = [(name, plan.data.tolist) for name, plan in zip(self._inputs, plans, strict=True)]
        self._predicted = self._work["predicted"].reshape(len(self._outputs), -1).tolist
        self._aim, self._aimed = self._work["aim"].tolist, [*self._inputs, *self._outputs]
        self._limit_verdicts = self._memory["margins"]["verdict"].tolist
        self._sensor_verdicts = self._memory["sensors"]["verdict"].tolist
        self.instance = instance_of(engine.state["plan_instance"])
        self.adopt(tuning)
        self._slots = {key: Slot(engine, number) for key, number in self._parameter_numbers(problem).items()}
        self._moving_setpoints: dict[str, int] = {}
        self._values_now = self._settings["value"].data
        self.setpoints = designed_setpoints(problem)
        # For the plant's end to enforce. An input with levels is left out: a move that is cut short would miss one.
        self.max_move = {name: u.max_move for name, u in problem.inputs.items() if u.max_move and u.levels is None}
        self.manual: dict[str, float] = {}
        self.offsets: dict[str, float] = {}  # of the dither
        self.solve_began = self.solve_ended = 0.0  # times of ``perf_counter`` in the last ``feedback``
        self._decision = Decision({}, {}, "safe", None)
        self.violated: list[bool | None] = []  # by limit, from the readings of the last prepared step
        self.rejected: dict[str, str] = {}  # why a signal's last reading was not used
        self.reset()

    def feedback(
        self,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        steps: int = 1,
        deadline: float = inf,
        discard: Cause | None = None,
        held: Mapping[str, float] | None = None,
        track: bool = False,
        age: Mapping[str, float] | None = None,
    ) -> Decision:
        """Return the decision for the readings of a step that comes ``steps`` after the last one.

        ``measured`` has every output and disturbance, with NaN for no reading. ``deadline`` is a time of
        ``perf_counter``. With ``discard``, the solver's plan is set aside for that cause, as a replay needs.
        ``age`` has the seconds by which some outputs' readings are late.
        """
        names, sample = self._inputs, self._sample
        self._write_measured(*map(measured.__getitem__, self._measured))
        self._write_applied(*map(applied.get, names, self._unreported))
        if held or self._has_held:
            self._write_held(*map((held or {}).get, names, self._unreported))
            self._has_held = bool(held)
        if age or self._has_ages:
            self.engine.sample["age"][:] = [(age or {}).get(name, nan) / self.design.period for name in self._outputs]
            self._has_ages = bool(age)
        sample.steps, sample.track = steps, track
        filled = self._fill()
        self.solve_began = perf_counter()
        outcome = self._solve(deadline) if filled else 0
        self.solve_ended = perf_counter()
        if filled:
            self._check(outcome if discard is None else OUTCOMES.index(discard), self.engine.command.pointer)
        command, inputs, plans = self._command, {}, {}
        for name, read in self._plans:  # with cold caches, this loop is quicker than NumPy and ``zip``
            plans[name] = plan = read()
            inputs[name] = plan.pop(0)
        status, cause = _STATUSES[command.status], _CAUSES[command.cause]
        self._decision = Decision(inputs, plans, status, cause, "track" if track else "auto")
        return self._decision

    def prepare(self) -> None:
        """Learn from the step that was just decided, and complete its decision with ``predicted`` and ``targets``."""
        self._prepare()
        self.observe()

    def observe(self) -> None:
        """Update the attributes that report the core's state."""
        if self._flags.solved:
            self._decision.predicted = dict(zip(self._outputs, self._predicted(), strict=False))
            self._decision.targets = dict(zip(self._aimed, self._aim(), strict=False))
        self.violated = [_VIOLATED[verdict] for verdict in self._limit_verdicts()]
        verdicts = self._sensor_verdicts()
        if self.rejected or not _REJECTIONS.keys().isdisjoint(verdicts):
            named = zip(self._measured, verdicts, strict=True)
            self.rejected = {name: _REJECTIONS[verdict] for name, verdict in named if verdict in _REJECTIONS}
        if self._moving_setpoints:
            self.setpoints = self.setpoints.copy()
            for name, number in self._moving_setpoints.items():
                self.setpoints[name] = self._values_now[number]
        if self._flags.alerts:
            self._read_alerts()

    def reset(self) -> None:
        """Forget the plant, as when it has been restarted. Parameters, manual inputs and the latches stay."""
        self.engine.core.msmpc_core_reset(*self._both)
        self.violated, self.rejected = [None] * len(self.limits), {}
        self._read_alerts()

    def warm_up(self) -> None:
        """Take a few steps and forget them, so that none is slow when it counts. Call it before any other step."""
        logged, count = self.design.identified, len(self._inputs)
        centres = [*logged.outputs.centre.tolist(), *logged.drives.centre[count:].tolist()]
        at_rest, sensors = dict(zip(self._measured, centres, strict=True)), self._memory["sensors"]
        for deadline in (inf, perf_counter() + 60.0):
            self.feedback(at_rest, {}, 1, deadline)
            self.prepare()
            sensors.c.latched = False
        sensors["raw"][:] = nan
        self.reset()
        self.distrust({})

    # ---- What the user sets ----

    def set_parameter(self, signal: str, key: str, value: float | Sequence[float] | None) -> None:
        """Set a number, a preview whose entry 0 is for the next step, or with None the design's own value."""
        slot = self._slots[signal, key]
        now = slot.set(float(self.tuning.tables["parameters"][slot.number]) if value is None else value)
        if key == "setpoint":
            self.setpoints = {**self.setpoints, signal: now}
            self._moving_setpoints.pop(signal, None)
            if slot.is_preview:
                self._moving_setpoints[signal] = slot.number
        elif key == "max_move" and self.design.problem.inputs[signal].levels is None:
            self.max_move = {name: most for name, most in (self.max_move | {signal: now}).items() if most < inf}

    def set_manual(self, name: str, value: float | None) -> None:
        """Hold an input at a value, or with None give it back to the controller."""
        self._settings["manual"][self._inputs.index(name)] = nan if value is None else value
        self.manual = {key: given for key, given in (self.manual | {name: value}).items() if given is not None}

    def dither(self, offsets: dict[str, float], backed_off: bool = True) -> None:
        """Add these offsets to the inputs that the cost asks for, until they are changed. Limits still come first.

        Unless it is ``backed_off``, the target leaves no room for them, and the caller's set-points must.
        """
        self.offsets, values = offsets, [offsets.get(name, 0.0) for name in self._inputs]
        self._settings["dither"][:], self._settings["dither_peak"][:] = values, np.abs(values) * backed_off

    def retune(self, weights: Mapping[tuple[str, str], float]) -> Tuning:
        """Compute the design's law with these weights. This changes nothing, so it can run beside the loop."""
        problem = self.design.problem

        def weighted(signals: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: replace(signal, **{key: value for (of, key), value in weights.items() if of == name})
                for name, signal in signals.items()
            }

        changed = replace(problem, inputs=weighted(problem.inputs), outputs=weighted(problem.outputs))
        tuning = self._tuning(changed, self.tuning.made.structure)
        for solver in tuning.solvers:  # cvxpy compiles at its first solve
            solver.solve(self.instance.copy())
        return tuning

    def adopt(self, tuning: Tuning) -> None:
        """Use a law from ``retune`` from the next step on."""
        core, state = self.engine.core, self.engine.state
        self.tuning, self._both = tuning, (tuning.tables.pointer, state.pointer)
        self._fill = partial(core.msmpc_core_fill, *self._both, self.engine.sample.pointer, self.engine.command.pointer)
        self._check, self._prepare = (
            partial(call, *self._both) for call in (core.msmpc_core_check, core.msmpc_core_prepare)
        )
        native = timed_solve(core, tuning.tables["plan_program"], state["plan_instance"], state["plan_solver"])
        self._solve = self._solve_by_reference if tuning.solvers else native
        core.msmpc_core_retuned(*self._both)

    def limit_work(self, budget: int, small_budget: int, preview_work: int = 0) -> None:
        """Solve as exported code does, until the next ``adopt``: in one piece, and with no regard to a deadline.

        The plan's solve gets ``budget`` operations, less ``preview_work`` in a step with a preview. The target has
        ``small_budget`` beside them, and so have the projections.
        """
        tables, plan = self.tuning.tables, partial(self.engine.core.msmpc_core_plan, *self._both)
        tables.c.budget, tables.c.small_budget, tables.c.preview_work = budget, small_budget, preview_work
        self._solve = lambda _deadline: plan()

    # ---- The latches ----

    @property
    def shutdown(self) -> bool:
        return bool(self._memory["sensors"].c.latched)

    def latch(self) -> None:
        """Latch a shutdown, as a reading beyond a `shutdown` limit would."""
        self._memory["sensors"].c.latched = True

    def distrust(self, outputs: Mapping[str, Distrust]) -> None:
        """Distrust the sensors of just these outputs, as an earlier controller did. Other names are ignored."""
        self._memory["sensors"]["distrust"][:] = [_DISTRUSTS.index(outputs.get(name)) for name in self._outputs]
        self._read_alerts()

    def rearm(self) -> list[str]:
        """Clear the latches and the memory of ``max_rate``, or return the outputs that are still beyond a shutdown."""
        if self.engine.core.msmpc_core_rearm(*self._both):
            self._read_alerts()
            return []
        (low, high), raw = self.tuning.tables["sensors"]["shutdown"], self._memory["sensors"]["raw"]
        return [name for i, name in enumerate(self._outputs) if raw[i] < low[i] or raw[i] > high[i]]

    # ---- Carrying the state elsewhere ----

    def snapshot(self) -> bytes:
        """Return all that the steps have learned."""
        return self.engine.snapshot()

    def restore(self, data: bytes) -> None:
        """Go back to a ``snapshot``, or raise InputError if it does not fit this design."""
        self.engine.restore(data, self.design.horizon, len(self._outputs))
        self._read_alerts()

    def inherit(self, old: "Stepper") -> None:
        """Copy from a replaced design what tracking cannot learn: latches, sensors' histories and adaptive margins."""
        self._memory["sensors"].c.latched = old.shutdown
        self.distrust(old.sensors.distrusted)
        for part, field, names in _INHERITED:
            values = dict(zip(getattr(old, names), old._memory[part][field].tolist(), strict=True))
            mine = self._memory[part][field]
            mine[:] = [values.get(name, own) for name, own in zip(getattr(self, names), mine.tolist(), strict=True)]
        tables, margins = self.tuning.tables["limits"], self._memory["margins"]
        for place, limit in enumerate(self.limits):
            kind = limit.coefficients, [sign for sign, _ in limit.sides]
            alike = [other.name for other in old.limits if (other.coefficients, [s for s, _ in other.sides]) == kind]
            if alike and tables.c.adapts and (margin := old.margins[alike[0]] / tables["unit"][place]):
                grace, gain, growth, most = (tables[name][place] for name in ("grace", "gain", "growth", "most_excess"))
                margins["excess"][place] = excess = min(grace + np.log1p(growth * margin / gain) / growth, most)
                margins["margin"][place] = gain / growth * np.expm1(growth * (excess - grace))
        self._read_alerts()

    # ---- How things stand ----

    @property
    def active(self) -> tuple[str, ...]:
        """The names of the limits that were active in the last plan or its target."""
        flags = self._work["active"].tolist()
        return tuple(limit.name for limit, flag in zip(self.limits, flags, strict=True) if flag and self._flags.solved)

    def band(self) -> dict[str, list[float]]:
        """Return each output's standard deviation about its prediction, at each step ahead."""
        made = self.tuning.laws[self._knot]
        deviations = made.law.band * made.identified.outputs.std
        return dict(zip(self._outputs, deviations.T.tolist(), strict=True))

    def _tuning(self, problem: Problem, structure: LawStructure | None) -> Tuning:
        tables_of = partial(running_tables, patience=self.patience, shadow=self.shadow)
        return tune(
            dataclasses.replace(self.design, problem=problem), self._precision, tables_of, self._solver_name, structure
        )

    @property
    def _knot(self) -> int:
        """The index of the local law that is nearest to the blend in use."""
        return min(max(round(self._memory["schedule"].c.position), 0), len(self.tuning.laws) - 1)

    def _parameter_numbers(self, problem: Problem) -> dict[tuple[str, str], int]:
        def number(kind: str, index: int) -> int:
            return int(self.engine.core.msmpc_core_parameter(self._both[0], enumerated(kind.upper()), index))

        kinds = [("setpoint", self._outputs), ("forecast", list(problem.disturbances))]
        kinds += [(key, self._inputs) for key in ("min", "max", "max_move", "target", "price")]
        sides = own_sides(problem, self.tuning.made.limits)
        numbers = {(name, key): number(key, index) for key, names in kinds for index, name in enumerate(names)}
        return numbers | {key: number("limit", side) for key, side in sides.items()}

    def _solve_by_reference(self, deadline: float) -> int:
        solver = self.tuning.solvers[self._knot]
        unused = slice(self.engine.state["plan_instance"].c.linear_used, None)
        self.instance.low[unused], self.instance.high[unused] = -inf, inf
        outcome = solver.solve(self.instance, deadline)
        self.engine.state["plan_solver"]["plan"][:] = solver.plan
        return OUTCOMES.index(outcome)

    def _read_alerts(self) -> None:
        """Read the margins, the sensor faults and the health. The core flags a step at which any has changed."""
        self._flags.alerts = 0
        health, margins = self._memory["health"], self._memory["margins"]["margin"].tolist()
        self.margins = {
            item.limit.name: item.unit * margin
            for item, margin in zip(self.tuning.laws[self._knot].limits, margins, strict=True)
        }
        sensors, probed = self._memory["sensors"], self._memory["probe"].c.probed
        distrusts = zip(self._outputs, map(_DISTRUSTS.__getitem__, sensors["distrust"].tolist()), strict=True)
        self.sensors = SensorFaults(
            frozen=tuple(compress(self._outputs, health["frozen"].tolist())),
            lost=tuple(compress(self._outputs, sensors["lost"].tolist())),
            distrusted={name: why for name, why in distrusts if why},
            probed=self._outputs[probed - 1] if probed else None,
            readbacks=tuple(compress(self._inputs, self._memory["readbacks"]["stuck"].tolist())),
        )
        flags, cause = health.c, ""
        if flags.drifted and flags.biased:
            cause = f"{self._outputs[flags.worst]!r} stays {'above' if flags.biased > 0 else 'below'} its prediction"
        elif flags.drifted:
            factor = sqrt(abs(health["squares"][flags.worst]))
            cause = f"{self._outputs[flags.worst]!r} varies {factor:.1f} times as much as in the log"
        self.health = Health(flags.mismatch, bool(flags.drifted), cause, bool(flags.suffering))
