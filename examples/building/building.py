"""A room with a comfort schedule, a weather forecast and two price peaks a day, beside the best that could be done.

python examples/building/building.py [PICTURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, optimize, signal, sparse

import msmpc

DAY, POWER, HORIZON = 96, 8.0, 48  # steps of 15 minutes; kW
START = np.array([22.0, 20.1])
# The air and the walls, driven by the heater and by the outdoor temperature. Rates are per hour.
RATES = np.array([[-0.9, 0.8, 1.0, 0.1], [0.8, -0.9, 0.0, 0.1]]) / [[0.8], [8.0]]
A, B = np.hsplit(linalg.expm(0.25 * np.vstack([RATES, np.zeros((2, 4))]))[:2], 2)


class Days:
    """The schedule, the weather, the unmeasured gains and the sensor's noise, for two days more than are run."""

    def __init__(self, days: int, seed: int) -> None:
        self.steps, rng = days * DAY, np.random.default_rng(seed)
        hour = np.arange(self.steps + 2 * DAY) % DAY / 4
        self.occupied = (hour >= 7) & (hour < 22)
        self.low, self.high = np.where(self.occupied, 21.0, 16.0), np.where(self.occupied, 24.0, 28.0)
        self.price = np.where(((hour >= 7) & (hour < 9)) | ((hour >= 17) & (hour < 20)), 0.4, 0.1)
        weather, gains, self.noise = rng.standard_normal((3, len(hour))) * [[0.25], [0.15], [0.05]]
        self.outdoor = 5 - 4 * np.cos(2 * np.pi * (hour - 3) / 24) + signal.lfilter([1], [1, -0.995], weather)
        self.gains = signal.lfilter([1], [1, -0.9], gains)

    def advance(self, state: np.ndarray, k: int, heat: float) -> np.ndarray:
        return A @ state + B @ [heat + self.gains[k], self.outdoor[k]]

    def bill(self, heat: np.ndarray) -> float:
        """From the second day on."""
        return float(self.price[DAY : self.steps] @ heat[DAY : self.steps]) / 4

    def cold_share(self, readings: np.ndarray) -> float:
        return float(np.mean((readings < self.low[: self.steps])[DAY:][self.occupied[DAY : self.steps]]))


def designed() -> msmpc.Design:
    """From three weeks of random heating, with default weights."""
    days, state, readings = Days(21, 1), START, []
    heat = np.repeat(np.random.default_rng(0).choice([1.2, 5.2], days.steps // 8), 8)
    for k in range(days.steps):
        readings.append(state[0] + days.noise[k])
        state = days.advance(state, k, heat[k])
    problem = {
        "data": {"period": 900.0},
        "inputs": {"heat": {"min": 0, "max": POWER, "price": 0.1}},
        "disturbances": {"outdoor": {}},
        "outputs": {"T": {"min": 21, "max": 24}},
        "control": {"horizon": HORIZON},
    }
    return msmpc.design(problem, {"heat": heat, "outdoor": days.outdoor[: days.steps], "T": readings})


def controlled(design: msmpc.Design, days: Days, bias: float = 0.0, noise: float = 0.0) -> np.ndarray:
    """The readings and the heat. The forecast is too warm by ``bias``, and each of its entries has ``noise``."""
    controller, state, rows, rng = msmpc.Controller(design), START, [], np.random.default_rng(0)
    for k in range(days.steps):
        ahead = slice(k, k + HORIZON + 1)
        forecast = days.outdoor[ahead] + bias + noise * rng.standard_normal(HORIZON + 1)
        known = {"T.min": days.low[ahead], "T.max": days.high[ahead], "heat.price": days.price[ahead]}
        measured = {"T": state[0] + days.noise[k], "outdoor": days.outdoor[k]}
        heat = controller.step(measured, parameters=known | {"outdoor": forecast}).inputs["heat"]
        rows.append((measured["T"], heat))
        state = days.advance(state, k, heat)
    return np.array(rows).T


def cheapest(days: Days) -> np.ndarray:
    """The same from one linear program that knows the true room and all the future. No economic MPC pays less."""
    count = days.steps + DAY
    dynamics = sparse.eye(2 * count) - sparse.kron(sparse.eye(count, k=-1), A)
    pushes = np.c_[days.gains[:count], days.outdoor[:count]] @ B.T
    pushes[0] += A @ START
    band = [bound for k in range(1, count + 1) for bound in ((days.low[k], days.high[k]), (None, None))]
    best = optimize.linprog(
        np.r_[days.price[:count], np.zeros(2 * count)],
        A_eq=sparse.hstack([-sparse.kron(sparse.eye(count), B[:, :1]), dynamics]),
        b_eq=pushes.ravel(),
        bounds=[(0, POWER)] * count + band,
    ).x
    return np.array([np.r_[START[0], best[count::2]][: days.steps], best[: days.steps]])


def main() -> None:
    design, days = designed(), Days(21, 2)
    best, ours = cheapest(days), controlled(design, days)
    for name, (readings, heat) in {"exact": ours, "3 °C too warm and noisy": controlled(design, days, 3, 1.5)}.items():
        ratio, cold = days.bill(heat) / days.bill(best[1]), days.cold_share(readings)
        print(f"forecast {name}: {ratio:.3f} times the least possible bill; too cold on {cold:.1%} of occupied steps")
    figure, shown = Figure(figsize=(8, 4.5), layout="constrained"), slice(3 * DAY, 5 * DAY)
    (above, below), hours = figure.subplots(2, sharex=True), np.arange(2 * DAY) / 4
    above.fill_between(hours, days.low[shown], days.high[shown], step="post", color="0.92", label="allowed")
    below.fill_between(hours, 0, POWER * (days.price[shown] > 0.1), step="post", color="0.92", label="fourfold price")
    for name, (readings, heat) in {"with hindsight": best, "msmpc": ours}.items():
        above.plot(hours, readings[shown], label=name, linewidth=1)
        below.step(hours, heat[shown], where="post", linewidth=1)
    above.set(title="Heating before the price peaks", ylabel="°C")
    below.set(xlabel="hours", ylabel="kW")
    above.legend(loc="lower right", ncols=3)
    below.legend(loc="upper right")
    figure.savefig(sys.argv[1] if sys.argv[1:] else "building.png", dpi=90)


if __name__ == "__main__":
    main()
