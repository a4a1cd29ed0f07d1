"""What a simulator shows of itself."""

from collections.abc import Collection
from dataclasses import dataclass

from plant_sim.spec import PlantInput


@dataclass(frozen=True)
class Outline:
    """By the simulator's own names."""

    inputs: dict[str, PlantInput]  # with the limits and the safe value that it declares
    start: dict[str, float]  # of those inputs that have one
    outputs: list[str]
    readable: Collection[str]  # the outputs, and whatever else can be read on request
    period: float | None
    fixed_period: bool  # otherwise ``period`` is only the default
