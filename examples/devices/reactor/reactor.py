"""A stirred tank with an exothermic reaction, cooled through a jacket: a plant for `msmpc plant` and `verify --plant`.

Above about 335 K the reaction heats the tank faster than the jacket cools it, and the temperature runs away.
"""

import math
import random

RESIDENCE = 60.0  # s
RATE, ACTIVATION = 1.2e9, 8750.0  # of the reaction: 1/s, and K
HEATING = 209.2  # K for each mol/L that reacts
COOLING = 0.03487  # 1/s, through the jacket
FEED = 1.0  # mol/L
SUBSTEPS = 30


class Reactor:
    """The tank. msmpc calls `read` and `write` once a period."""

    period = 6.0
    inputs = {"coolant": 295.0}  # K. A list of names will do; this form also says where each starts
    limits = {"coolant": (285.0, 310.0)}
    safe = {"coolant": 285.0}

    def __init__(self, seed: int, feed_temperature: float) -> None:
        self.random = random.Random(seed)
        self.feed_temperature = feed_temperature
        self.concentration, self.temperature = 0.927, 317.7

    def read(self) -> dict[str, float]:
        return {"T": self.temperature + self.random.gauss(0, 0.05), "concentration": self.concentration}

    def write(self, inputs: dict[str, float]) -> None:
        feed_temperature = self.feed_temperature + self.random.gauss(0, 1.0)
        step = self.period / SUBSTEPS
        for _ in range(SUBSTEPS):
            # The reaction is integrated exactly at this temperature, since it is very fast in a runaway.
            rate = RATE * math.exp(-ACTIVATION / self.temperature)
            reacted = self.concentration * -math.expm1(-rate * step)
            flow = (feed_temperature - self.temperature) / RESIDENCE
            self.temperature += HEATING * reacted + step * (flow + COOLING * (inputs["coolant"] - self.temperature))
            self.concentration += step * (FEED - self.concentration) / RESIDENCE - reacted


def plant(seed: int, feed_temperature: float = 350.0) -> Reactor:
    """Return a new plant. msmpc calls this for each run, with a seed for its noise."""
    return Reactor(seed, feed_temperature)
