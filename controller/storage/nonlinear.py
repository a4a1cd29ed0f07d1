"""A nonlinear model, as the named arrays that it adds to a design file from format 3 on. Reading checks their values.

The local models are stacked along a first axis of knots. Their predictors follow from them, and are not stored.
"""

import numpy as np

from controller.arrays import Vector
from controller.identify.maps import Map
from controller.identify.model import Identified, InnerKind, Model, ModelJacobian, NoiseSample, Nonlinear
from controller.identify.nonlinear.model import local_model
from controller.storage.identified import Arrays, part_arrays, read_part
from controller.storage.shapes import NONLINEAR, Sizes


def nonlinear_arrays(model: Nonlinear) -> Arrays:
    arrays = {name: getattr(model, name) for name in ("schedule", "delay", "knots", "points", "states")}
    arrays |= {"varying": int(model.varying), "delays": model.local[0].delays}
    if model.weights is not None:
        # A release that knows no inner signal finds this schedule out of range, and so refuses the design.
        arrays |= {"weights": model.weights, "schedule": model.schedule + model.inner * len(model.maps)}
    for j, (item, deviation) in enumerate(zip(model.maps, model.map_deviations, strict=True)):
        arrays[f"map{j}"] = np.array([item.user, item.model, deviation])
    parts = [part_arrays(local, "model", "jacobian") for local in model.local]
    arrays |= {f"local.{name}": np.array([part[name] for part in parts]) for name in parts[0]}
    arrays["widening"] = np.array([local.checks.widening for local in model.local])
    return {NONLINEAR + name: value for name, value in (arrays | part_arrays(model, "sample")).items()}


def read_nonlinear(stored: Arrays, sizes: Sizes, linear: Identified) -> Nonlinear:
    """Build the nonlinear model from arrays of the ``nonlinear_shapes``. A wrong value raises ValueError."""
    arrays = {name.removeprefix(NONLINEAR): stored[name] for name in stored if name.startswith(NONLINEAR)}
    drives, count = sizes.drives, len(arrays["knots"])
    signals = range(drives + sizes.outputs)
    curves = [arrays[f"map{j}"] for j in signals]
    maps = tuple(Map(_rising(user, "a map"), _rising(model, "a map")) for user, model, _ in curves)
    if len({len(item.user) for item in maps if item.curved}) > 1:
        raise ValueError("its maps differ in their number of points")
    schedule, delay, varying = (int(arrays[name].item()) for name in ("schedule", "delay", "varying"))
    (inner, schedule), widening = divmod(schedule, len(signals)), arrays["widening"]
    longest = len(arrays["local.model.A"].T) - 1 if schedule < drives else 0
    fitting = 0 < inner < len(InnerKind) and schedule >= drives if "weights" in arrays else inner == 0
    if not fitting or not 0 <= delay <= longest or widening.min() <= 0 or count < 3:
        raise ValueError("its nonlinear model has a value out of range")
    delays, local = arrays["delays"].astype(np.int64), []
    for knot in range(count):
        own = {name.removeprefix("local."): stack[knot] for name, stack in arrays.items() if name.startswith("local.")}
        model, jacobian = read_part(Model, own, "model"), read_part(ModelJacobian, own, "jacobian")
        local.append(local_model(linear, maps, model, jacobian, delays, widening[knot]))
    return Nonlinear(
        maps,
        tuple(curve[2] for curve in curves),
        schedule,
        delay,
        _rising(arrays["knots"], "the schedule"),
        arrays["points"],
        arrays["states"],
        tuple(local),
        bool(varying),
        read_part(NoiseSample, arrays, "sample") if "sample.innovations" in arrays else None,
        InnerKind(inner),
        arrays.get("weights"),
    )


def _rising(values: Vector, what: str) -> Vector:
    if len(values) < 2 or np.diff(values).min() <= 0:
        raise ValueError(f"the points of {what} do not rise")
    return values
