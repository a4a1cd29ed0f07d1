"""A room with a comfort schedule, a forecast and two price peaks a day, beside economic MPC with the true model.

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

    def bill(self, heat: np.ndarray) -> float:
        """Return the cost of the heat, from the second day on."""
        return float(self.price[DAY : self.steps] @ heat[DAY : self.steps]) / 4

    def cold_share(self, readings: np.ndarray) -> float:
        """Return the share of occupied steps that are too cold, from the second day on."""
        return float(np.mean((readings < self.low[: self.steps])[DAY:][self.occupied[DAY : self.steps]]))


class Room:
    """The room on its way through these days. ``state`` is the air's and the walls' °C."""

    def __init__(self, days: Days) -> None:
        self.days, self.k, self.state = days, 0, START

    def read(self) -> dict[str, float]:
        return {"T": self.state[0] + self.days.noise[self.k], "outdoor": self.days.outdoor[self.k]}

    def write(self, inputs: dict[str, float]) -> None:
        self.state = A @ self.state + B @ [inputs["heat"] + self.days.gains[self.k], self.days.outdoor[self.k]]
        self.k += 1


def designed() -> msmpc.Design:
    """Design with default weights, from three weeks of random heating."""
    room, readings = Room(days := Days(21, 1)), []
    heat = np.repeat(np.random.default_rng(0).choice([1.2, 5.2], days.steps // 8), 8)
    for power in heat:
        readings.append(room.read()["T"])
        room.write({"heat": power})
    problem = {
        "data": {"period": 900.0},
        "inputs": {"heat": {"min": 0, "max": POWER, "price": 0.1}},
        "disturbances": {"outdoor": {}},
        "outputs": {"T": {"min": 21, "max": 24}},
        "control": {"horizon": HORIZON},
    }
    return msmpc.design(problem, {"heat": heat, "outdoor": days.outdoor[: days.steps], "T": readings})


def controlled(design: msmpc.Design, days: Days, bias: float = 0.0, noise: float = 0.0) -> np.ndarray:
    """Run msmpc, and return the readings and the heat.

    The forecast is too warm by ``bias``, and each of its entries has ``noise``.
    """
    controller, room, rows, rng = msmpc.Controller(design), Room(days), [], np.random.default_rng(0)
    for k in range(days.steps):  # each step has a new forecast, which `msmpc.simulate` cannot express
        ahead = slice(k, k + HORIZON + 1)
        forecast = days.outdoor[ahead] + bias + noise * rng.standard_normal(HORIZON + 1)
        previews = {"T.min": days.low[ahead], "T.max": days.high[ahead], "heat.price": days.price[ahead]}
        inputs = controller.step(room.read(), parameters=previews | {"outdoor": forecast}).inputs
        rows.append((room.read()["T"], inputs["heat"]))
        room.write(inputs)
    return np.array(rows).T


def cheapest(days: Days, state: np.ndarray, first: int, gains: np.ndarray) -> np.ndarray:
    """Return the heat that costs least from step ``first`` on, for the true room and weather, with these gains."""
    count, ahead = len(gains), slice(first + 1, first + len(gains) + 1)
    dynamics = sparse.eye(2 * count) - sparse.kron(sparse.eye(count, k=-1), A)
    pushes = np.c_[gains, days.outdoor[first : first + count]] @ B.T
    pushes[0] += A @ state
    air, one = sparse.kron(sparse.eye(count), [[1, 0]]), sparse.eye(count)
    return optimize.linprog(  # over the heat, the states, and a dear slack for the band
        np.r_[days.price[first : first + count], np.zeros(2 * count), np.full(count, 100)],
        sparse.bmat([[0 * one, air, -one], [None, -air, -one]]),
        np.r_[days.high[ahead], -days.low[ahead]],
        sparse.hstack([-sparse.kron(one, B[:, :1]), dynamics, 0 * air.T]),
        pushes.ravel(),
        [(0, POWER)] * count + [(None, None)] * 2 * count + [(0, None)] * count,
    ).x[:count]


def economic(days: Days) -> np.ndarray:
    """Run economic MPC with the true model and state, the same horizon and no back-off.

    Return the readings and the heat.
    """
    room, rows = Room(days), []
    for k in range(days.steps):
        heat = cheapest(days, room.state, k, days.gains[max(k - 1, 0)] * 0.9 ** np.arange(1, HORIZON + 1))[0]
        rows.append((room.read()["T"], heat))
        room.write({"heat": heat})
    return np.array(rows).T


def main() -> None:
    design, days = designed(), Days(21, 2)
    rival, ours = economic(days), controlled(design, days)
    least = days.bill(cheapest(days, START, 0, days.gains[: days.steps + DAY]))
    runs = {
        "economic MPC": rival,
        "msmpc": ours,
        "msmpc, forecast 3 °C too warm and noisy": controlled(design, days, 3, 1.5),
    }
    for name, (readings, heat) in runs.items():
        bill = days.bill(heat)
        print(
            f"{name}: {bill / days.bill(rival[1]):.3f} of economic MPC's bill, {bill / least:.3f} of the least with "
            f"hindsight; too cold on {days.cold_share(readings):.1%} of occupied steps"
        )
    figure, shown = Figure(figsize=(8, 4.5), layout="constrained"), slice(3 * DAY, 5 * DAY)
    (above, below), hours = figure.subplots(2, sharex=True), np.arange(2 * DAY) / 4
    above.fill_between(hours, days.low[shown], days.high[shown], step="post", color="0.92", label="allowed")
    below.fill_between(hours, 0, POWER * (days.price[shown] > 0.1), step="post", color="0.92", label="fourfold price")
    for name, (readings, heat) in {"economic MPC, true model": rival, "msmpc": ours}.items():
        above.plot(hours, readings[shown], label=name, linewidth=1)
        below.step(hours, heat[shown], where="post", linewidth=1)
    above.set(title="Heating before the price peaks", ylabel="°C", ylim=(12, 29))
    below.set(xlabel="hours", ylabel="kW", ylim=(0, 10.5))
    above.legend(loc="lower right", ncols=3)
    below.legend(loc="upper right")
    figure.savefig(sys.argv[1] if sys.argv[1:] else "building.png", dpi=90)


if __name__ == "__main__":
    main()
