"""The plant and the set-point steps of a sweep's trials."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from controller.arrays import Vector
from controller.assess.plants import AlteredPlant, model_motion_of
from controller.synthesis.design import Design
from controller.synthesis.tolerance import Corner
from msmpc.formats.plantfile import plant_of_design
from msmpc.verification.campaign import Campaign
from msmpc.verification.drawn import starting_outputs
from msmpc.verification.loop import fresh_controller
from msmpc.verification.plants import following_forecasts
from msmpc.verification.stress.upsets import Upsets
from msmpc.verification.yardsticks import memory_steps
from plant_sim.external import ExternalPlant, Outline
from plant_sim.spec import External, Link, PlantSpec, bounds, scheduled

_STRETCHES = 3  # of a trial: the start, a step of the set-points, and the step back
_SHORTEST_STRETCH, _STRETCH_HORIZONS = 300, 6  # its second half must show a loop that has settled
_STEP = 0.5  # of a stress trial's step, which is as large as the inputs allow and would measure their bounds


@dataclass(frozen=True)
class Scenario:
    """What each trial of a sweep does, apart from the swept fault."""

    campaign: Campaign
    plant: PlantSpec
    added_steps: bool  # the set-points step for the sweep's sake, so nothing is promised for their transients


def plan_scenario(campaign: Campaign, steps: int | None) -> Scenario:
    """Take the user's plant or the design's own model, and step the set-points unless something else moves them."""
    design, plant = campaign.design, campaign.plants
    if not isinstance(plant, PlantSpec):
        plant = following_forecasts(_own_model(campaign), campaign.forecasts)
    moved = any(isinstance(y.setpoint, list) and len(y.setpoint) > 1 for y in plant.all_outputs.values())
    if moved or campaign.schedule is not None:
        return Scenario(replace(campaign, lead_in=False), plant, False)
    stretch = max(_SHORTEST_STRETCH, _STRETCH_HORIZONS * memory_steps(design))
    steps = steps or max(_STRETCHES * stretch, campaign.steps)
    aims, outputs = dict(campaign.setpoints), dict(plant.all_outputs)
    for name in aims:
        sent = scheduled(outputs[name].setpoint, steps, plant.period)
        aims[name] = aims[name] if sent is None else sent
    times = [part * (steps // _STRETCHES) * plant.period for part in range(_STRETCHES)]
    for name, stepped in _stepped_setpoints(campaign, aims, stretch).items():
        profile = list(zip(times, (aims[name], stepped, aims[name]), strict=True))
        outputs[name] = structs.replace(outputs[name], setpoint=profile)
    campaign = replace(campaign, setpoints=aims, steps=steps, lead_in=False)
    return Scenario(campaign, structs.replace(plant, outputs=outputs), True)


def _stepped_setpoints(campaign: Campaign, aims: dict[str, float], settling: int) -> dict[str, float]:
    """Return set-points that the inputs can hold all at once, on the side that leaves most room to the limits."""
    design, stepped = campaign.stressed_design, {}
    model = AlteredPlant(design, start=starting_outputs(design, aims), noise=1e-3)  # a repeated reading looks frozen
    if len(model.run(fresh_controller(campaign, stressed=True), settling, aims)) < settling:
        return {}
    upsets = Upsets(design, model, Corner(np.ones(len(design.problem.inputs)), 0.0))
    for place, (name, output) in enumerate(design.problem.outputs.items()):
        if name in aims:
            now, (low, high) = model.outputs[place], bounds(output.min, output.max)
            steps = [np.clip(aim, low, high) - now for aim in upsets.setpoints(place)]
            stepped[name] = float(now + _STEP / len(aims) * max(steps, key=abs)) if steps else aims[name]
    return stepped


def _own_model(campaign: Campaign) -> PlantSpec:
    """Return the design's model, linear or not, as a plant on which a command acts from the moment that it arrives."""
    design, linear = campaign.design, plant_of_design(campaign.design)
    source = _OwnModel(design, starting_outputs(design, campaign.setpoints))
    rest = source.open(0, design.period, ()).outline().start
    return ExternalPlant(
        period=design.period,
        simulator=External(file=""),
        source=source,
        start={name: linear.inputs[name].allowed(at) if name in linear.inputs else at for name, at in rest.items()},
        inputs={name: structs.replace(signal, offset=rest[name]) for name, signal in linear.inputs.items()},
        outputs={name: structs.replace(signal, offset=0.0) for name, signal in linear.outputs.items()},
        disturbances={name: structs.replace(signal, offset=rest[name]) for name, signal in linear.disturbances.items()},
        link=Link(true_arrival=True),
    )


@dataclass(frozen=True)
class _OwnModel:
    """The design's model as a simulator, which starts at rest at the scaled outputs ``start``."""

    design: Design
    start: Vector

    def open(self, seed: int, period: float, outputs: Collection[str]) -> "_OwnRun":
        return _OwnRun(self, seed)


class _OwnRun:
    """One run of the design's model, with Gaussian noise of its log's size. Its drives count from their start."""

    def __init__(self, source: _OwnModel, seed: int) -> None:
        self._problem, found = source.design.problem, source.design.identified
        self._motion, self._random = model_motion_of(found, None, source.start), np.random.default_rng(seed)
        self._root = np.linalg.cholesky(found.model.S) if found.nonlinear is None else np.eye(len(found.model.S))

    def outline(self) -> Outline:
        start = dict(
            zip([*self._problem.inputs, *self._problem.disturbances], self._motion.drives.tolist(), strict=True)
        )
        return Outline({}, start, list(self._problem.outputs), self._problem.outputs, None, False)

    def read(self) -> Mapping[str, float]:
        outputs = self._motion.read(self._root.dot(self._random.standard_normal(len(self._root))))
        return dict(zip(self._problem.outputs, outputs.tolist(), strict=True))

    def write(self, inputs: dict[str, float]) -> None:
        self._motion.advance(self._motion.drives + list(inputs.values()))

    def close(self) -> None:
        """Do nothing, since a model holds no resource."""
