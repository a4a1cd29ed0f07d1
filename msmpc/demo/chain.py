"""The demo's plant and problem, and the experiment on it."""

from pathlib import Path

from controller.problem.tables import Problem
from controller.wording import listed, quoted
from msmpc.demo.folder import DESIGN, LOG, PROBLEM
from msmpc.experiment.excitation import Excitation
from msmpc.formats.plantfile import load_plant
from plant_sim.simulator import Simulator
from plant_sim.spec import CHAIN_PERIOD, PlantSpec
from protocol.errors import InputError

ROWS = 1000
EXPERIMENT_SEED, RUN_SEED = 0, 1  # so the loop meets other noise than the design saw
SETPOINTS = (-0.3, 0.3, -0.15)

_PROBLEM = """\
# Three masses in a row, tied to a wall and to each other by springs and dampers. The force pushes the last one.
# Change anything here, then: msmpc design {problem} -o {design}

[data]
file = "{log}"
time = "time"

[inputs.force]
min = -2.5
max = 2.5

[outputs.x1]
max = 0.05

[outputs.x2]
max = 0.05

[outputs.x3]
max = 0.05
{x3}

[control]
horizon = 20
probability = 0.9  # each limit holds on at least this share of the steps
tightening = "{rule}"  # {remark}
"""

_PLANT = """\
# The three-mass chain, with set-points for x3 as [time, value]. The second lies beyond the limit of 0.05.

[outputs.x3]
setpoint = {schedule}

# Take the # from these lines to double the noise, and see the margin and the health signal answer.
# [[faults]]
# kind = "noise"
# factor = 2.0
"""


def chain_problem_text(solver: str, live: bool = False) -> str:
    """Return the problem file. The ``live`` demo's starts well inside its limits, and can shut down."""
    x3 = "setpoint = -0.3\nshutdown = 1.0" if live else "setpoint = 0.0  # unless the plant sends one"
    rule, remark = "halfspace", 'or "predictive", "ellipsoid", "nominal"'
    if solver == "osqp":
        rule, remark = "nominal", "osqp takes no cones, so the model's uncertainty is ignored"
    return _PROBLEM.format(problem=PROBLEM, design=DESIGN, log=LOG, rule=rule, remark=remark, x3=x3)


def plant_text(steps: int) -> str:
    """Return the plant file, in which each set-point lasts for an equal part of the run."""
    length = max(steps // len(SETPOINTS), 1) * CHAIN_PERIOD
    return _PLANT.format(schedule=[[place * length, value] for place, value in enumerate(SETPOINTS)])


def experiment_log(problem: Problem) -> str:
    """Return the CSV text that ``msmpc excite`` would log on the chain without faults."""
    plant, excitation = Simulator(PlantSpec(), EXPERIMENT_SEED), Excitation(problem, {}, {}, {}, EXPERIMENT_SEED)
    rows = [["time", *plant.applied, *plant.measured]]
    for k in range(ROWS):
        measured = list(plant.measured.values())
        plant.advance(excitation.next_inputs(plant.applied))
        rows.append([str(k * CHAIN_PERIOD), *(f"{value:.6f}" for value in (*plant.applied.values(), *measured))])
    return "".join(",".join(row) + "\n" for row in rows)


def load_scenario(path: Path) -> PlantSpec:
    """Load a plant file, and refuse it unless it has the chain's signals and period."""
    spec, chain = load_plant(path), PlantSpec()
    remedy = "For another plant, use `msmpc excite`, `design` and `run`."
    if spec.all_inputs.keys() != chain.all_inputs.keys() or not spec.all_outputs.keys() >= chain.all_outputs.keys():
        names = listed(map(quoted, [*spec.all_inputs, *spec.all_outputs]))
        raise InputError(f"{path}: the demo controls force, x1, x2 and x3, but this plant has {names}. {remedy}")
    if spec.period != chain.period:
        raise InputError(f"{path}: period: the demo is designed for {chain.period:g} s, not {spec.period:g}. {remedy}")
    return spec


def steps_to_cover(spec: PlantSpec) -> int:
    """Return the steps until a little after the last thing that a scenario schedules."""
    times = [fault.end or fault.start + (fault.duration or 0.0) for fault in spec.faults]
    times += [y.setpoint[-1][0] for y in spec.all_outputs.values() if isinstance(y.setpoint, list) and y.setpoint]
    return round(1.2 * min(max(times, default=0.0), 1e9) / spec.period)
