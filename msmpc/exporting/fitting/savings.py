"""The settings that make an export smaller or quicker, each as a change of its design or its options."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from msgspec import structs

from controller.core.library import Precision
from controller.identify.model import Identified
from controller.synthesis.design import Design, tuned
from msmpc.exporting.build import Firmware

_SHORTER = 0.75  # the factor from one horizon that is tried to the next
_BEYOND_DEAD_TIME = 4  # steps of the shortest


@dataclass(frozen=True)
class Variant:
    """A design with the options of its export, and the settings that lead to it from the user's."""

    design: Design
    precision: Precision
    preview: int | None
    options: tuple[str, ...] = ()  # of `msmpc export`
    keys: tuple[str, ...] = ()  # of the problem file

    @cached_property
    def firmware(self) -> Firmware:
        return Firmware(self.design, self.precision, self.preview)


def _single_precision(variant: Variant) -> Iterator[Variant]:
    if variant.precision == "double":
        yield replace(variant, precision="single", options=(*variant.options, "--precision single"))


def _shorter_previews(variant: Variant) -> Iterator[Variant]:
    usual = variant.design.horizon + 1
    for length in (usual, 1):
        if length < (variant.preview or usual):
            yield replace(variant, preview=length, options=(*variant.options, f"--preview {length}"))


def _loop_law(variant: Variant) -> Iterator[Variant]:
    if variant.design.tuning is None:
        yield _changed(variant, _retuned(_controlled(variant.design, promise="loop")), 'control.promise = "loop"')


def _linear_model(variant: Variant) -> Iterator[Variant]:
    if (found := variant.design.identified).nonlinear is not None:
        linear = replace(variant.design, identified=replace(found, nonlinear=None))
        yield _changed(variant, _retuned(linear), "model.nonlinear = false")


def _shorter_horizons(variant: Variant) -> Iterator[Variant]:
    design, horizon = variant.design, variant.design.horizon
    shortest = int(design.identified.delays[:, : len(design.problem.inputs)].max()) + _BEYOND_DEAD_TIME
    while horizon > shortest:
        horizon = max(int(_SHORTER * horizon), shortest)
        shorter = replace(_controlled(design, horizon=horizon), identified=_up_to(design.identified, horizon))
        yield _changed(variant, shorter, f"control.horizon = {horizon}")


def _nominal_tightening(variant: Variant) -> Iterator[Variant]:
    if variant.design.problem.control.tightening != "nominal":
        yield _changed(variant, _controlled(variant.design, tightening="nominal"), 'control.tightening = "nominal"')


# Each gives its variants from the mildest to the leanest. Those that usually cost least in closed loop come first.
SAVINGS: tuple[Callable[[Variant], Iterator[Variant]], ...] = (
    _single_precision,
    _shorter_previews,
    _loop_law,
    _shorter_horizons,
    _nominal_tightening,
    _linear_model,
)


def _changed(variant: Variant, design: Design, key: str) -> Variant:
    return replace(variant, design=design, keys=(*variant.keys, key))


def _controlled(design: Design, **keys: object) -> Design:
    control = structs.replace(design.problem.control, **keys)
    return replace(design, problem=structs.replace(design.problem, control=control))


def _retuned(design: Design) -> Design:
    return tuned(design, [False] * len(design.problem.inputs), False)


def _up_to(found: Identified, horizon: int) -> Identified:
    """Return the model as it would have been identified for a shorter horizon."""
    changes, nonlinear = found.disturbance_changes, found.nonlinear
    if changes is not None:
        kept = len(changes) // len(found.predictors) * horizon
        changes = changes[:kept, :kept]
    if nonlinear is not None:
        nonlinear = replace(nonlinear, local=tuple(_up_to(local, horizon) for local in nonlinear.local))
    return replace(found, predictors=found.predictors[:horizon], disturbance_changes=changes, nonlinear=nonlinear)
