"""What the worker process does for an adapting loop. A design is named by its file."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix, spectral_radius
from controller.daemon.operator.messages import Proposal, ProposedResponse
from controller.identify.linear import observability
from controller.identify.model import Identified
from controller.parameters.layers import Weights
from controller.storage.designfile import fingerprint, load_design
from msmpc.adapting.detuning import by_input, gentler_moves, rescaled
from msmpc.adapting.exciting import waves
from msmpc.adapting.judging import FEWEST_READINGS, Change, Contest, Reference, contest, find_change
from msmpc.adapting.rows import MOST_ROWS, Rows
from msmpc.learning.redesign import saved
from protocol.errors import InputError

ENOUGH = 0.02  # of the loop's cost: a model whose uncertainty is likely to add less needs no more rows,
SURE = 0.07  # if the loop's gain is also known to this share. Nearer to 0.13, the tuning has been cautious for that
TRIALS = 8  # of `verify`
_LINEAR_ENOUGH = 2.25  # the ratio of a nonlinear model's gains up to which one linear design, in the middle, covers all
_POINTS = 40  # of a step response in the status
_LEAST_SECONDS = 0.25  # between two looks, so that a fast loop does not keep the worker busy


class Pace(Struct, frozen=True):
    """The numbers of rows by which a design's loop is watched and learned."""

    look: int  # between two looks for a change
    history: int  # that come before the rows which are judged
    window: int  # the most that a look judges
    batch: int  # of dither, for one try at a design
    fresh: int  # on which two designs are compared
    hold: int  # the longest between two switches of the dither


class Candidate(Struct, frozen=True):
    """The outcome of one try at a design."""

    excess: float  # how many times as large as is good enough the model's variance is
    proposal: Proposal | None  # None while more rows are needed
    partial: bool = False  # it is linear, where the present design knows a plant that is far from linear


@lru_cache(maxsize=3)  # a file's name holds its fingerprint, so its content never changes
def _reference(file: Path) -> Reference:
    return Reference(load_design(file))


def pace_of(file: Path) -> Pace:
    """Return the pace that suits a design's settling time, dead time and slowest sensor."""
    reference = _reference(file)
    settling, readings = reference.settling, FEWEST_READINGS * max(reference.intervals)
    look = max(FEWEST_READINGS + 10, settling // 3, round(_LEAST_SECONDS / reference.design.period))
    window = min(max(8 * settling, 10 * FEWEST_READINGS, 3 * readings, 4 * look), MOST_ROWS // 4)
    batch = round(max(6 * settling, 400, 5 * readings) * np.sqrt(reference.inputs))
    batch = min(batch, MOST_ROWS // 5)
    return Pace(look, reference.history, window, batch, max(batch // 3, min(2 * readings, batch)), reference.hold)


def look(file: Path, rows: Rows, first: int) -> Change | None:
    """Return how the plant has left the design's model, if the rows from ``first`` on show that."""
    return find_change(_reference(file), rows, first)


def detune(file: Path, change: Change, rows: Rows) -> dict[str, float]:
    """Return gentler move weights by input, or none if they would not help."""
    reference = _reference(file)
    return gentler_moves(reference, change, reference.nearest(rows))


def rescale(file: Path, change: Change) -> Proposal | None:
    """Write the design with its gains corrected beside ``file``, if that can calm the loop."""
    if (design := rescaled(_reference(file), change)) is None:
        return None
    summary = saved(design, out := file.with_name(f"{fingerprint(design)}.npz"))
    return Proposal(str(out), summary.fingerprint, summary.grade, "undecided", 1.0, [])


def aim(file: Path, change: Change, rows: Rows, loudness: float) -> Matrix:
    """Return the dither's waves, for a plant that stands where these rows end."""
    reference = _reference(file)
    outputs = np.array([next(iter(column[np.isfinite(column)][::-1]), np.nan) for column in rows.outputs.T])
    return waves(reference, change, reference.nearest(rows), outputs, loudness)


def renew(
    file: Path, change: Change, rows: Rows, setpoints: dict[str, float], live: Weights, last_try: bool
) -> Candidate:
    """Design from the rows. If the model is sure enough, or on the last try, verify it and write it beside ``file``.

    Raises InputError if the rows allow no design, or only one that is not fit to drive the plant.
    """
    from msmpc.adapting.renewing import renewed
    from msmpc.learning.aim import LoopDoubt
    from msmpc.verification.verifying import verify

    reference = _reference(file)
    try:
        design = renewed(reference, rows, int(by_input(reference, change)[1].max()), live)
    except (InputError, np.linalg.LinAlgError):  # a louder dither may mend either
        if last_try:
            raise
        return Candidate(np.inf, None)
    doubt = LoopDoubt(design)
    unsure = max(doubt.excess / ENOUGH, (doubt.loop_gain / SURE) ** 2)
    if unsure > 1 and not last_try:
        return Candidate(unsure, None)
    out = file.with_name(f"{fingerprint(design)}.npz")
    summary = saved(design, out)
    for finding in summary.findings:
        if finding.code in ("loop_unstable", "loop_not_robust"):
            raise InputError(finding.message)
    verdict = verify(design, trials=TRIALS, setpoints=setpoints, jobs=1).verdict
    # The plant may no longer allow what the problem asks, and that is no reason to stay with a worse design.
    if (
        verdict == "fail"
        and verify(reference.design, out, trials=TRIALS, setpoints=setpoints, jobs=1).verdict != "fail"
    ):
        raise InputError("It fails `verify`, and the present design does not fail on the same model.")
    responses = _responses(reference, reference.models[reference.nearest(rows)], design.identified)
    proposal = Proposal(str(out), summary.fingerprint, summary.grade, verdict, 1.0, responses)
    strengths = np.array([np.abs(_steps(one, reference.settling)).max(axis=0) for one in reference.models])
    strong = strengths[..., : reference.inputs][:, reference.responses(0, 0).strong]
    return Candidate(unsure, proposal, bool(np.any(strong.max(axis=0) > _LINEAR_ENOUGH * strong.min(axis=0))))


def compare(present: Path, challenger: Path, rows: Rows, first: int) -> Contest:
    """Return how the challenger predicts the rows from ``first`` on, beside the present design."""
    return contest(_reference(present), _reference(challenger), rows, first)


def _steps(found: Identified, steps: int) -> Matrix:
    """Return the responses to unit steps in the user's units, as (steps, outputs, drives)."""
    responses = np.cumsum(observability(found.model.A, found.model.C, steps) @ found.model.B, axis=0)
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
