"""The evidence that a plant's gain has changed, from a loop at constant set-points, where no one look can show it.

A weaker plant under a step of its load gives the same rows as an unchanged one under a load that steps and then creeps
on, just as fast as the controller answers. A stronger one rings, as an unchanged one does under a sine that comes and
goes. Such disturbances cost more to describe, though. So each stretch of rows adds a little evidence, and each in which
the loop does as its design predicts takes some away.
"""

from dataclasses import replace

import numpy as np
from msgspec import Struct

from controller.arrays import Mask, Matrix, Vector
from msmpc.adapting.explaining import Explainer, Family, best
from msmpc.adapting.judging import DEAD, EVIDENCE, PlantChange, Reference, with_gains
from msmpc.adapting.rows import LoopRows

_WEAK = 1 / 3, 3 / 4  # of the least tolerated gain. The gaps to that and to a dead device let evidence be negative
_STRONG = 4 / 3, 3.0  # of the most. A still stronger plant shows by itself


class GainEvidence(Struct, frozen=True):
    """How well a weaker or a stronger plant explains some rows."""

    evidence: Vector  # by output, in twice the log-likelihood, against both an unchanged plant and a dead device
    gains: Matrix  # of the best such plant: a factor for each output and input, which is 1 where it has not changed

    def change_of(self, outputs: Mask) -> PlantChange | None:
        """Return that plant as a change of these outputs, if there are any."""
        gains = np.where(outputs[:, None], self.gains, 1.0)
        return PlantChange(gains, np.zeros(gains.shape, dtype=int), gains != 1) if np.any(gains != 1) else None


def gain_evidence(reference: Reference, rows: LoopRows, first: int, stronger: bool) -> GainEvidence:
    """Weigh a weaker or a ``stronger`` plant against each local model that the design has for these rows."""
    scaled, outputs = reference.scaled(rows)[0], rows.outputs.shape[1]
    found = GainEvidence(np.zeros(outputs), np.ones((outputs, reference.inputs)))
    for output in range(outputs):
        for rank, place in enumerate(reference.places(rows)):
            strong = reference.responses(place, len(rows.outputs)).strong[output]
            if not strong.any() or (explainer := reference.explainer(place, scaled, output, first, 0)) is None:
                break
            evidence, gains = _weighed(explainer, reference.tolerated(strong), strong, stronger)
            if not rank or evidence < found.evidence[output]:
                found.evidence[output], found.gains[output] = evidence, gains
            if evidence <= 0:
                break
    return found


def _weighed(explainer: Explainer, same: Family, strong: Mask, stronger: bool) -> tuple[float, Vector]:
    """Return the evidence for the best such plant, and its gains."""
    least, most = np.multiply(_STRONG, same.most[strong][0]) if stronger else np.multiply(_WEAK, same.least[strong][0])
    families = with_gains(same, strong, np.where(strong, least, 0.0), np.where(strong, most, same.most))
    start = explainer.start()
    held, *glances = explainer.glance([same, *families], start)
    if (evidence := held.cost - best(*glances).cost) < -EVIDENCE:
        return evidence, np.ones(len(strong))
    # Under a sine, which may last for ever, any gain fits about as well as another. So only the rivals may have one.
    other = replace(families[int(np.argmin([glance.cost for glance in glances]))], has_sine=False)
    # While the loads are still to be found, a free gain takes their place. So it is held in the middle at first.
    middle = np.where(other.most == most, (least + most) / 2, 1.0)
    found = explainer.fit(other, explainer.fit(replace(other, least=middle, most=middle), start))
    held = best(explainer.fit(same, start), explainer.fit(same, found))
    found = best(found, explainer.fit(other, held))
    if found.cost < held.cost:
        dead = with_gains(same, strong, 0.0, DEAD)
        held = best(held, *(explainer.fit(family, given) for family in dead for given in (found, held)))
    return held.cost - found.cost, np.where(other.most == most, found.gains, 1.0)
