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
Law = Callable[[int, float], float]  # the voltage for step k, from the encoder's reading


def run(law: Law, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true angle, its reading and the voltage."""
    angle, speed, rows = 0.0, 0.0, []
    for k in range(steps):
        reading = round(angle / COUNT) * COUNT
        rows.append((angle, reading, volts := law(k, reading)))
        for _ in range(5):
            speed += PERIOD / 5 * (GAIN * volts - DAMPING * speed - FRICTION * np.tanh(speed / 0.05))
            angle += PERIOD / 5 * speed
    angles, readings, voltages = np.array(rows).T
    return angles, readings, voltages


def designed() -> msmpc.Design:
    """From three seconds of random voltages, with default weights."""
    levels = np.random.default_rng(0).uniform(-4, 4, 300)
    _, readings, voltages = run(lambda k, _: levels[k // 10], 3000)
    problem = {
        "data": {"period": PERIOD},
        "inputs": {"volts": {"min": -VOLTS, "max": VOLTS}},
        "outputs": {"angle": {"setpoint": 0.0}},
    }
    return msmpc.design(problem, {"volts": voltages, "angle": readings})


def predictive(design: msmpc.Design, path: np.ndarray, preview: bool = True) -> Law:
    controller = msmpc.Controller(design)

    def law(k: int, reading: float) -> float:
        ahead = path[k : k + design.lookahead + 1].tolist() if preview else path[k]
        return controller.step({"angle": reading}, parameters={"angle.setpoint": ahead}).inputs["volts"]

    return law


def pid(path: np.ndarray, bandwidth: float) -> Law:
    """Its three poles are at this many rad/s. The feed-forward is exact for the motor's linear part."""
    speed = np.gradient(path, PERIOD)
    needed = np.gradient(speed, PERIOD) + DAMPING * speed
    integral, last = 0.0, 0.0

    def law(k: int, reading: float) -> float:
        nonlocal integral, last
        error = path[k] - reading
        integral, rate, last = integral + PERIOD * error, (error - last) / PERIOD, error
        feedback = 3 * bandwidth**2 * error + bandwidth**3 * integral + (3 * bandwidth - DAMPING) * rate
        return float(np.clip((feedback + needed[k : k + 2].mean()) / GAIN, -VOLTS, VOLTS))

    return law


def trajectory(hertz: float) -> np.ndarray:
    time = PERIOD * np.arange(STEPS + 100)
    return 0.5 * np.sin(2 * np.pi * hertz * time) * np.minimum(time, 1.0)


def errors(law: Law, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In mrad, and the voltage, once the sine has its full size."""
    angles, _, voltages = run(law, STEPS)
    return 1e3 * (angles - path[:STEPS])[SETTLED:], voltages[SETTLED:]


def main() -> None:
    design, figure = designed(), Figure(figsize=(8, 4.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    print("rms error in mrad (mean move in V)")
    for hertz in (1, 2, 5):
        path = trajectory(hertz)
        laws = {f"PID at {bandwidth} rad/s": pid(path, bandwidth) for bandwidth in (200, 100, 60)}
        laws |= {"msmpc": predictive(design, path), "without a preview": predictive(design, path, preview=False)}
        cells = []
        for name, law in laws.items():
            error, volts = errors(law, path)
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
