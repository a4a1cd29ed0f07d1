"""Giving a user's plant the slow and late sensors that a design was made for, where the plant says nothing of them."""

import logging

import numpy as np
from msgspec.structs import asdict, replace

from controller.synthesis.design import Design
from controller.wording import duration, quoted, toml_key
from plant_sim.spec import AssumedSensor, PlantOutput, PlantSpec

logger = logging.getLogger("msmpc")


def with_designed_sensors(plant: PlantSpec, design: Design) -> PlantSpec:
    """Return the plant with the design's timing on each output that has neither ``interval`` nor ``age``.

    An age that was found in a log may include dead time. The plant's sensor then gets only as much age as
    makes the total delay the design's.
    """
    outputs = dict(plant.outputs)
    for place, (name, designed) in enumerate(design.problem.outputs.items()):
        own = plant.all_outputs[name]
        if own.interval is not None or own.age is not None or not (designed.interval or designed.age):
            continue
        if plant.simulator is not None and designed.interval is None:
            continue  # nothing shows whether its readings are late already
        model, age = design.identified.model, designed.age or 0.0
        if name in design.found_ages:
            modelled = _dead_steps(model.A, model.B, model.C[place]).min() * design.period
            age = float(np.clip(age + modelled - _dead_time(plant, name), 0.0, age))
        kind = PlantOutput if plant.simulator is None else AssumedSensor
        outputs[name] = kind(**asdict(replace(own, interval=designed.interval, age=age)))
        logger.warning(
            "the plant gives no timing for %s, so it is read every %s and %s late%s, as the design expects. "
            "To try another, set interval and age under [%s] in a plant file.",
            quoted(name),
            duration(designed.interval or design.period),
            duration(age) if age else "never",
            "" if plant.simulator is None else " unless the simulator is slow itself",
            toml_key("outputs", name),
        )
    return replace(plant, outputs=outputs)


def _dead_time(plant: PlantSpec, output: str) -> float:
    """Return the seconds before which no input or disturbance shows in an output, as far as the plant says."""
    times = np.array(
        [u.dead_time for u in plant.all_inputs.values()] + [d.dead_time for d in plant.disturbances.values()]
    )
    if (model := plant.model) is not None:
        steps = _dead_steps(np.array(model.A), np.array(model.B), np.array(model.C[list(plant.outputs).index(output)]))
        times = times + (np.where(np.isinf(steps), np.inf, 0.0) if model.continuous else steps * plant.period)
    return float(times.min()) if np.isfinite(times.min()) else 0.0


def _dead_steps(A: np.ndarray, B: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return the number of leading zeros in each drive's impulse response, or infinity if it has no effect at all."""
    steps, reached = np.full(B.shape[1], np.inf), row != 0
    for step in range(len(A)):
        steps = np.minimum(steps, np.where(reached @ (B != 0), step, np.inf))
        reached = reached @ (A != 0)
    return steps
