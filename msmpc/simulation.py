"""Simulating one closed loop from Python, and recording it as the daemon's run log would."""

import os
from collections.abc import Iterator, Mapping
from math import nan
from typing import Any

from numpy.typing import ArrayLike

from controller.decision import Patience
from controller.parameters.names import Names
from controller.problem.tables import designed_setpoints
from controller.runlog import FORMAT_VERSION, Change, RunHeader, Step
from controller.runtime.closed_loop import Plant, closed_loop, series_by_name
from controller.runtime.controller import Controller
from controller.storage.designfile import as_design
from controller.synthesis.design import Design
from msmpc.reports.run.columns import TIMES
from msmpc.reports.run.data import collect_run
from msmpc.runs import Run
from msmpc.verification.plants import open_plant, whole_number

_Series = dict[str, list[Any]]  # by name, a value for each step; the last one holds


def simulate(
    design: Design | str | os.PathLike[str],
    plant: Any = None,
    *,
    steps: int,
    setpoints: Mapping[str, ArrayLike] | ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
) -> Run:
    """Run a design's controller in closed loop with a simulated plant.

    The controller is the one that ``msmpc run`` drives, but with no time budget, so the same arguments always give
    the same run. One run shows how the loop behaves; ``verify`` says whether it keeps its promise.

    Args:
        design: A design, or the path of its file.
        plant: The plant, whose signals have the problem's names and units. It is one of these:

            - None, for a plant that is drawn from the design's uncertainty, with the noise of its log;
            - the path of a plant file, a design file, a Python file or an FMU, or another design;
            - a SciPy or python-control system, continuous or discrete, from the inputs and then the disturbances
              to the outputs. It has no noise, and starts at rest at the design's operating point;
            - an object whose ``read()`` returns the readings by name, and whose ``write(inputs)`` holds the inputs
              for one period.
        steps: The number of periods.
        setpoints: For each output by name, a number, or a sequence with a value for each step whose last value
            holds. The controller does not foresee a change. If the design has only one set-point, the name may be
            left out. By default they are the problem's.
        parameters: Live limits, weights, prices and forecasts, such as ``{"T.max": 55}``, in the same two forms.
            The controller does foresee these sequences, so give ``"T.setpoint"`` here for a planned change.
        seed: Chooses the noise and the drawn plant.

    Returns:
        The run, with the rows that its run log would have.

    Raises:
        InputError: If an argument does not fit the design.
        MsmpcError: If the plant fails, or one from a file runs away.

    Example:
        >>> run = msmpc.simulate(design, steps=300, setpoints={"T": [40] * 100 + [50]}, parameters={"T.max": 52})
        >>> run.plot()
    """
    design = as_design(design, "simulate")
    steps = whole_number("steps", steps, 1)
    aims, given = _setpoint_series(design, setpoints), series_by_name(parameters, "parameters")
    simulated = open_plant(design, plant, seed, setpoints=aims, parameters=given)
    unnamed: dict[str, Any] = dict.fromkeys(("msmpc", "started", "controller", "design"), "")
    header = RunHeader(
        format_version=FORMAT_VERSION,
        **unnamed,
        solver="native",
        budget_s=design.period,
        shadow=False,
        patience=Patience(),
        problem=design.problem,
    )
    return Run(collect_run("the simulation", header, _logged_steps(design, simulated, steps, aims, given)))


def _setpoint_series(design: Design, setpoints: Any) -> _Series:
    """Return the set-points by name. Values without a name, a pandas Series by step too, are for the only one."""
    tracked = list(designed_setpoints(design.problem))
    named = hasattr(setpoints, "keys") and all(isinstance(key, str) for key, _ in setpoints.items())
    if setpoints is not None and not named and len(tracked) == 1:
        setpoints = {tracked[0]: setpoints}
    return series_by_name(setpoints, "setpoints")


def _logged_steps(design: Design, plant: Plant, steps: int, setpoints: _Series, parameters: _Series) -> Iterator[Step]:
    """Run the loop, and yield each period as a step of a run log."""
    controller, names, applied = Controller(design), Names(design.problem), dict(plant.applied)
    bounds = {name: values for name, values in parameters.items() if names.find(name, "plant").key in ("min", "max")}
    untimed: dict[str, Any] = {f"{name}_s": nan for name in (*TIMES, "budget")}
    for step in closed_loop(controller, plant, steps, setpoints=setpoints, parameters=parameters):
        k, decision = step.k, None if step.status == "unanswered" else step.decision
        yield Step(
            k=k,
            n=k,
            t=k * design.period,
            run="",
            measured=dict(step.measured),
            applied=dict(applied),
            setpoints=step.setpoints,
            inputs=decision.inputs if decision else dict(step.applied),
            status=step.status,  # type: ignore[arg-type]
            cause=decision.cause if decision else None,
            mode=step.decision.mode if step.decision else "auto",
            health=controller.health,
            parameters={name: Change(values[k], "plant") for name, values in bounds.items() if k < len(values)},
            margins={},
            mismatch=nan,
            missed=False,
            age=dict(step.age),
            **untimed,
        )
        applied = dict(step.applied)
