"""The emulator of the ``tclab`` package as a plant."""

import random
from collections.abc import Mapping


class Heaters:
    """Two heaters that warm each other's sensor. ``lab`` is the emulator, whose noise comes from ``random``."""

    def __init__(self, period: float, seed: int = 0) -> None:
        import tclab

        random.seed(seed)
        self.lab, self.period, self.time = tclab.TCLabModel(synced=False), period, 0.0
        self.lab.tlast = 0.0
        self.applied = {"Q1": 0.0, "Q2": 0.0}
        self.measured = {"T1": self.lab.T1, "T2": self.lab.T2}

    def advance(self, inputs: Mapping[str, float]) -> None:
        self.applied = {"Q1": self.lab.Q1(inputs["Q1"]), "Q2": self.lab.Q2(inputs["Q2"])}
        self.time += self.period
        self.lab.update(self.time)
        self.measured = {"T1": self.lab.T1, "T2": self.lab.T2}
