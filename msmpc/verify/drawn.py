"""Plants that a design's log cannot tell from the identified one.

The design's filter turns the past into a state x, and its one-step predictor says ``y[t+1] = G [1, x[t], v[t]] + e``.
Any G makes of those two a whole linear plant. So G is drawn from the mean and covariance that the design holds for it,
whichever estimator gave them. The later steps' gains cannot be drawn beside it: they would belong to no one plant.
"""

from dataclasses import dataclass, replace

import msgspec
import numpy as np
from scipy.optimize import least_squares

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, Model
from controller.identify.predictors.propagated import covariance_root
from controller.synthesis.design import Design
from msmpc.formats.plantfile import plant_of_design
from plant_sim.spec import Disturbance, PlantSpec

_STREAM = 0x4452
_MEMORIES = (1e-3, 1 - 1e-6)  # the least and most of a disturbance that lasts from one step to the next


@dataclass(frozen=True)
class DrawnPlants:
    design: Design
    root: Matrix  # of the one-step gain's covariance
    disturbances: dict[str, Disturbance]

    @staticmethod
    def of(design: Design) -> "DrawnPlants":
        return DrawnPlants(design, covariance_root(design.identified.predictors[0].covariance), _disturbances(design))

    def draw(self, seed: int) -> PlantSpec:
        identified, random = self.design.identified, np.random.default_rng([_STREAM, seed])
        first = identified.predictors[0]
        error = (self.root @ random.standard_normal(self.root.shape[1])).reshape(-1, len(first.gain)).T
        model = model_with_gain(identified.model, first.gain + error, first.noise)
        plant = plant_of_design(replace(self.design, identified=replace(identified, model=model)))
        return msgspec.structs.replace(plant, disturbances=self.disturbances)


def model_with_gain(filtered: Model, gain: Matrix, noise: Matrix) -> Model:
    """The plant whose best one-step prediction is ``gain @ [1, x, v]``, with x from the filter of ``filtered``.

    Its state is that filter's, followed by the prediction.
    """
    order, outputs = filtered.K.shape
    constant, on_state, on_drives = np.split(gain, [1, 1 + len(filtered.readout)], axis=1)
    # Over the filter's [s, e], where e = prediction + noise - C s.
    step = np.vstack([np.hstack([filtered.A, filtered.K]), on_state @ filtered.readout])
    to_filter = np.block([[np.eye(order), np.zeros((order, outputs))], [-filtered.C, np.eye(outputs)]])
    A, K = step @ to_filter, step[:, order:]
    drift = np.concatenate([filtered.drift, constant[:, 0]])
    C = np.eye(outputs, order + outputs, order)
    return Model(A, np.vstack([filtered.B, on_drives]), C, K, noise, drift, np.hstack([A, K]))


def _disturbances(design: Design) -> dict[str, Disturbance]:
    """Each wanders about its mean in the log, as widely as it did there and as hard to foresee."""
    names, drives, first = design.problem.disturbances, design.identified.drives, len(design.problem.inputs)
    if not names:
        return {}
    constants = -design.period / np.log(_memories(design.identified, first))
    described = zip(names, drives.centre[first:].tolist(), drives.spread[first:].tolist(), constants, strict=True)
    return {
        name: Disturbance(offset=centre, spread=spread, time_constant=float(constant))
        for name, centre, spread, constant in described
    }


def _memories(identified: Identified, inputs: int) -> Vector:
    """The first-order filters for which holding the last reading causes the error that the design found in its log."""
    drives, predictors = len(identified.drives.spread), identified.predictors
    gains = [p.gain[:, -k * drives :].reshape(-1, k, drives)[..., inputs:] for k, p in enumerate(predictors, start=1)]
    found, noise = (np.array([getattr(p, name).diagonal() for p in predictors]) for name in ("forecast", "noise"))
    ahead = np.arange(len(predictors))

    def misfit(memories: Vector) -> Vector:
        kept = memories[:, None] ** ahead
        changes = 1 + kept[:, np.abs(ahead[:, None] - ahead)] - kept[:, :, None] - kept[:, None, :]
        errors = [np.einsum("oid,dij,ojd->o", g, changes[:, :k, :k], g) for k, g in enumerate(gains, start=1)]
        return ((np.array(errors) - found) / (found + noise)).ravel()

    return np.asarray(least_squares(misfit, np.full(drives - inputs, 0.9), bounds=_MEMORIES).x)
