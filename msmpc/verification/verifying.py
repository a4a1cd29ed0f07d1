"""Verifying a design from Python. ``msmpc verify`` prints this function's result."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from controller.parameters.names import check_setpoints
from controller.schedule.schedule import read_schedule
from controller.storage.designfile import as_design
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from msmpc.verification.campaign import Campaign, plan_campaign
from msmpc.verification.plants import is_local, whole_number
from msmpc.verification.sweep.faults import SWEEP_KINDS
from msmpc.verification.sweep.scenario import plan_scenario
from msmpc.verification.sweep.search import SweepFigures, run_sweep
from msmpc.verification.sweep.text import sweep_text
from msmpc.verification.text import result_text
from msmpc.verification.verdict import VerificationFigures, judge
from msmpc.verification.workers import run_trials
from plant_sim.systems import is_system
from protocol.errors import InputError
from protocol.wire.values import as_float, as_floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verification(VerificationFigures, kw_only=True):
    """The result of ``verify``. It shows itself as the command's text, and has an attribute for each key of ``--json``.

    Attributes:
        verdict: "pass", "fail" or "undecided".
        limits: For each limit, its ``name``, the ``allowed`` share of violations, the ``rate`` that was found with
            its interval from ``low`` to ``high``, the ``worst_excursion`` and a ``verdict``.
        setpoints: For each tracked output, its ``settled_error``, the ``cause`` of a miss and a ``verdict``.
        rms_errors: The root mean square distance from the set-point, by output.
        stress: The stress ``trials`` with their ``verdict``, or None if they were left out.
        sweep: With ``sweep=``, its ``holds_up_to`` and its ``points``. The other figures are then empty.
    """

    sweep: SweepFigures | None = None

    def __repr__(self) -> str:
        return result_text(self) if self.sweep is None else sweep_text(self.sweep, self.plant, self.steps, self.seed)

    def plot(self) -> "Figure":
        """Plot a sweep: what the loop did against the amount of the fault, and the range that it holds.

        Returns:
            A matplotlib figure. A notebook shows it; a script calls its ``savefig``.

        Raises:
            InputError: If nothing was swept.

        Example:
            >>> msmpc.verify(design, sweep="delay").plot().savefig("delay.png")
        """
        from msmpc.reports.user_figure import user_figure
        from msmpc.verification.sweep.chart import sweep_chart

        if self.sweep is None:
            raise InputError('plot: only a sweep has a plot. Call verify with sweep="delay", "gain" or "loss".')
        return user_figure([sweep_chart(self.sweep)])

    def to_dict(self) -> dict[str, Any]:
        """Return what ``verify --json`` prints, as dicts and lists."""
        return dict(msgspec.json.decode(msgspec.json.encode(self)))


def verify(
    design: Design | str | os.PathLike[str],
    plant: Any = None,
    *,
    trials: int = 32,
    steps: int | None = None,
    seed: int = 0,
    setpoints: Mapping[str, float] | None = None,
    schedule: str | os.PathLike[str] | None = None,
    repeat: float | None = None,
    stress: bool = True,
    sweep: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Verification:
    """Try a design in simulated closed loops, and judge whether it keeps its promise, as ``msmpc verify`` does.

    Nothing is printed. Warnings, such as that a trial ends before a scheduled change, go to the logger "msmpc".

    Args:
        design: A design, or the path of its file.
        plant: By default, each trial draws a plant from the design's uncertainty, with the noise of its log. Or one of:

            - the path of a plant file, a design, MODEL.py or MODEL.fmu, whose code is run;
            - a SciPy or python-control system from the inputs and then the disturbances to the outputs, in the
              problem's order and the user's units. It acts about the design's operating point, and has no noise;
            - a function from a seed to an object with ``read()`` and ``write(inputs)``, which each trial calls;
            - one such object, on which the trials run one after another.
        trials: The number of independent closed loops.
        steps: The length of each. By default 1,000, or as a plant file or schedule needs.
        seed: The same seed gives the same result, with any number of processes.
        setpoints: Set-points to try in place of the design's, by output.
        schedule: The path of a table of parameters over time, as ``msmpc run`` takes it.
        repeat: The seconds after which the schedule starts again.
        stress: Also try set-point steps, loads and overloads, on the model and the corners of its tolerance.
        sweep: "delay", "gain" or "loss". In place of the other trials, find how much of that fault the loop takes, on
            ``plant`` or else on the design's own model. The verdict is "pass" if it holds without the fault.
        jobs: The number of processes; by default, one a core. A function or an object as the plant stays in this one.
        scheduler: The address of a Dask scheduler, to run the trials on its cluster.
        progress: Called after each loop with a line of text and the share that is done.

    Returns:
        The verdict and its figures. A design that fails raises no error.

    Raises:
        InputError: An argument or a file is wrong, or the plant does not fit the design.
        MsmpcError: A simulator, a worker or the cluster has failed.

    Example:
        >>> result = msmpc.verify(design, trials=16, setpoints={"T": 55})
        >>> result.verdict, result.limits[0].rate < result.limits[0].allowed
        ('pass', True)
    """
    trials, seed = whole_number("trials", trials, 1, 10**6), whole_number("seed", seed, 0)
    steps = None if steps is None else whole_number("steps", steps, 1, 10**7)
    jobs = None if jobs is None else whole_number("jobs", jobs, 1, 1024)
    if jobs is not None and scheduler is not None:
        raise InputError("--jobs: a cluster has its own workers. Give either --jobs or --scheduler.")
    if repeat is not None and schedule is None:
        raise InputError("--repeat: there is no schedule to repeat. Give one with --schedule FILE.csv.")
    if not isinstance(schedule, str | os.PathLike | None):
        raise InputError(f"schedule: {type(schedule).__name__} is not a path. Give that of a CSV file.")
    if sweep is not None and sweep not in SWEEP_KINDS:
        raise InputError(f"--sweep: {quoted(str(sweep))} cannot be swept. Choose {listed(SWEEP_KINDS, 'or')}.")
    if sweep is not None and scheduler is not None:
        raise InputError("--scheduler: a sweep runs its few trials in turn, and needs no cluster. Leave it out.")
    design = as_design(design, "verify")
    chosen = {} if setpoints is None else as_floats(setpoints, "setpoints")
    check_setpoints(design.problem, chosen)
    repeat = None if repeat is None else as_float(repeat, "repeat")
    table = None if schedule is None else read_schedule(Path(schedule), design.problem, repeat)

    campaign = plan_campaign(design, plant, chosen, steps, seed, table, bool(stress) and sweep is None)
    if sweep is not None:
        scenario = plan_scenario(campaign, steps)
        return _swept(scenario.campaign, run_sweep(scenario, sweep, trials, progress), _name_of(plant))
    if is_local(campaign.plants):
        if scheduler is not None:
            raise InputError("scheduler: a function or an object cannot go to a cluster. Give the plant as MODEL.py.")
        jobs = 1
    finished = run_trials(campaign, trials, jobs, scheduler if scheduler is None else str(scheduler), progress)
    return Verification(**msgspec.structs.asdict(judge(campaign, finished, _name_of(plant))))


def _swept(campaign: Campaign, sweep: SweepFigures, plant_name: str | None) -> Verification:
    return Verification(
        verdict="fail" if sweep.holds_up_to is None else "pass",
        plant=plant_name,
        has_log=campaign.design.has_log,
        trials=sweep.trials,
        steps=campaign.steps,
        seed=campaign.seed,
        sweep=sweep,
    )


def _name_of(plant: Any) -> str | None:
    if isinstance(plant, str | os.PathLike):
        return str(plant).encode(errors="replace").decode()
    kind = "system, without noise" if is_system(plant) else getattr(plant, "__name__", type(plant).__name__)
    return None if plant is None else f"the given {kind}"
