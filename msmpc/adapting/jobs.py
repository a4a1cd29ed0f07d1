"""What the worker process does for an adapting loop. A design is named by its file."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix, spectral_radius
from controller.daemon.operator.messages import Proposal, ProposedResponse
from controller.identify.linear import unit_steps
from controller.identify.model import Identified
from controller.parameters.layers import Weights
from controller.storage.designfile import load_design
from controller.wording import listed
from msmpc.adapting.detuning import by_input, gentler_moves, needs_rescaling, rescaled
from msmpc.adapting.exciting import waves
from msmpc.adapting.judging import FEWEST_READINGS, Contest, PlantChange, Reference, contest, find_change
from msmpc.adapting.rows import MOST_ROWS, LoopRows
from msmpc.adapting.weighing import GainEvidence, gain_evidence
from protocol.errors import InputError

ENOUGH = 0.02  # of the loop's cost: a model whose uncertainty is likely to add less needs no more rows,
SURE = 0.07  # if the loop's gain is also known to this share. Nearer to 0.13, the tuning has been cautious for that
_LINEAR_ENOUGH = 2.25  # the ratio of a nonlinear model's gains up to which one linear design, in the middle, covers all
_POINTS = 40  # of a step response in the status
_LEAST_SECONDS = 0.25  # between two looks, so that a fast loop does not keep the worker busy


class Stretches(Struct, frozen=True):
    """The numbers of rows by which a design's loop is watched and learned."""

    look: int  # between two looks for a change
    history: int  # that come before the rows which are judged
    window: int  # that a look judges; some judge a third or three times as many
    batch: int  # of dither, for one try at a design
    fresh: int  # on which two designs are compared
    hold: int  # the longest between two switches of the dither


class Candidate(Struct, frozen=True):
    """The outcome of one try at a design."""

    excess: float  # how many times as large as is good enough the model's variance is
    proposal: Proposal | None  # None while more rows are needed
    caveat: str = ""  # why it must not take over without the operator


@lru_cache(maxsize=3)  # a file's name holds its fingerprint, so its content never changes
def _reference(file: Path) -> Reference:
    return Reference(load_design(file))


def stretches_of(file: Path) -> Stretches:
    """Return the stretches that suit a design's settling time, dead time and slowest sensor."""
    reference = _reference(file)
    settling, readings = reference.settling, FEWEST_READINGS * max(reference.intervals)
    look = max(FEWEST_READINGS + 10, settling // 3, round(_LEAST_SECONDS / reference.design.period))
    window = min(max(8 * settling, 10 * FEWEST_READINGS, 3 * readings, 4 * look), MOST_ROWS // 4)
    batch = round(max(6 * settling, 400, 5 * readings) * np.sqrt(reference.inputs))
    batch = min(batch, MOST_ROWS // 5)
    return Stretches(look, reference.history, window, batch, max(batch // 3, min(2 * readings, batch)), reference.hold)


def look(file: Path, rows: LoopRows, first: int) -> PlantChange | None:
    """Return how the plant has left the design's model, if the rows from ``first`` on show that."""
    return find_change(_reference(file), rows, first)


def weigh_gain(file: Path, rows: LoopRows, first: int, stronger: bool) -> GainEvidence:
    """Return the evidence of the rows from ``first`` on that the plant is weaker, or else ``stronger``."""
    return gain_evidence(_reference(file), rows, first, stronger)


def fits(file: Path, rows: LoopRows, first: int, stretch: int) -> bool:
    """Return whether the design fits each stretch of so many rows from ``first`` on.

    A sensor or an actuator that was dead for some of them, without the controller noticing, makes a model too weak.
    """
    reference = _reference(file)
    return not any(
        find_change(reference, rows.between(max(end - stretch, first) - first, end), first, dead_too=True)
        for end in range(len(rows.outputs), first, -stretch)
    )


def detune(file: Path, change: PlantChange, rows: LoopRows) -> dict[str, float]:
    """Return gentler move weights by input, or none if they would not help."""
    reference = _reference(file)
    return gentler_moves(reference, change, reference.nearest(rows))


def rescale(
    file: Path, change: PlantChange, rows: LoopRows, first: int, setpoints: dict[str, float]
) -> Proposal | None:
    """Write a verified copy of the design with corrected gains beside ``file``, if only that can steady the loop.

    The gains are estimated again, with the inputs of each saturated row taken as unknown. Raises InputError if the
    copy is not fit to drive the plant.
    """
    from msmpc.adapting.admitting import admitted

    reference = _reference(file)
    if not needs_rescaling(reference, change):
        return None
    rows = rows.without_saturated(reference.inputs, max(int(change.delays.max()), 0))
    if (sure := find_change(reference, rows, first)) is None or not needs_rescaling(reference, sure):
        return None
    proposal, failures = admitted(rescaled(reference, sure), reference.design, setpoints, file.parent)
    if failures:
        raise InputError(f"it fails `verify` in {listed(failures)}.")
    return proposal


def aim(file: Path, change: PlantChange, rows: LoopRows, loudness: float) -> Matrix:
    """Return the dither's waves, for a plant that stands where these rows end."""
    reference = _reference(file)
    outputs = np.array([next(iter(column[np.isfinite(column)][::-1]), np.nan) for column in rows.outputs.T])
    return waves(reference, change, reference.nearest(rows), outputs, loudness)


def renew(
    file: Path, change: PlantChange, rows: LoopRows, setpoints: dict[str, float], live: Weights, last_try: bool
) -> Candidate:
    """Design from the rows. If it is sure enough and passes `verify`, or on the last try, write it beside ``file``.

    Raises InputError if the rows allow no design, or only one that is not fit to drive the plant.
    """
    from msmpc.adapting.admitting import admitted
    from msmpc.adapting.renewing import renewed
    from msmpc.learning.aim import LoopDoubt

    reference = _reference(file)
    try:
        design = renewed(reference, rows, int(by_input(reference, change)[1].max()), live)
    except InputError:  # a louder dither may mend that
        if last_try:
            raise
        return Candidate(np.inf, None)
    doubt = LoopDoubt(design)
    unsure = max(doubt.excess / ENOUGH, (doubt.loop_gain / SURE) ** 2)
    if unsure > 1 and not last_try:
        return Candidate(unsure, None)
    proposal, failures = admitted(design, reference.design, setpoints, file.parent)
    if failures and not last_try:
        return Candidate(1.0, None)
    proposal.responses = _responses(reference, reference.models[reference.nearest(rows)], design.identified)
    if failures:
        return Candidate(unsure, proposal, f"It fails `verify` in {listed(failures)}.")
    local = "It is linear, so it holds only near the present operating point."
    return Candidate(unsure, proposal, local * is_far_from_linear(reference))


def is_far_from_linear(reference: Reference) -> bool:
    """Return whether a design's gain varies too much over its range for any one linear design."""
    strengths = np.array([np.abs(_steps(one, reference.settling)).max(axis=0) for one in reference.models])
    strong = strengths[..., : reference.inputs][:, reference.responses(0, 0).strong]
    return bool(np.any(strong.max(axis=0) > _LINEAR_ENOUGH * strong.min(axis=0)))


def compare(present: Path, challenger: Path, rows: LoopRows, first: int) -> Contest:
    """Return how the challenger predicts the rows from ``first`` on, beside the present design."""
    return contest(_reference(present), _reference(challenger), rows, first)


def _steps(found: Identified, steps: int) -> Matrix:
    """Return the responses to unit steps in the user's units, as (steps, outputs, drives)."""
    responses = unit_steps(found.model.A, found.model.B, found.model.C, steps)
    return responses * found.outputs.std[:, None] / found.drives.std


def _responses(reference: Reference, present: Identified, proposed: Identified) -> list[ProposedResponse]:
    problem, steps = reference.design.problem, 2 * reference.settling + reference.latest
    if (pole := spectral_radius(proposed.model.A)) > 1.01:
        steps = min(steps, reference.history + int(3 / np.log(pole)))
    shown = np.unique(np.linspace(0, steps - 1, _POINTS).astype(int))
    seconds, old, new = (shown + 1) * reference.design.period, _steps(present, steps), _steps(proposed, steps)
    return [
        ProposedResponse(name, output, seconds.tolist(), old[shown, i, j].tolist(), new[shown, i, j].tolist())
        for j, name in enumerate(problem.inputs)
        for i, output in enumerate(problem.outputs)
    ]
