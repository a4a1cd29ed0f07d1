"""The one place where the explanations look inside the core. Only a twin's is ever touched."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from controller.arrays import Matrix, Vector
from controller.core.layout import enumerated
from controller.core.stepper import Stepper
from controller.explain.constraints import Constraint
from controller.synthesis.tables import Synthesis


class CoreView:
    """Reads a stepper's state after ``feedback`` and before ``prepare``. Signals are scaled unless it says raw.

    The arrays are views, which the next step overwrites.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._state = stepper, stepper.engine.state
        self._memory, self._work = memory, work = self._state["memory"], self._state["work"]
        self._filter, inputs = memory["filter"], memory["inputs"]
        self.estimate, self.prior, self.trend, self.drives = (
            self._filter[name] for name in ("estimate", "prior", "trend", "drives")
        )
        self.correction, self.final_drives = work["correction"], work["final_drives"]
        self.target, self.ripple = memory["law"]["target"], memory["switching"]["ripple"]
        # Raw: where the actuators stand, the same before dither and rounding, and the new command before those.
        self.standing, self.previous, self.unrounded = inputs["standing"], inputs["previous"], inputs["unrounded"]
        self._multipliers = self._state["plan_solver"]["multipliers"], self._state["target_solver"]["multipliers"]
        self._arrays = [block[field.name] for block, field in memory.leaves() if field.pointers]
        self._saved = bytes(memory.c), self._arrays

    @property
    def solved(self) -> bool:
        """Whether the step has a fresh plan."""
        return bool(self._work.c.solved)

    @property
    def filter_age(self) -> int:
        """The steps since the filter started, or -1 if it has not."""
        return int(self._filter.c.age) if self._filter.c.started else -1

    @property
    def position(self) -> float:
        """The place among a nonlinear design's knots, and otherwise 0."""
        return min(max(float(self._memory["schedule"].c.position), 0.0), len(self._stepper.tuning.laws) - 1.0)

    @property
    def knot(self) -> int:
        return round(self.position)

    @property
    def local(self) -> Synthesis:
        """The law of the nearest knot."""
        return self._stepper.tuning.laws[self.knot]

    @property
    def constrained(self) -> bool:
        """Whether any constraint binds the plan or its target."""
        return bool(self._multipliers[0].any() or self._multipliers[1].any())

    def forecasts(self) -> Vector:
        """Return each step's disturbances less the final ones, as the law's theta ends with them."""
        sizes = self._stepper.tuning.sizes
        return self._work["theta"][sizes["n_theta"] - sizes["forecasts"] : sizes["n_theta"]]

    def references(self) -> tuple[Vector, Vector]:
        """Return the inputs' targets and the outputs' set-points, raw."""
        values, sizes = self._state["settings"]["value"], self._stepper.tuning.sizes
        return values[self._number("TARGET", 0) :][: sizes["inputs"]], values[: sizes["outputs"]]

    def save(self) -> None:
        """Remember all that the steps have learned. A snapshot's checks would cost far more than a step."""
        self._saved = bytes(self._memory.c), [array.copy() for array in self._arrays]

    def rewind(self) -> None:
        """Go back to the last ``save``."""
        numbers, arrays = self._saved
        ctypes.memmove(self._memory.pointer, numbers, len(numbers))
        for array, saved in zip(self._arrays, arrays, strict=True):
            array[...] = saved
        self._stepper.engine.core.msmpc_core_retuned(self._stepper.tuning.tables.pointer, self._state.pointer)
        self._work.c.solved, self._work.c.alerts = 0, 1
        self._stepper.observe()

    # ---- The constraints ----

    def binding(self, constraints: Sequence[Constraint], steady: bool = False) -> list[Constraint]:
        """Return those that bind the plan or its target, or with ``steady`` only the target."""
        law, tables, count = self.local.law, self._stepper.tuning.tables, len(self.standing)
        plan, target = (multipliers.copy() for multipliers in self._multipliers)
        plan *= not steady
        on_target = target[tables["target_program"].c.first_linear :][: len(law.target.program.linear_rows)]
        on_plan = plan[tables["plan_program"].c.first_linear :][: len(law.linear_rows.signal)]
        sides = {*law.rows.side[plan[: len(law.rows.side)] > 0].tolist()}
        sides |= {*np.flatnonzero(target[: len(law.target.program.slopes)] > 0).tolist()}
        found: set[tuple[str, int, float]] = {("limit", side, 0.0) for side in sides}
        rows = [(row + count * (row >= count), on_target[row], False) for row in np.flatnonzero(on_target).tolist()]
        rows += [(law.linear_rows.signal[row], on_plan[row], bool(row < count)) for row in np.flatnonzero(on_plan)]
        for signal, multiplier, is_first in rows:
            sign = float(np.sign(multiplier))
            if signal >= 2 * count:
                found.add(("facet", signal - 2 * count, 0.0))
            elif signal >= count or (is_first and self._reaches_no_bound(signal, sign)):
                found.add(("max_move", signal % count, 0.0))
            else:
                found.add(("bound", signal, sign))
        manual = {one.place for one in constraints if one.kind == "manual"}
        return [
            one
            for one in constraints
            if one.kind in ("manual", "probe", "price")
            or (
                (one.kind, one.place, one.sign * (one.kind == "bound")) in found
                and not (
                    one.kind in ("bound", "max_move") and (one.place in manual or self.probes(one.place, one.sign))
                )
            )
        ]

    def probes(self, place: int, sign: float) -> bool:
        """Return whether a probe bounds this input from above (``sign`` 1) or from below (-1)."""
        return bool(sign and np.isfinite(self._memory["probe"]["ceiling" if sign > 0 else "floor"][place]))

    def facet_normal(self, place: int) -> Vector:
        """Return the raw outward normal of a facet of the inputs' polytope."""
        return np.asarray(self._stepper.tuning.tables["inputs"]["facets"][place])

    @contextmanager
    def moved(self, values: Mapping[Constraint, float | None]) -> Iterator[None]:
        """Move the designed ends of these constraints for one step. No parameter can widen those."""
        tables, core = self._stepper.tuning.tables, self._stepper.engine.core
        inputs, probe = tables["inputs"], self._memory["probe"]
        saved = [(table, table.copy()) for table in (inputs["bounds"], inputs["offsets"], inputs["facet_rhs"])]
        saved.append((tables["parameters"], tables["parameters"].copy()))
        unnamed = [one for one in values if one.kind == "limit" and one.parameter is None]
        for one, value in values.items():
            if one.kind == "bound":
                inputs["bounds"][int(one.sign > 0), one.place] = value
            elif one.kind == "max_move":
                tables["parameters"][self._number("MAX_MOVE", one.place)] = value
            elif one.kind == "facet" and value is not None:
                length = np.linalg.norm(inputs["facets"][one.place] * inputs["scale"])
                inputs["facet_rhs"][one.place] += one.sign * (value - one.value) / length
                inputs["offsets"][one.place] = one.sign * value
            elif one.kind == "probe":
                probe["floor"][:], probe["ceiling"][:] = -np.inf, np.inf
        self._set_limits({one: values[one] for one in unnamed})
        core.msmpc_core_retuned(tables.pointer, self._state.pointer)
        try:
            yield
        finally:
            for table, designed in saved:
                table[...] = designed
            self._set_limits({one: one.value for one in unnamed})

    def set_dither(self, offsets: Sequence[float]) -> None:
        """Set the dither's offsets, and leave the room that the target keeps for their amplitudes."""
        self._state["settings"]["dither"][:] = offsets

    def finish_transfer(self) -> None:
        """Let the next target aim at the set-points themselves, even if it is still being eased there after track."""
        self._memory["law"]["transfer"][:] = 0.0

    def backoff(self, limit: int) -> tuple[float, float]:
        """Return a limit's back-off without the adaptive margin, and what the plan's own cone adds to it.

        In the plan law it is that of the first step at which the limit binds, or else of the next step.
        """
        law, theta = self.local.law, self._work["theta"]
        rows = np.flatnonzero(law.backoff.limit[law.rows.group] == limit)
        binding = rows[self._multipliers[0][rows] > 0]
        row = binding[np.argmin(law.rows.steps[0, binding])] if len(binding) else rows[0]
        beside, floor = (float(self._work[name][law.rows.group[row]]) for name in ("beside", "floor"))
        cone, root = 0.0, law.program.roots[row]
        if root is not None and not law.target.steady:
            z = np.r_[theta[: law.program.n_theta], theta[len(law.theta.constant) :]]
            cone = float(np.sqrt(floor + np.sum((root @ z[: root.shape[1]]) ** 2)) - np.sqrt(floor))
        return beside + floor**0.5, cone

    # ---- The filter ----

    def expected_outputs(self, inputs: Vector) -> Vector:
        """Return the outputs that the filter expects at the next step. Call it after ``prepare``."""
        tables, carried = self._stepper.tuning.tables["filter"], len(self.prior)
        return np.asarray(tables["measure"][:, :carried] @ (self.prior + inputs @ tables["drive"][: len(inputs)]))

    def past_outputs(self, steps: int) -> Matrix:
        """Return the filter's outputs at so many last steps, oldest first. Call it after ``prepare``."""
        sampling = self._memory["sampling"]
        lags = np.minimum(np.arange(steps)[::-1], max(sampling.c.remembered - 1, 0))
        return np.asarray(sampling["past"][:, sampling.c.newest - lags].T)

    def waited(self) -> list[int]:
        """Return the steps since each output's last new reading."""
        return list(self._memory["sampling"]["waited"].tolist())

    def excess_root(self) -> Matrix:
        """Return R, with ``R' R`` the covariance that the filter's state has beyond that of a settled one."""
        return np.asarray(self._filter["root"][:, : len(self.prior)] * bool(self._filter.c.unsettled))

    def forecast_ratios(self) -> Vector:
        """Return each disturbance's mean square error of forecasting, over that of holding its last reading."""
        holding = self._stepper.tuning.tables["backoff"]["holding_error"].sum(axis=1)
        return np.divide(
            self._memory["forecast"]["square"].sum(axis=1), holding, np.ones(len(holding)), where=holding > 0
        )

    def _reaches_no_bound(self, place: int, sign: float) -> bool:
        """Return whether `max_move` keeps an input's first step short of its bound on this side."""
        first = place * self._stepper.design.horizon
        bound = self._work["high" if sign > 0 else "low"][first]
        return bool(sign * (bound - self.previous[place]) > self._work["reach"][first])

    def _number(self, kind: str, place: int) -> int:
        tables = self._stepper.tuning.tables
        return int(self._stepper.engine.core.msmpc_core_parameter(tables.pointer, enumerated(kind), place))

    def _set_limits(self, values: Mapping[Constraint, float | None]) -> None:
        for one, value in values.items():
            number, real = self._number("LIMIT", one.place), self._state.flavour.real
            self._stepper.engine.core.msmpc_core_set(self._state.pointer, number, real(value))
