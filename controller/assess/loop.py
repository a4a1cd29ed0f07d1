"""The closed loop of a design while no limit binds, on its model and on models drawn from its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from controller.arrays import Matrix, spectral_radius
from controller.assess.draws import INTEGRATING, draw_model
from controller.assess.stability import ClosedLoop, Margins, Sensitivities
from controller.identify.model import Identified
from controller.identify.nonlinear.tangent import tangents
from controller.problem.findings import Finding
from controller.problem.tables import designed_setpoints
from controller.synthesis.design import Design
from controller.synthesis.linear import LinearLoop, linear_loop
from controller.wording import listed, quoted

UNSTABLE_CODE = "loop_unstable"
GROWING = 1 + 1e-5  # a pole beyond this is unstable. One at 1 is an input or an integrator that nothing pulls back
OFTEN_UNSTABLE = 0.05  # of the drawn models
SMALL_GAIN_MARGIN = 1.2  # a factor either way
SMALL_DELAY_MARGIN = 0.25  # steps
SETTLED = 0.05  # of a set-point step, about its final value
NOTABLE_OFFSET = 0.05  # of a set-point step
LONGEST = 20_000  # steps within which a response must settle
_DRAWS, _FEWEST_DRAWS, _DRAWN_STATES = 100, 20, 60  # a loop with more states gets fewer draws, in the same time
_LATE = 1.1  # times the settling time that was wished for
_FIRST_STEPS = 600  # enough for the offset estimate to take up a load


@dataclass(frozen=True)
class Tracking:
    """How one output follows a step of its set-point."""

    settling: int | None  # steps; None if it takes more than ``LONGEST``
    overshoot: float  # these two are shares of the set-point's step
    offset: float
    load_offset: float  # the largest that a load on one input leaves; both in standard deviations of the log


@dataclass(frozen=True)
class LoopChecks:
    """The results of the checks on the linear closed loop. An unstable loop has no margins or responses."""

    identified: Identified  # the linear model that was checked
    pole: float  # the largest modulus
    unstable_share: float  # of the drawn models
    margins: dict[str, Margins] = field(default_factory=dict)
    tracking: dict[str, Tracking] = field(default_factory=dict)
    responses: Matrix | None = None  # as ``ClosedLoop.step_responses`` gives them
    sensitivities: Sensitivities | None = None
    where: str = ""  # the operating point of a nonlinear model, as a clause

    @property
    def stable(self) -> bool:
        return self.pole <= GROWING


def check_loop(design: Design) -> LoopChecks | None:
    """Check the linear closed loop; for a nonlinear model, at the least robust point of its range.

    The result is None without a set-point: then only the limits move the inputs, and no linear loop tells how.
    """
    problem, nonlinear, results = design.problem, design.identified.nonlinear, []
    if not designed_setpoints(problem):
        return None
    for value, local in tangents(design.identified):
        results.append(_check_linear(replace(design, identified=local)))
        if nonlinear is not None:
            signal = [*problem.inputs, *problem.disturbances, *problem.outputs][nonlinear.schedule]
            results[-1] = replace(results[-1], where=f" where {nonlinear.schedule_name(quoted(signal))} is {value:.4g}")
    return max(results, key=lambda checks: (not checks.stable, checks.unstable_share, -_gain_margin(checks)))


def _gain_margin(checks: LoopChecks) -> float:
    return min((min(one.most_gain, 1 / max(one.least_gain, 1e-3)) for one in checks.margins.values()), default=0.0)


def _check_linear(design: Design) -> LoopChecks:
    problem, tracked = design.problem, designed_setpoints(design.problem)
    controller = linear_loop(design)
    loop = ClosedLoop.of(controller, design.identified.model)
    pole = spectral_radius(loop.A)
    if pole > GROWING:
        return LoopChecks(design.identified, pole, 1.0)
    places = [place for place, name in enumerate(problem.outputs) if name in tracked]
    final = loop.steady_gain()
    responses, settling = _until_settled(loop, final, places)
    tracking = {
        name: Tracking(
            settling=steps,
            overshoot=max(float(responses[:, i, i].max() - max(final[i, i], 1.0)), 0.0),
            offset=float(final[i, i] - 1),
            load_offset=float(np.abs(final[i, loop.outputs :]).max()),
        )
        for name, i, steps in zip(tracked, places, settling, strict=True)
    }
    sensitivities = loop.sensitivities()
    margins = dict(zip(problem.inputs, sensitivities.margins(), strict=True))
    share = _unstable_share(design, controller, loop, pole)
    return LoopChecks(design.identified, pole, share, margins, tracking, responses, sensitivities)


def _until_settled(loop: ClosedLoop, final: Matrix, places: list[int]) -> tuple[Matrix, list[int | None]]:
    """Return step responses that last at least twice their settling times, and those times."""
    steps = _FIRST_STEPS
    while True:
        responses = loop.step_responses(steps)
        outside = np.abs(responses[:, places, places] - final[places, places]) > SETTLED
        settling = [int(np.flatnonzero(column).max(initial=-1)) + 1 for column in outside.T]
        if 2 * max(settling) <= steps or steps >= 2 * LONGEST:
            return responses, [time if time <= LONGEST else None for time in settling]
        steps = min(4 * steps, 2 * LONGEST)


def _unstable_share(design: Design, controller: LinearLoop, loop: ClosedLoop, pole: float) -> float:
    random, unstable = np.random.default_rng(0), 0
    draws = int(np.clip(_DRAWS * (_DRAWN_STATES / len(loop.A)) ** 3, _FEWEST_DRAWS, _DRAWS))
    # An integrator that the loop leaves alone is drawn a little beyond 1 as often as not, whatever the loop does.
    leaves_integrator = min(pole, spectral_radius(design.identified.model.A)) >= INTEGRATING
    for _ in range(draws):
        plant = draw_model(design.identified, random)
        allowed = GROWING + (2 * max(spectral_radius(plant.A) - 1, 0.0) if leaves_integrator else 0.0)
        unstable += spectral_radius(ClosedLoop.of(controller, plant).A) > allowed
    return unstable / draws


def loop_findings(design: Design, checks: LoopChecks) -> Iterator[Finding]:
    """Yield the warnings and notes that the checks call for."""
    if not checks.stable:
        doubling = np.log(2) / np.log(checks.pole) * design.period
        growth = f"an error doubles every {doubling:.3g} s"
        message = f"The closed loop is unstable on the design's own model{checks.where}: {growth}."
        remedy = "Give each output that can drift a set-point, and check that the inputs can move it."
        if design.problem.control.promise != "loop":
            remedy = 'Design with promise = "loop" under [control], which has a terminal cost, or a longer horizon.'
        yield Finding(UNSTABLE_CODE, "warning", message, remedy)
        return
    if checks.unstable_share > OFTEN_UNSTABLE:
        plants, remedy = "that the log allows", "Log a longer experiment, or widen [tolerance]."
        if not design.has_log:
            plants, remedy = "within the tolerance", "Narrow [tolerance], or sample faster."
        share = f"{100 * checks.unstable_share:.0f} % of the plants {plants}"
        yield Finding("loop_not_robust", "warning", f"The closed loop is unstable{checks.where} on {share}.", remedy)
    if small := [text for name, margins in checks.margins.items() for text in _small(name, margins, design.period)]:
        message = f"The stability margins are small{checks.where}: the loop is unstable {listed(small, 'or')}."
        yield Finding("small_margins", "warning", message, "Widen [tolerance], and leave out any move_weight.")
    if slow := [quoted(name) for name, tracking in checks.tracking.items() if tracking.settling is None]:
        message = f"After a step of its set-point, {listed(slow)} does not settle within {LONGEST:,} steps."
        remedy = "Lower move_weight, raise the output's weight or the period."
        yield Finding("loop_too_slow", "warning", message, remedy)
    yield from _late_settling(design, checks)
    yield from _offsets(design, checks)


def _late_settling(design: Design, checks: LoopChecks) -> Iterator[Finding]:
    wish, times = design.problem.control.settling_time, [one.settling or LONGEST for one in checks.tracking.values()]
    if wish is not None and max(times) > _LATE * wish / design.period + 1:
        message = f"The loop settles in {max(times) * design.period:.3g} s, and not in the {wish:g} s of settling_time."
        remedy = "Narrow [tolerance], and leave out any move_weight, which is kept as it is given."
        yield Finding("settling_time_missed", "note", message, remedy)


def _small(name: str, margins: Margins, period: float) -> Iterator[str]:
    if margins.most_gain < SMALL_GAIN_MARGIN:
        yield f"if {quoted(name)} acts {margins.most_gain:.2f} times as strongly"
    if margins.least_gain > 1 / SMALL_GAIN_MARGIN:
        yield f"if {quoted(name)} acts only {margins.least_gain:.2f} times as strongly"
    if margins.delay < SMALL_DELAY_MARGIN:
        yield f"if {quoted(name)} acts {margins.delay * period:.2g} s later"


def _offsets(design: Design, checks: LoopChecks) -> Iterator[Finding]:
    off = {name: one.offset for name, one in checks.tracking.items() if abs(one.offset) > NOTABLE_OFFSET}
    if not off:
        return
    sizes = listed(f"{quoted(name)} stays {100 * abs(offset):.0f} %" for name, offset in off.items())
    message, inputs = f"After a step of its set-point alone, {sizes} of the step away from it.", design.problem.inputs
    if len(checks.tracking) > len(inputs):
        message += " There are more set-points than inputs."
        yield Finding("offset", "note", message, "The weights set the compromise.")
    elif any(signal.weight for signal in inputs.values()):
        message += " An input's weight pulls against it."
        yield Finding("offset", "note", message, "For no offset, leave it at 0.")
    else:
        remedy = "Check that the inputs can hold each output at a level of its own, and leave offset_free on."
        yield Finding("offset", "warning", message, remedy)
