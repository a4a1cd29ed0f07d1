"""Compare ``verify --sweep`` with runs of ``msmpc run`` and ``msmpc plant`` as two processes.

Each plant's file gets the fault at the amount that the sweep says holds, and at the next that it says fails. The runs
have other noise than the sweep, and are judged by the plant's own log alone: the loop holds if the plant followed the
controller on nine steps in ten, and its output settled after each step of the set-point.
"""

import re
import tempfile
import time
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import StateSpace

import msmpc
from msmpc.verification.sweep.faults import SWEEP_KINDS, SweepKind, spelled
from scripts.studies.lab.processes import Process, private_wire, read_csv
from scripts.studies.lab.processes import msmpc as command

_STRETCH = 300  # steps for which a set-point stays
_SETTLED = 0.05  # of the set-point's step: the largest RMS error in the second half of a stretch
_FAULTS = {"delay": "seconds", "gain": "factor", "loss": "rate"}  # the key for the amount


@dataclass(frozen=True)
class Case:
    """A continuous plant with one input and one output, its design's model, and its end of the link."""

    period: float
    A: list[list[float]]
    B: list[list[float]]
    bound: float  # of the input
    step: float  # of the set-point
    noise: float  # of the sensor
    gain: float = 1.0  # of the plant over that of the model
    dead_steps: int = 0  # that the model lacks
    plan_steps: int = 3
    true_arrival: bool = True

    def design(self) -> msmpc.Design:
        problem = {
            "data": {"period": self.period},
            "inputs": {"u": {"min": -self.bound, "max": self.bound, "safe": 0.0}},
            "outputs": {"y": {"setpoint": 0.0, "max": 3 * self.step, "noise": self.noise}},
            "control": {"horizon": 40, "budget": 1.0},
        }
        return msmpc.design(problem, model=StateSpace(self.A, self.B, np.eye(1, len(self.A)), [[0.0]]))

    def plant_file(self, fault: str = "") -> str:
        aims = [[part * _STRETCH * self.period, aim] for part, aim in enumerate((0.0, self.step, 0.0, self.step))]
        return f"""period = {self.period}
            [model]
            continuous = true
            A = {self.A}
            B = {(self.gain * np.array(self.B)).tolist()}
            C = {np.eye(1, len(self.A)).tolist()}
            sensor_noise = {self.noise**2}
            [inputs.u]
            min = {-self.bound}
            max = {self.bound}
            dead_time = {self.dead_steps * self.period}
            [outputs.y]
            setpoint = {aims}
            [link]
            plan_steps = {self.plan_steps}
            true_arrival = {str(self.true_arrival).lower()}
            {fault}"""


_SERVO = 0.001, [[0.0, 1.0], [0.0, -20.0]], [[0.0], [400.0]], 12.0, 0.5, 1e-4
CASES = {
    "servo at 1 kHz": Case(*_SERVO),
    "stronger servo, long plans": Case(*_SERVO, gain=1.4, plan_steps=30),
    "servo with hidden dead time": Case(*_SERVO, gain=1.3, dead_steps=1),
    "pendulum, long plans": Case(0.01, [[0.0, 1.0], [30.0, 0.0]], [[0.0], [10.0]], 5.0, 0.2, 1e-3, 1.2, 0, 30),
    "oven": Case(5.0, [[-0.02, 0.02], [0.0, -0.05]], [[0.0], [0.05]], 50.0, 10.0, 0.02, true_arrival=False),
}


def holds_between_processes(case: Case, folder: Path, kind: SweepKind, amount: float, pace: tuple[object, ...]) -> bool:
    """Run the design in ``folder`` against the plant with so much of a fault, and judge the plant's log."""
    with private_wire() as wire:
        plant, log = wire.folder / "plant.toml", wire.folder / "log.csv"
        plant.write_text(case.plant_file(f'[[faults]]\nkind = "{kind}"\n{_FAULTS[kind]} = {amount}'))
        with Process("run", folder / "design.npz", *wire.flags, quiet=True) as controller:
            controller.ready()
            done = command("plant", plant, "--steps", 4 * _STRETCH, "--seed", 7, "--log", log, *pace, *wire.flags)
        if "state has grown" in done.stderr:
            return False
        assert done.returncode == 0, done.stderr
        outputs = np.reshape([row["y"] for row in read_csv(log)], (4, _STRETCH))
    errors = outputs[:, _STRETCH // 2 :] - np.array([[0.0], [case.step]] * 2)
    safe_steps = int(re.findall(r"(\d+) on the safe input", done.stdout)[0])
    return bool(safe_steps < 0.1 * outputs.size and np.sqrt(np.mean(errors**2)) < _SETTLED * case.step)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("kinds", nargs="*", default=["delay"], metavar="KIND", help="delay, gain or loss")
    parser.add_argument("--plant", default="", help="only the plants whose name has this in it")
    parser.add_argument("--real-time", type=float, metavar="SECONDS", help="not in lockstep, but at this period")
    options, missed = parser.parse_args(), False
    if not set(options.kinds) <= set(SWEEP_KINDS):
        parser.error(f"choose the kinds from {', '.join(SWEEP_KINDS)}")
    print(f"{'plant':30}{'fault':7}{'sweep holds':>13}{'CPU s':>7}{'run holds':>13}{'run fails':>13}")
    for name, case in ((name, case) for name, case in CASES.items() if options.plant in name):
        pace = ("--speed", case.period / options.real_time) if options.real_time else ("--lockstep",)
        with tempfile.TemporaryDirectory() as temporary:
            folder, design = Path(temporary), case.design()
            msmpc.save_design(design, folder / "design.npz")
            (folder / "plant.toml").write_text(case.plant_file())
            for kind in options.kinds:
                began = time.process_time()
                sweep = msmpc.verify(design, folder / "plant.toml", sweep=kind, steps=4 * _STRETCH).sweep
                seconds = time.process_time() - began
                assert sweep is not None and sweep.holds_up_to is not None, f"{name} fails with no fault"
                most = sweep.holds_up_to
                # The run must hold this far below the sweep's amount, and fail this far above it.
                near = {"delay": 0.5 * case.period, "gain": 0.1 * most, "loss": 0.1}[kind]
                low, high = max(most - near, 0.0), min(most + near, 1.0 if kind == "loss" else np.inf)
                holds, fails = (
                    holds_between_processes(case, folder, kind, amount, pace) == wanted
                    for amount, wanted in ((low, True), (high, False))
                )
                cells = [spelled(kind, at) if right else "NO" for at, right in ((low, holds), (high, fails))]
                print(
                    f"{name:30}{kind:7}{spelled(kind, most):>13}{seconds:7.1f}{cells[0]:>13}{cells[1]:>13}", flush=True
                )
                missed |= not (holds and fails)
    return missed
