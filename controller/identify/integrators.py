"""The outputs that a linear model's inputs move without end, as a position or a level. It loads NumPy alone."""

import numpy as np

from controller.arrays import Mask, Vector
from controller.identify.model import Identified

_NEAR, _FAR = 1e-6, 1e-5  # beyond a pole at 1. An integrator's gain differs tenfold between them, and a lag's hardly
_RISE = 5.0  # of the gain between those points, from which on it is an integrator's
_FAINT = 1e-3  # a smaller gain at the nearer point is rounding
_SINGULAR = 1e-7  # a smaller singular value of A - I belongs to a pole at 1


def integrating_outputs(identified: Identified, inputs: int) -> Mask:
    """Mark each output that the inputs move through a pole at exactly 1, so that a constant input makes it ramp.

    Such an output rests at any value with the same inputs, so the log's range of it says nothing of the plant. That
    is not so for a nonlinear model, of which none is marked.
    """
    model = identified.model
    if identified.nonlinear is not None:
        return np.zeros(len(model.C), bool)
    near, far = (
        np.abs(model.C @ np.linalg.solve((1 + gap) * np.eye(len(model.A)) - model.A, model.B[:, :inputs])).max(axis=1)
        for gap in (_NEAR, _FAR)
    )
    return near > np.maximum(_RISE * far, _FAINT)


def shifted_rest(identified: Identified, inputs: int, aims: Vector) -> Vector:
    """Return the scaled outputs at rest that are nearest ``aims``, with the log's mean input. NaN is no aim."""
    model, aimed = identified.model, integrating_outputs(identified, inputs) & np.isfinite(aims)
    if not aimed.any():
        return np.zeros(len(aims))
    _, sizes, states = np.linalg.svd(model.A - np.eye(len(model.A)))
    free = model.C @ states[sizes < _SINGULAR].T
    return free @ np.linalg.lstsq(free[aimed], identified.outputs.scaled(aims)[aimed], rcond=_SINGULAR)[0]
