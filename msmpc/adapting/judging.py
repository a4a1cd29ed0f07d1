"""Whether the plant has left a design's model, and which of two designs predicts some rows better."""

from functools import cached_property

import numpy as np
from msgspec import Struct, structs

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.assess.loop import check_loop
from controller.identify.maps import forward, slopes
from controller.identify.model import Identified
from controller.identify.nonlinear.tangent import tangents
from controller.synthesis import constants
from controller.synthesis.design import Design
from msmpc.adapting.explaining import EVENT_PRICE, Account, Explainer, Family
from msmpc.adapting.responses import ModelResponses, series_of
from msmpc.adapting.rows import MOST_ROWS, LoopRows

EVIDENCE = 30.0  # in twice the log-likelihood, by which one plant must explain the rows better than another
EVIDENCE_A_ROW = 0.01  # and more for each reading, since no family of disturbances holds the true one exactly
DEAD = 0.12  # of the model's gain. So little response is a failed sensor or actuator, and nothing to be learned
INNER = 0.7  # of the tolerance. Only a plant that is clearly beyond this much of it counts as changed
FEWEST_READINGS = 30
_WIDEST = 2.0  # of a stated tolerance's gain: a loop may be stable beyond it, but a new design is then much better
EXACT = 1e-3  # of a scale: a smaller misfit is no sign of a change, even where there is no noise
_OVERWHELMING = 100.0
_WORTH_A_FIT = 5.0  # the evidence at first glance, when the noise still takes up most of any misfit
_HARMLESS_DELAY = 0.2  # of the loop's delay margin
_SETTLING = 20, 400  # steps; the range of a loop's time scale


class PlantChange(Struct, frozen=True):
    """How the plant differs from a model. Each matrix has a row for each output and a column for each input."""

    gains: Matrix  # factors
    delays: Indices  # added steps
    beyond: Mask  # the pairs that have left the tolerance
    noise: float = 1.0  # the one-step errors that this plant leaves, over the model's own
    evidence: float = 0.0  # against every plant within it, in twice the log-likelihood

    @property
    def is_alarming(self) -> bool:
        """Whether the plant has become stronger or later beyond doubt. No failed sensor or actuator looks like that."""
        gains, delays = self.gains[self.beyond], self.delays[self.beyond]
        return self.evidence > _OVERWHELMING and bool(np.all(gains > 0.6) and np.any((gains > 1.2) | (delays > 0)))

    @property
    def is_faint(self) -> bool:
        """Whether the plant seems only weaker or only stronger, though no one look has clearly shown that."""
        return not self.evidence and not self.delays.any() and len(set(self.gains[self.beyond] > 1)) == 1

    def agrees_with(self, other: "PlantChange") -> bool:
        """Return whether some pair has changed the same way in both."""
        gain = np.log(self.gains + 1e-9) * np.log(other.gains + 1e-9) > np.log(1.2) ** 2
        return bool(np.any(self.beyond & other.beyond & (gain | (self.delays * other.delays > 0))))

    def is_near(self, other: "PlantChange") -> bool:
        """Return whether both describe much the same plant."""
        gains, delays = np.isclose(self.gains, other.gains, 0.2), np.isclose(self.delays, other.delays, 0.2, 1)
        return bool(gains.all() and delays.all())


class Reference:
    """A design, with all that is needed to hold rows against its model."""

    def __init__(self, design: Design) -> None:
        self.design, self.inputs = design, len(design.problem.inputs)
        outputs = design.problem.outputs.values()
        self.intervals = [max(round((y.interval or 0.0) / design.period), 1) for y in outputs]
        linearised = tangents(design.identified)
        self.models: list[Identified] = [local for _, local in linearised]
        self._knots = np.array([value or 0.0 for value, _ in linearised])
        dead_time = int(self.models[0].delays[:, : self.inputs].max())
        age = round(max(y.age or 0.0 for y in outputs) / design.period)
        self.latest = 2 * (dead_time + age) + 10  # the longest added dead time that is looked for
        self.history = dead_time + self.latest  # rows of inputs that are needed before the first reading
        self._responses: dict[int, ModelResponses] = {}

    @cached_property
    def _margins(self) -> tuple[int, float]:
        checks = check_loop(self.design)
        if checks is None or not checks.stable:
            return 3 * self.design.horizon, 0.0
        settling = max(one.settling or _SETTLING[1] for one in checks.tracking.values())
        return settling, min(min(one.delay for one in checks.margins.values()), settling)

    @property
    def settling(self) -> int:
        """The steps in which the loop settles."""
        return int(np.clip(self._margins[0], *_SETTLING))

    @property
    def hold(self) -> int:
        """The most steps between two switches of a dither."""
        return max(self.design.horizon, self.settling // 2, 3 * max(self.intervals))

    def responses(self, place: int, steps: int) -> ModelResponses:
        """Return the responses of one of ``models``, over at least so many steps."""
        steps += 2 * self.history + max(self.intervals)
        if place not in self._responses or len(self._responses[place].drives) < steps:
            self._responses[place] = ModelResponses(self.models[place], self.inputs, min(2 * steps, 2 * MOST_ROWS))
        return self._responses[place]

    def nearest(self, rows: LoopRows) -> int:
        """Return the place among ``models`` of the one that was linearised nearest to these rows."""
        values = self._schedule(rows)
        return int(np.argmin(np.abs(self._knots - values.mean()))) if len(values) else len(self.models) // 2

    def places(self, rows: LoopRows) -> list[int]:
        """Return the places of all the ``models`` that an unchanged plant may follow in these rows, nearest first."""
        nonlinear, nearest, places = self.design.identified.nonlinear, self.nearest(rows), range(len(self.models))
        if nonlinear is None or not (nonlinear.varying or nonlinear.inner):
            return [nearest]
        if len(values := self._schedule(rows)):
            below, above = np.searchsorted(self._knots, [values.min(), values.max()])
            places = places[max(below - 1, 0) : above + 1]
        return [nearest, *(place for place in places if place != nearest)]

    def _schedule(self, rows: LoopRows) -> Vector:
        """Return the known values of a nonlinear model's scheduling signal. There are none if it is not measured."""
        if (nonlinear := self.design.identified.nonlinear) is None or nonlinear.inner:
            return np.zeros(0)
        values = np.hstack([rows.drives, rows.outputs])[:, nonlinear.schedule]
        return values[np.isfinite(values)]

    def scaled(self, rows: LoopRows) -> tuple[LoopRows, Vector]:
        """Return the rows in the model's units, through any static curves, and each output's typical unit in them."""
        found = self.design.identified
        if (nonlinear := found.nonlinear) is None:
            drives, outputs = found.drives.scaled(rows.drives), found.outputs.scaled(rows.outputs)
            return LoopRows(drives, outputs, rows.saturated), found.outputs.std
        drives, outputs = forward(nonlinear.drive_maps, rows.drives), forward(nonlinear.output_maps, rows.outputs)
        steepness = np.log(np.abs(slopes(nonlinear.output_maps, np.nan_to_num(rows.outputs))))
        read = np.isfinite(outputs)
        units = np.exp(-np.sum(steepness, axis=0, where=read) / read.sum(axis=0).clip(min=1))
        return LoopRows(drives, outputs, rows.saturated), units

    def explainer(
        self, place: int, rows: LoopRows, output: int, first: int, latest: int, floor: float = EXACT
    ) -> Explainer | None:
        """Return the explainer of an output's scaled rows from ``first`` on, or None if they have too few readings."""
        if np.isfinite(rows.outputs[first:, output]).sum() < FEWEST_READINGS:
            return None
        responses = self.responses(place, len(rows.outputs))
        return Explainer(series_of(responses, rows, output, first, self.intervals[output], latest), floor)

    def tolerated(self, strong: Mask) -> Family:
        """Return the plants that count as unchanged, for an output with these ``strong`` inputs."""
        tolerance = self.design.tolerance
        gain = float(np.clip(tolerance.gain or 1.0, constants.GAIN, _WIDEST)) ** INNER
        delay = max(INNER * (tolerance.delay or 0.0) / self.design.period, _HARMLESS_DELAY * self._margins[1])
        return Family(np.where(strong, 1 / gain, 0.0), np.where(strong, gain, 3.0), np.where(strong, delay, np.inf))


def find_change(reference: Reference, rows: LoopRows, first: int, dead_too: bool = False) -> PlantChange | None:
    """Return how the plant has changed, if the rows from ``first`` on clearly show that it has.

    It must have left each local model that a nonlinear design has for these rows. A sensor or an actuator that may be
    dead is no change, unless ``dead_too``.
    """
    (nearest, *others), scaled = reference.places(rows), reference.scaled(rows)[0]
    change = _change_from(reference, nearest, scaled, first, dead_too)
    if change is None or any(_change_from(reference, place, scaled, first, dead_too) is None for place in others):
        return None
    return change


def _change_from(reference: Reference, place: int, rows: LoopRows, first: int, dead_too: bool) -> PlantChange | None:
    shape = rows.outputs.shape[1], reference.inputs
    change = PlantChange(np.ones(shape), np.zeros(shape, dtype=int), np.zeros(shape, dtype=bool))
    evidence, noise = 0.0, 0.0
    for output, strong in enumerate(reference.responses(place, len(rows.outputs)).strong):
        same, explainer = reference.tolerated(strong), reference.explainer(place, rows, output, first, reference.latest)
        dead = [] if dead_too else with_gains(same, strong, 0.0, DEAD)
        if explainer is not None and (other := _other_plant(explainer, same, dead)) is not None:
            found, evidence = other[0], evidence + other[1]
            noise = max(noise, float(np.sqrt(found.variance / reference.models[place].model.S[output, output])))
            change.gains[output], change.delays[output] = np.where(strong, found.gains, 1), strong * found.delays
            outside = (found.gains < same.least) | (found.gains > same.most) | (np.abs(found.delays) > same.delay)
            change.beyond[output] = strong & outside
    return structs.replace(change, noise=noise, evidence=evidence) if change.beyond.any() else None


def with_gains(same: Family, strong: Mask, least: Vector | float, most: Vector | float) -> list[Family]:
    """Return the families in which all inputs, or one of the ``strong`` ones, have a gain within these bounds."""
    count = len(strong)
    chosen = [np.ones(count, dtype=bool), *np.eye(count, dtype=bool)[strong & (count > 1)]]
    return [Family(np.where(c, least, same.least), np.where(c, most, same.most), same.delay) for c in chosen]


def _other_plant(explainer: Explainer, same: Family, dead: list[Family]) -> tuple[Account, float] | None:
    """Return a plant, with its evidence, that explains an output far better than the ``same`` or a ``dead`` device."""
    anything, start = Family.anything(len(same.least)), explainer.start()
    needed = EVIDENCE + EVIDENCE_A_ROW * len(start.errors)
    free, held = explainer.glance([anything, same], start)
    if held.cost - free.cost < _WORTH_A_FIT:
        return None
    free = explainer.fit(anything, free)
    rivals = [same, *dead]
    if min(rival.cost for rival in explainer.glance(rivals, free)) - free.cost < needed:
        return None
    # That a rival needs more events does not count against it: a load may come with every step of a set-point.
    evidence = np.inf
    for fit in (explainer.fit(rival, given) for rival in rivals for given in (start, free)):
        evidence = min(evidence, fit.cost - EVENT_PRICE * max(fit.count - free.count, 0) - free.cost)
        if evidence < needed:
            return None
    return free, evidence


class Contest(Struct, frozen=True):
    """How a challenger's model predicts some rows, beside the present design's."""

    evidence: float  # twice the log-likelihood ratio, which is positive if the challenger is the better
    error_ratio: float  # of the challenger's one-step errors to the other's


def contest(present: Reference, challenger: Reference, rows: LoopRows, first: int) -> Contest:
    """Let both models explain the rows from ``first`` on, each with the disturbance that suits it best."""
    exact = Family(np.ones(present.inputs), np.ones(present.inputs), np.zeros(present.inputs))
    evidence, ratios = 0.0, []
    entrants = [(one, one.nearest(rows), *one.scaled(rows)) for one in (present, challenger)]
    for output in range(rows.outputs.shape[1]):
        fits, floor = [], EXACT / 10 * present.design.identified.outputs.std[output]
        for reference, place, scaled, units in entrants:
            unit = units[output]
            if (explainer := reference.explainer(place, scaled, output, first, 0, floor / unit)) is not None:
                found = explainer.fit(exact, explainer.start())
                fits.append((found.cost / len(found.errors) + 2 * np.log(unit), found.variance * unit**2))
        if fits:
            (old, old_variance), (new, new_variance) = fits
            evidence += (old - new) * len(found.errors)
            ratios.append(np.log(new_variance / old_variance) / 2)
    return Contest(float(evidence), float(np.exp(np.mean(ratios))) if ratios else 1.0)
