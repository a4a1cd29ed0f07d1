"""A DC motor with friction and an encoder follows a known trajectory at 1 kHz, beside a PID with exact feed-forward.

python examples/servo/servo.py [PICTURE.png]
"""

import sys
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import msmpc

PERIOD, VOLTS, COUNT = 1e-3, 12.0, 2 * np.pi / 16384
DAMPING, GAIN, FRICTION = 20.0, 400.0, 40.0  # 1/s, rad/s² for each volt, rad/s²
STEPS, SETTLED = 3000, 1200


class Motor:
    """A plant for ``msmpc.simulate``. It keeps its true angle and its voltage at each step."""

    def __init__(self) -> None:
        self._angle, self._speed = 0.0, 0.0
        self.angles: list[float] = []
        self.voltages: list[float] = []

    def read(self) -> dict[str, float]:
        return {"angle": round(self._angle / COUNT) * COUNT}

    def write(self, inputs: dict[str, float]) -> None:
        self.angles.append(self._angle)
        self.voltages.append(volts := inputs["volts"])
        for _ in range(5):
            self._speed += PERIOD / 5 * (GAIN * volts - DAMPING * self._speed - FRICTION * np.tanh(self._speed / 0.05))
            self._angle += PERIOD / 5 * self._speed


Control = Callable[[Motor], object]  # drives a motor for STEPS periods


def designed() -> msmpc.Design:
    """Design with default weights, from three seconds of random voltages."""
    motor, voltages, readings = Motor(), np.random.default_rng(0).uniform(-4, 4, 300).repeat(10), []
    for volts in voltages:
        readings.append(motor.read()["angle"])
        motor.write({"volts": volts})
    problem = {
        "data": {"period": PERIOD},
        "inputs": {"volts": {"min": -VOLTS, "max": VOLTS}},
        "outputs": {"angle": {"setpoint": 0.0}},
    }
    return msmpc.design(problem, {"volts": voltages, "angle": readings})


def predictive(design: msmpc.Design, path: np.ndarray, preview: bool = True) -> Control:
    """Follow the path with msmpc, which foresees a list in ``parameters``, but not one in ``setpoints``."""
    if preview:
        return lambda motor: msmpc.simulate(design, motor, steps=STEPS, parameters={"angle.setpoint": path})
    return lambda motor: msmpc.simulate(design, motor, steps=STEPS, setpoints={"angle": path})


def pid(path: np.ndarray, bandwidth: float) -> Control:
    """Follow the path with a PID whose three poles are at this many rad/s.

    Its feed-forward is exact for the motor's linear part.
    """
    speed = np.gradient(path, PERIOD)
    needed = np.gradient(speed, PERIOD) + DAMPING * speed

    def control(motor: Motor) -> None:
        integral, last = 0.0, 0.0
        for k in range(STEPS):
            error = path[k] - motor.read()["angle"]
            integral, rate, last = integral + PERIOD * error, (error - last) / PERIOD, error
            feedback = 3 * bandwidth**2 * error + bandwidth**3 * integral + (3 * bandwidth - DAMPING) * rate
            motor.write({"volts": float(np.clip((feedback + needed[k : k + 2].mean()) / GAIN, -VOLTS, VOLTS))})

    return control


def trajectory(hertz: float) -> np.ndarray:
    """Return a sine that grows to 0.5 rad within the first second."""
    time = PERIOD * np.arange(STEPS + 100)
    return 0.5 * np.sin(2 * np.pi * hertz * time) * np.minimum(time, 1.0)


def errors(control: Control, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drive a new motor, and return its error in mrad and its voltage, once the sine has its full size."""
    control(motor := Motor())
    return 1e3 * (motor.angles - path[:STEPS])[SETTLED:], np.array(motor.voltages[SETTLED:])


def main() -> None:
    design, figure = designed(), Figure(figsize=(8, 4.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    print("rms error in mrad (mean move in V)")
    for hertz in (1, 2, 5):
        path = trajectory(hertz)
        controls = {f"PID at {bandwidth} rad/s": pid(path, bandwidth) for bandwidth in (200, 100, 60)}
        controls |= {"msmpc": predictive(design, path), "without a preview": predictive(design, path, preview=False)}
        cells = []
        for name, control in controls.items():
            error, volts = errors(control, path)
            cells.append(f"{name} {np.sqrt(np.mean(error**2)):.2f} ({np.abs(np.diff(volts)).mean():.2f})")
            if hertz == 2 and name in ("msmpc", "PID at 100 rad/s"):
                above.plot(error[:1000], label=name, linewidth=1)
                below.plot(volts[:1000], linewidth=1)
        print(f"{hertz} Hz: " + ", ".join(cells))
    above.set(title="Following a sine of 0.5 rad at 2 Hz", ylabel="error, mrad")
    below.set(xlabel="ms", ylabel="volts")
    above.legend(loc="upper right", ncols=2)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "servo.png", dpi=90)


if __name__ == "__main__":
    main()
