"""Conversion between the user's units and the model's, for linear and nonlinear designs alike."""

import numpy as np

from controller.arrays import Matrix
from controller.identify.maps import Map
from controller.identify.model import Identified


class Units:
    """Converts a group of signals, along the last axis. Only those with a curve pay for an interpolation."""

    def __init__(self, maps: tuple[Map, ...]) -> None:
        self._curves = [(place, item) for place, item in enumerate(maps) if item.curved]
        self.scale = np.array([np.ptp(item.user) / np.ptp(item.model) for item in maps])  # across a whole curve
        self._centre = np.array([item.user[0] for item in maps]) - self.scale * [item.model[0] for item in maps]

    def scaled(self, values: Matrix) -> Matrix:
        scaled = (values - self._centre) / self.scale
        for place, curve in self._curves:
            scaled[..., place] = curve.forward(values[..., place])
        return scaled

    def raw(self, values: Matrix) -> Matrix:
        raw = values * self.scale + self._centre
        for place, curve in self._curves:
            raw[..., place] = curve.back(values[..., place])
        return raw


def units_of(identified: Identified, inputs: int) -> tuple[Units, Units, Units]:
    """Return the units of the inputs, the disturbances and the outputs."""
    signals, drives = identified.signals, len(identified.drives.centre)
    straight = (Map(np.array([c, c + s]), np.arange(2.0)) for c, s in zip(signals.centre, signals.std, strict=True))
    maps = tuple(straight) if identified.nonlinear is None else identified.nonlinear.maps
    return Units(maps[:inputs]), Units(maps[inputs:drives]), Units(maps[drives:])
