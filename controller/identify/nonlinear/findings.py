"""The findings that say whether a nonlinear model was chosen, and why."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import spectral_radius
from controller.data.log import Log
from controller.identify.maps import Map
from controller.identify.model import InnerKind, Nonlinear
from controller.problem.findings import Finding
from controller.wording import listed, quoted

_UNSTABLE = 1.005
_VARIES = 1.3  # the ratio of standard deviations that is worth a mention
_STRETCHES = 8  # of a map, over each of which its slope is taken
TOO_LITTLE = Finding(
    "stays_linear",
    "note",
    "The model is linear: the log has too few rows or moves to check a nonlinear one on held-out rows.",
    "Log longer, with `msmpc excite --range`.",
)
NO_BETTER = Finding(
    "stays_linear",
    "note",
    "The model is linear: no nonlinear one predicted held-out rows clearly better.",
    "If the plant does bend, log it over its whole range, with `msmpc excite --range`.",
)


def model_findings(model: Nonlinear, log: Log, error_ratio: float) -> Iterator[Finding]:
    """Describe the chosen model. ``error_ratio`` is its held-out error over that of the linear design."""
    names = [quoted(name) for name in (*log.input_names, *log.disturbance_names, *log.output_names)]
    schedule, knots = model.schedule_name(names[model.schedule]), model.knots[1:-1]
    parts = [
        f"a curve on {name}, whose slope varies {_slope_ratio(item):.2g}-fold"
        for name, item in zip(names, model.maps, strict=True)
        if item.curved
    ]
    if model.inner in (InnerKind.SIGN, InnerKind.DIRECTION):
        parts.append(f"a load that switches with the sign of {schedule}, as dry friction does")
    elif model.inner:
        parts.append(f"dynamics that vary with an inner signal near {schedule}")
    elif model.varying:
        parts.append(f"dynamics that vary with {schedule}")
    deviations = np.sqrt(model.noise.diagonal(axis1=1, axis2=2)) / model.secants(model.points)[:, model.drives :]
    if (ratio := np.max(deviations.max(axis=0) / deviations.min(axis=0))) > _VARIES or not parts:
        parts.append(f"noise that varies {ratio:.2g}-fold with {schedule}")
    why = "Held-out rows are clearly more likely with it"
    if error_ratio < 1:
        why = f"On held-out rows its errors are {error_ratio:.0%} of a linear model's"
    message = (
        f"The model is nonlinear, with {listed(parts)}. {why}. The log covers {schedule} from {knots[0]:.4g} to "
        f"{knots[-1]:.4g}; beyond that the back-off grows."
    )
    yield Finding("nonlinear", "note", message, "For one linear model, set model.nonlinear to false.")
    unstable = knots[np.array([spectral_radius(A) > _UNSTABLE for A in model.transitions[1:-1]])]
    if len(unstable):
        message = f"The fitted model is unstable where {schedule} is between {unstable[0]:.4g} and {unstable[-1]:.4g}."
        remedy = (
            "If the plant is stable there, log for longer in that range. "
            "If it is not, its safe input may not hold it: guard it by other means."
        )
        yield Finding("unstable_fit", "warning", message, remedy)


def _slope_ratio(item: Map) -> float:
    step = (len(item.user) - 1) // _STRETCHES
    slopes = np.diff(item.model[::step]) / np.diff(item.user[::step])
    return float(slopes.max() / slopes.min())
