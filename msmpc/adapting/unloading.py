"""What steps of a load and spikes have added to a dithered loop's rows.

A working plant meets its loads while it is dithered. In so few rows, a fit takes one such step for a slow pole of the
plant, and stays unsure of the gain however loud the dither is. So they are taken out before the fit.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import Identified
from msmpc.adapting.explaining import Explainer, Family
from msmpc.adapting.judging import EXACT, FEWEST_READINGS, Reference
from msmpc.adapting.responses import ModelResponses, series_of
from msmpc.adapting.rows import LoopRows


class UpsetEffects(NamedTuple):
    """One model's account of the steps and spikes in some rows."""

    effects: Matrix  # on each output at each row, in the user's units
    cost: float  # minus twice the log-likelihood of the rows, by which two models can be compared


def upsets_in(rows: LoopRows, found: Identified, reference: Reference, added_delay: int) -> UpsetEffects:
    """Return the upsets that a linear model leaves to explain, with any gains and with about so much more dead time."""
    count, inputs, effects, cost = len(rows.outputs), reference.inputs, np.zeros(rows.outputs.shape), 0.0
    first = int(reference.models[0].delays.max()) + added_delay
    responses = ModelResponses(found, inputs, count + int(found.delays.max()) + max(reference.intervals))
    if len(responses.cancelling) > 1:  # an upset of an unstable plant has no effect that could be taken out by itself
        return UpsetEffects(effects, np.inf)
    rows = rows.without_saturated(inputs, added_delay)
    scaled = LoopRows(found.drives.scaled(rows.drives), found.outputs.scaled(rows.outputs), rows.saturated)
    anything = Family.anything(inputs)
    for output, (interval, unit) in enumerate(zip(reference.intervals, found.outputs.std, strict=True)):
        if np.isfinite(rows.outputs[first:, output]).sum() >= FEWEST_READINGS:
            series = series_of(responses, scaled, output, first, interval, reference.latest)
            explainer = Explainer(series, EXACT * reference.models[0].outputs.std[output] / unit)
            account = explainer.fit(anything, explainer.glance([anything], explainer.start())[0])
            effects[:, output] = unit * np.interp(np.arange(count), series.times, explainer.upsets(account))
            cost += account.cost + 2 * len(series.times) * np.log(unit)
    return UpsetEffects(effects, float(cost))
