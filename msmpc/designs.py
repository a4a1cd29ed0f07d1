"""The design as users get it: the controller's own, with a linear model, plots and a view for notebooks.

pandas, SciPy and matplotlib are imported only by the calls that need them, so loading and running a design stays quick.
"""

import os
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.arrays import Matrix, Vector
from controller.data.log import Log
from controller.identify.maps import interpolate
from controller.problem.tables import designed_setpoints
from controller.storage import designfile
from controller.synthesis.design import Design as BareDesign
from controller.wording import quoted, suggestion
from protocol.errors import InputError
from protocol.wire.values import as_floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.signal import StateSpace

    from controller.assess.assessment import Assessment
    from msmpc.designing import ProblemLike

_STEADY_STATES = 1001  # that are tried across the logged range of a nonlinear model


class Design(BareDesign):
    """A plant's model with its uncertainty, and the controller that is tuned for it.

    Get one from ``design`` or ``load_design``. It cannot be changed. As the last value of a notebook's cell, it shows
    the report of ``msmpc design --report``.

    Attributes:
        problem: The problem, with its defaults filled in.
        period: The sampling period, in seconds.
        horizon: The number of steps that are predicted.
        lookahead: The furthest step at which a preview is read.
        tolerance: How far the plant may differ from the model: ``gain``, ``imbalance`` and ``delay`` (seconds).
        findings: What deserves a look, each with a ``code``, a ``level``, a ``message`` and a ``remedy``.

    Example:
        >>> design = msmpc.load_design("design.npz")
        >>> for finding in design.findings:
        ...     print(finding.message, finding.remedy)
    """

    _log: Log | None = None  # only ``design`` knows it: the design file does not keep the log

    def state_space(self, at: Mapping[str, float] | None = None) -> "StateSpace":
        """Return the plant's linear model, from its inputs and disturbances to its outputs.

        The model is ``x[k+1] = A x[k] + B v[k]``, ``y[k] = C x[k]``, where ``v`` holds the inputs and then the
        disturbances. Signals are in the problem's order and in your units, as deviations from an operating point.
        Dead times are included, as states. The noise is left out, and the states have no physical meaning.

        A nonlinear design is linearised at one steady state within the range of its log: the one nearest to ``at``,
        or else to the set-points, or else the one in the middle.

        Args:
            at: The values of one or more signals, by name. A linear design has the same model everywhere.

        Returns:
            A discrete ``scipy.signal.StateSpace`` whose ``dt`` is the period in seconds. ``B`` has the shape
            (states, inputs + disturbances), ``C`` has (outputs, states), and ``D`` is zero.

        Raises:
            InputError: If ``at`` has an unknown name, or a value that is not a finite number.

        Example:
            >>> model = design.state_space()
            >>> plant = control.ss(model.A, model.B, model.C, model.D, model.dt)
            >>> control.bode_plot(plant)
        """
        from scipy.signal import StateSpace

        A, B, C, scales = self._linearised(as_floats({} if at is None else at, "at"))
        drives, outputs = np.split(scales, [B.shape[1]])
        D = np.zeros((len(outputs), len(drives)))
        return StateSpace(A.copy(), B / drives, outputs[:, None] * C, D, dt=self.period)

    def plot(self) -> "Figure":
        """Plot the pictures of the design report, one below the other.

        They show the log, the curves of a nonlinear model, the step responses with their uncertainty, the checks on
        held-out rows, the closed loop's responses and sensitivities, and the back-off from each limit. A design
        file does not keep the log, so a loaded design lacks the log and the held-out predictions.

        Returns:
            A matplotlib figure. A notebook shows it; a script calls its ``savefig``, or ``matplotlib.pyplot.show``.

        Example:
            >>> design.plot().savefig("design.png")
        """
        from msmpc.reports.design.plots import design_charts
        from msmpc.reports.design.summary import summarise_design
        from msmpc.reports.user_figure import user_figure

        charts = design_charts(self._assessment, self._log, summarise_design(self._assessment, self._log))
        return user_figure([chart._replace(heading=heading) for heading, chart in charts.items() if chart])

    def _repr_html_(self) -> str:
        """Return the design report, as HTML for a notebook."""
        from msmpc.reports.design.page import design_page
        from msmpc.reports.design.summary import summarise_design

        return design_page(self._assessment, self._log, summarise_design(self._assessment, self._log), embedded=True)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the log and the assessment behind when the design is sent to a worker process."""
        return _stored_fields(self)

    @cached_property
    def _assessment(self) -> "Assessment":
        from controller.assess.assessment import assess

        return assess(self)

    def _linearised(self, at: dict[str, float]) -> tuple[Matrix, Matrix, Matrix, Vector]:
        """Return A, B and C in the model's units, and the size of each signal's model unit in the user's units."""
        found, problem = self.identified, self.problem
        names = [*problem.inputs, *problem.disturbances, *problem.outputs]
        for name, value in at.items():
            if name not in names:
                remedy = suggestion(str(name), names, "signals")
                raise InputError(f"at: there is no signal {quoted(str(name))}. {remedy}")
            if not isfinite(value):
                raise InputError(f"at: {quoted(name)} is {value}. Give a finite number.")
        scales = np.r_[found.drives.std, found.outputs.std]
        if (model := found.nonlinear) is None:
            return found.model.A, found.model.B, found.model.C, scales
        middle = len(model.knots) // 2
        at = at or designed_setpoints(problem) or {names[model.schedule]: model.points[middle, model.schedule]}
        given, values = [names.index(name) for name in at], list(at.values())
        schedule = np.linspace(model.knots[1], model.knots[-2], _STEADY_STATES)
        points = interpolate(model.knots, model.points, schedule)
        nearest = np.argmin(np.linalg.norm((points[:, given] - values) / scales[given], axis=1))
        A = interpolate(model.knots, model.transitions, schedule[nearest])
        B = interpolate(model.knots, np.array([local.model.B for local in model.local]), schedule[nearest])
        points[nearest, given] = values  # a curve on a signal that does not schedule is read at that signal's value
        return A, B, model.C, 1 / model.secants(points[nearest])


def design(problem: "ProblemLike", log: Any = None, *, model: Any = None) -> Design:
    """Design a controller from a logged experiment, or from a model of the plant.

    This is ``msmpc design``. It identifies the plant, checks the predictions on held-out rows, tightens the limits,
    tunes the loop and checks it. Read the result's ``findings`` before you rely on it.

    Args:
        problem: The path of a problem file, its tables as nested dicts, or what ``load_problem`` gives. With no
            log and no ``model``, its ``[[model.known]]`` tables must give the whole plant.
        log: The experiment, in place of the problem's ``data.file``. It is a path, a DataFrame, a mapping of names
            to vectors, or an array of the shape (samples, inputs + disturbances + outputs). In a list of those, each
            is an experiment of its own. Row k holds the readings at step k and the inputs written after them, in
            your units. A log without times needs the problem's ``data.period``, in seconds.
        model: A SciPy or python-control system, continuous or discrete, in place of a log. Its inputs are the
            problem's inputs and then its disturbances, and its outputs are the problem's, all in the problem's order.
            They count from the operating point, which is each signal's ``at``. Each input needs ``min`` and ``max``,
            and the problem's ``tolerance`` says how uncertain the model is.

    Returns:
        The design.

    Raises:
        InputError: If the problem, the log or the model cannot be used. The message gives the cause and the remedy.

    Example:
        >>> problem = {
        ...     "data": {"period": 2.0},
        ...     "inputs": {"heater": {"min": 0, "max": 100}},
        ...     "outputs": {"T": {"setpoint": 50, "max": 55}},
        ... }
        >>> design = msmpc.design(problem, pandas.read_csv("log.csv"))
        >>> design = msmpc.design(problem, model=scipy.signal.TransferFunction([0.8], [90, 1]))
    """
    if model is not None:
        if log is not None:
            raise InputError("design got both a log and a model. Give only one of them.")
        from msmpc.modelling import design_from_system

        return public_design(design_from_system(problem, model))

    from controller.assess.assessment import assess
    from controller.data.load import advised
    from controller.synthesis.design import build_design
    from msmpc.designing import as_problem, describes_plant, with_log
    from msmpc.formats.problemfile import read_problem
    from plant_sim.systems import is_system

    if is_system(log):
        raise InputError("design got a linear system as its log. Give it as model=system.")
    problem, guesses = read_problem(os.fspath(problem)) if isinstance(problem, str | os.PathLike) else (problem, [])
    checked = as_problem(problem)
    if log is None and describes_plant(checked):
        from msmpc.modelling import design_from_known

        assessment = design_from_known(checked)
        return public_design(assessment.design, None, assessment)
    checked, samples = with_log(checked, log)
    assessment = assess(build_design(checked, advised(checked, samples, guesses)), checked)
    return public_design(assessment.design, samples, assessment)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design file of this release or of any earlier one.

    Args:
        path: The ``.npz`` file that ``save_design`` or ``msmpc design`` wrote. Nothing in it is executed.

    Returns:
        The design.

    Raises:
        InputError: If the file cannot be read, is damaged or oversized, or is no design.

    Example:
        >>> controller = msmpc.Controller(msmpc.load_design("design.npz"))
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_design: {type(path).__name__} is not a path. Give that of a design's .npz file.")
    return public_design(designfile.load_design(os.fspath(path)))


def public_design(design: BareDesign, log: Log | None = None, assessment: "Assessment | None" = None) -> Design:
    """Return a design with the public methods. Its plots use the log and the assessment, if these are at hand."""
    public = Design(**_stored_fields(design))
    vars(public).update({"_log": log} | ({"_assessment": assessment} if assessment else {}))
    return public


def _stored_fields(design: BareDesign) -> dict[str, Any]:
    return {field.name: getattr(design, field.name) for field in fields(design)}
