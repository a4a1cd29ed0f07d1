"""The shape of every array in a design file, worked out from the arrays' headers before any of them is unpacked.

The problem fixes most lengths. The others, such as the model's order, are taken from one array and held to a limit that
no design reaches. A length beyond its limit raises OversizedError.
"""

from typing import NamedTuple

from controller.problem.size_limits import MAX_DERIVATIVES, MAX_DIRECT_BYTES, direct_bytes
from controller.storage.npz import Archive, Shape, Shapes, at_most

CHECKS = ("fit", "raw_coverage", "coverage", "widening")
NONLINEAR = "nonlinear."  # starts the name of each array of a nonlinear model

# docs/reference/files.md states these limits.
LONGEST_DESCRIPTION = 2_000_000
MOST_STATES = 2_500  # each step of an input's dead time is a state
MOST_PARAMETERS = 20_000  # an input that has several dead times has parameters for each
MOST_CORRECTION_TERMS = 1_000
MOST_SAMPLE_ROWS = 50_000
MOST_KNOTS = 50
MOST_LOCAL_DERIVATIVES = 4 * MAX_DERIVATIVES  # in one array, over all knots
MOST_MAP_POINTS = 1_000
# An early release put no limit on full covariances. They hardly compress, so a file's size vouches for them.
_COVARIANCE_COMPRESSION = 10


class Sizes(NamedTuple):
    """The lengths that a design's problem fixes."""

    inputs: int
    disturbances: int
    outputs: int
    horizon: int

    @property
    def drives(self) -> int:
        return self.inputs + self.disturbances


def identified_shapes(archive: Archive, sizes: Sizes) -> Shapes:
    """Return the shapes of the linear model, its predictors and its checks."""
    drives, outputs, horizon = sizes.drives, sizes.outputs, sizes.horizon
    shapes: Shapes = {"delays": (outputs, drives)} | {f"checks.{name}": (horizon, outputs) for name in CHECKS}
    for key in ("centre", "spread", "low", "high"):
        shapes |= {f"drives.{key}": (drives,), f"outputs.{key}": (outputs,)}
    shapes |= _model_shapes(archive, sizes, "", ()) | _sample_shapes(archive, sizes, "")
    shapes |= _covariance_shape(archive, "disturbance_changes", horizon * sizes.disturbances, optional=True)
    if "correction" in archive:
        terms = at_most(archive.length("correction"), MOST_CORRECTION_TERMS, "terms in its model's correction")
        shapes["correction"] = terms, horizon, outputs, drives
    states = shapes["model.readout"][0]
    in_full = "jacobian.A" not in shapes or "step1.covariance" in archive or "step1.covariance.lower" in archive
    if in_full:
        most = max(MAX_DIRECT_BYTES, _COVARIANCE_COMPRESSION * archive.file_bytes)
        at_most(direct_bytes(outputs, drives, states, horizon), most, "bytes of covariances")
    for k in range(1, horizon + 1):
        width = 1 + states + k * drives
        shapes[f"step{k}.gain"] = outputs, width
        shapes[f"step{k}.noise"] = shapes[f"step{k}.forecast"] = outputs, outputs
        if in_full:
            shapes |= _covariance_shape(archive, f"step{k}.covariance", outputs * width)
    return shapes


def nonlinear_shapes(archive: Archive, sizes: Sizes) -> Shapes:
    """Return the shapes of a nonlinear model, whose local models are stacked along a first axis of knots."""
    knots, signals = at_most(archive.length(f"{NONLINEAR}knots"), MOST_KNOTS, "knots"), sizes.drives + sizes.outputs
    local = _model_shapes(archive, sizes, f"{NONLINEAR}local.", (knots,))
    shapes: Shapes = {
        **dict.fromkeys(("schedule", "delay", "varying"), ()),
        "delays": (sizes.outputs, sizes.drives),
        "knots": (knots,),
        "points": (knots, signals),
        "states": local[f"{NONLINEAR}local.model.drift"],
        "widening": (knots, sizes.horizon, sizes.outputs),
    }
    if f"{NONLINEAR}weights" in archive:
        shapes["weights"] = (shapes["states"][1] + 1,)
    for j in range(signals):
        shapes[f"map{j}"] = 3, at_most(archive.length(f"{NONLINEAR}map{j}", 1), MOST_MAP_POINTS, "points in a map")
    named = {NONLINEAR + name: shape for name, shape in shapes.items()}
    return named | local | _sample_shapes(archive, sizes, NONLINEAR)


def _model_shapes(archive: Archive, sizes: Sizes, prefix: str, stack: Shape) -> Shapes:
    """Return the shapes of a model and its Jacobian. ``stack`` is empty, or holds the number of such models."""
    order, states = (
        at_most(archive.length(f"{prefix}model.{name}", len(stack)), MOST_STATES, "states") for name in ("A", "readout")
    )
    drives, outputs, models = sizes.drives, sizes.outputs, stack[0] if stack else 1
    shared: Shapes = {"A": (order, order), "B": (order, drives), "C": (outputs, order), "drift": (order,)}
    model = shared | {"K": (order, outputs), "S": (outputs, outputs), "readout": (states, order + outputs)}
    if f"{prefix}model.state_error" in archive:
        model["state_error"] = states, states
    shapes = {f"{prefix}model.{name}": (*stack, *shape) for name, shape in model.items()}
    if stack or f"{prefix}jacobian.A" in archive:
        count = at_most(archive.length(f"{prefix}jacobian.A", len(stack)), MOST_PARAMETERS, "parameters")
        entries = models * max(count, 1) * max(order, states) * max(order, states, drives, outputs)
        at_most(entries, MOST_LOCAL_DERIVATIVES if stack else MAX_DERIVATIVES, "numbers in a derivative of its model")
        jacobian = shared | {"advance": (order, states), "offset": (order,)}
        shapes |= {f"{prefix}jacobian.{name}": (*stack, count, *shape) for name, shape in jacobian.items()}
    return shapes


def _sample_shapes(archive: Archive, sizes: Sizes, prefix: str) -> Shapes:
    if (name := f"{prefix}sample.innovations") not in archive:
        return {}
    rows = at_most(archive.length(name), MOST_SAMPLE_ROWS, "rows in its sample of the log")
    return {name: (rows, sizes.outputs), f"{prefix}sample.disturbances": (rows, sizes.disturbances)}


def _covariance_shape(archive: Archive, name: str, size: int, optional: bool = False) -> Shapes:
    """Return the shape of a covariance, which is stored in full or as its lower triangle."""
    if f"{name}.lower" in archive:
        return {f"{name}.lower": (size * (size + 1) // 2,)}
    return {} if optional and name not in archive else {name: (size, size)}
