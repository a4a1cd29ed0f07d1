"""Where a design's safe input takes the outputs by its model, and whether that is above a ceiling."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.assess.draws import resting_state
from controller.identify.model import Identified
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.problem.findings import Finding
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem
from controller.synthesis.design import Design
from controller.synthesis.laws.steady import drifting_modes
from controller.synthesis.limits import coefficient_vector
from controller.wording import listed, quoted, toml_key
from protocol.errors import InputError

TIME_CONSTANTS, MOST_STEPS = 20, 5000  # for which the model is run; an integrator takes the second
# A plant that integrates or is unstable runs away from any input but the one that balances it, and no log gives that
# one exactly. So an outcome counts only if it also holds for inputs that differ by this much.
INPUT_DOUBT = 0.1  # standard deviations of the log
_SETTLED = 0.01  # of the distance travelled, or of the output's standard deviation if that is more
_POINTS = 64  # at which a linear model's run is looked at; the outcome is judged by the second half of a run
_MOST_NONLINEAR_STEPS = 2000  # these are taken one by one, and `run` waits for them

Course = Literal["settles", "rises", "falls", "wanders"]


@dataclass(frozen=True)
class SafeOutcome:
    """What follows if the safe input is applied for good, from the log's mean and with the disturbances at theirs."""

    inputs: dict[str, float]
    guessed: list[str]  # inputs for which the problem gave no `safe`
    courses: dict[str, Course]  # by output
    ends: dict[str, float]  # of the outputs that settle
    exceeded: list[str]  # the ceilings that it ends above, such as "T <= 85"

    @property
    def values(self) -> str:
        """The safe input as a phrase, such as ``"heat" = 0 (guessed)``."""
        return listed(
            f"{quoted(u)} = {value:.6g}" + " (guessed)" * (u in self.guessed) for u, value in self.inputs.items()
        )

    @property
    def consequence(self) -> str:
        """Where it leads as a clause, such as ``"T" settles at 20``."""
        verbs = {"rises": "keeps rising", "falls": "keeps falling", "wanders": "does not settle"}
        return listed(
            f"{quoted(name)} {verbs.get(course) or f'settles at {self.ends[name]:.4g}'}"
            for name, course in self.courses.items()
        )

    @property
    def complaint(self) -> str:
        """A sentence for a safe input that exceeds a ceiling."""
        broken = listed(self.exceeded)
        return f"With the safe input {self.values}, the model says that {self.consequence}. That breaks {broken}."


def safe_outcome(design: Design, asked: Problem | None = None) -> SafeOutcome:
    """Run the model under the safe input. ``asked`` is the problem before its defaults were filled in, if known."""
    problem, logged = design.problem, design.identified.outputs
    inputs = {name: signal.safe or 0.0 for name, signal in problem.inputs.items()}
    with np.errstate(all="ignore"):
        late, doubt = _late_outputs(design.identified, np.array(list(inputs.values())))
        courses = {
            name: _course(late[:, i] - logged.centre[i], np.abs(doubt[:, i]).sum(axis=1), logged.std[i])
            for i, name in enumerate(problem.outputs)
        }
        exceeded = [
            name
            for name, normal, ceiling in _ceilings(problem)
            if np.all(late @ normal - np.abs(normal @ doubt).sum(axis=1) > ceiling)
        ]
    ends = {name: float(late[-1, i]) for i, name in enumerate(problem.outputs) if courses[name] == "settles"}
    guessed = [] if asked is None else [name for name, signal in asked.inputs.items() if signal.safe is None]
    return SafeOutcome(inputs, guessed, courses, ends, exceeded)


def safe_findings(outcome: SafeOutcome) -> list[Finding]:
    """Return a note on a given safe input that exceeds a ceiling. A guessed one that does raises InputError."""
    if not outcome.exceeded:
        return []
    if outcome.guessed:
        keys = listed(toml_key("inputs", name, "safe") for name in outcome.guessed)
        raise InputError(
            f"{keys}: this is missing, and the allowed value nearest 0 will not do. {outcome.complaint} "
            "Give `safe`: the value that the input should take when control fails."
        )
    return [Finding("safe_above_limit", "note", outcome.complaint, "Check that `safe` is what the plant needs.")]


def _ceilings(problem: Problem) -> Iterator[tuple[str, Vector, float]]:
    """Yield each `max` and each upper `shutdown` as its name, its coefficients over the outputs and its bound."""
    for limit in chance_limits(problem):
        yield limit.name, coefficient_vector(limit.coefficients, problem), limit.high
    for normal, (name, output) in zip(np.eye(len(problem.outputs)), problem.outputs.items(), strict=True):
        if output.shutdown is not None:
            ceiling = float(np.max(output.shutdown))
            yield f"the shutdown of {quoted(name)} at {ceiling:.10g}", normal, ceiling


def _late_outputs(identified: Identified, inputs: Vector) -> tuple[Matrix, Matrix]:
    """Return the outputs late in the run (points, outputs), and their change with each input's doubt (..., inputs)."""
    count, logged = len(inputs), identified.drives
    drives = np.r_[inputs, logged.centre[count:]]
    tried = drives + np.vstack([np.zeros(len(drives)), np.diag(INPUT_DOUBT * logged.std)[:count]])
    runs = _linear_runs(identified, tried) if identified.nonlinear is None else _nonlinear_runs(identified, tried)
    late = runs[len(runs) // 2 :]
    return late[..., 0], late[..., 1:] - late[..., :1]


def _steps(transition: Matrix) -> int:
    """Return for how long a model is run. Its dead time is in its order, and not in its poles."""
    return len(transition) + int(min(TIME_CONSTANTS / abs(np.log(spectral_radius(transition))), MOST_STEPS))


def _linear_runs(identified: Identified, tried: Matrix) -> Matrix:
    """Return the outputs (points, outputs, runs) at evenly spaced steps, with each row of ``tried`` as the drives."""
    model, order = identified.model, len(identified.model.A)
    step = np.eye(order + tried.shape[1] + 1)
    # A drift that no input moves is none of the safe input's doing, so it stays where it is, as in the loop's target.
    drifting = drifting_modes(model, model.B.shape[1])
    step[:order] = (np.eye(order) - drifting) @ np.column_stack([model.A, model.B, model.drift])
    step[:order, :order] += drifting
    stride = np.linalg.matrix_power(step, 1 + _steps(model.A) // _POINTS)
    states, outputs = np.array([[*resting_state(model), *row, 1.0] for row in identified.drives.scaled(tried)]), []
    for _ in range(_POINTS):
        states = states @ stride.T
        outputs.append(identified.outputs.physical(states[:, :order] @ model.C.T).T)
    return np.array(outputs)


def _nonlinear_runs(identified: Identified, tried: Matrix) -> Matrix:
    """Return the same for a nonlinear model, at every step until the outputs have run away."""
    model, logged = identified.nonlinear, identified.outputs
    assert model is not None
    motions, calm, outputs = [NonlinearMotion(model) for _ in tried], np.zeros(len(logged.centre)), []
    for _ in range(min(max(map(_steps, model.transitions)), _MOST_NONLINEAR_STEPS)):
        outputs.append(np.array([motion.read(calm) for motion in motions]))
        if not np.abs(logged.scaled(outputs[-1])).max() < np.exp(TIME_CONSTANTS):
            break
        for motion, drives in zip(motions, tried, strict=True):
            motion.advance(drives)
    return np.array(outputs).transpose(0, 2, 1)


def _course(distances: Vector, doubts: Vector, deviation: float) -> Course:
    """Classify one output by its distances from the log's mean, late in the run."""
    if np.ptp(distances) + np.ptp(doubts) <= _SETTLED * max(abs(distances[-1]), deviation):
        return "settles"
    if np.all(distances > doubts):
        return "rises"
    return "falls" if np.all(distances < -doubts) else "wanders"
