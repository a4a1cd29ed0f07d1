"""Tests of what is known against the log, and the warnings that they give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix
from controller.data.log import Log
from controller.identify.knowledge.conditioning import integrating, silent_steps, stated_gains, telling_steps
from controller.identify.knowledge.statements import Statement, Statements
from controller.identify.knowledge.transfer import Transfer
from controller.identify.knowledge.transfer_fit import TransferFit, fit_transfers
from controller.identify.surrogate.full_model import CLEAR
from controller.identify.surrogate.kalman import usual_gap
from controller.identify.surrogate.posterior import Posterior
from controller.problem.findings import Finding
from controller.problem.known import KnownPair
from controller.wording import listed, quoted, toml_key

_WORSE = 12.0  # the rise of the criterion that contradicts a statement: as unlikely as CLEAR standard deviations
_ANYWHERE = CLEAR + 0.5  # standard deviations, for the largest of a response's many steps
_MISFIT = 0.3  # the logarithm of the innovations' variance over the black box's, beyond what overfitting explains
LATE = 2  # steps by which a black box may take a slow start for a dead time


class Contradiction(NamedTuple):
    """A statement that the log rules out, with what the log shows instead, in scaled signals and steps."""

    output: int
    drive: int
    key: str | None  # None if only the pair's statements together are ruled out
    shown: tuple[float, ...] = ()


def contradictions(
    box: Posterior, delays: Indices, known: Statements, transfers: dict[int, TransferFit]
) -> list[Contradiction]:
    """Test each statement. ``box`` and its ``delays`` are the black box's, which was told nothing.

    Likelihood ratios among transfer functions are the sharper tests, but a statement must cost more than their misfit
    does. Where that is large, the black box judges the gains and the dead times too.
    """
    found, ramps, unsuited = list[Contradiction](), integrating(box), set(range(len(known))) - transfers.keys()
    for i, held in transfers.items():
        released = _refitted(held, [Statement(integrating=s.integrating) for s in known[i]], delays[i])
        excess = max(float(np.log(released.model.variance / box.core.S[i, i])), 0.0)
        for drive, key, shown in _by_likelihood(held, released, delays[i], excess * held.record.rows):
            # A black box that integrates just where it is said to needs no transfer function to agree.
            if key != "integrating" or excess < _MISFIT or ramps[i, drive] != known[i][drive].integrating:
                found.append(Contradiction(i, drive, key, shown))
        if excess >= _MISFIT and usual_gap(np.isfinite(held.record.outputs[:, 0])) == 1:
            unsuited.add(i)  # between slow readings, the black box only guesses
    judged = [one for one in _by_black_box(box, delays, known) if one.output in unsuited]
    return list({one[:3]: one for one in (*found, *judged)}.values())


def _refitted(fit: TransferFit, known: Sequence[Statement], delays: Indices) -> TransferFit:
    return fit if list(known) == list(fit.known) else fit_transfers(fit.record, known, delays, fit.model)


def _by_likelihood(
    held: TransferFit, released: TransferFit, delays: Indices, allowance: float
) -> Iterator[tuple[int, str | None, tuple[float, ...]]]:
    """Yield each of an output's statements that makes its fit clearly worse, while the others are released."""

    def alone(drive: int, statement: Statement) -> list[Statement]:
        return [statement if j == drive else other for j, other in enumerate(released.known)]

    def with_statement(drive: int, statement: Statement) -> TransferFit:
        return _refitted(released, alone(drive, statement), delays)

    stated = {drive: statement for drive, statement in enumerate(held.known) if statement.keys}
    for drive, statement in list(stated.items()):
        if statement.integrating is not None:
            other = with_statement(drive, Statement(integrating=not statement.integrating))
            settling = max(_shown(other.model.transfers[drive], "time_constants"), default=0.0)
            shows = not statement.integrating or settling < len(held.record.outputs)
            if shows and other.misfit + _WORSE < min(released.misfit, held.misfit):
                released = other
                del stated[drive]
                yield drive, "integrating", ()
    allowed = released.misfit + _WORSE + allowance
    # Any sign suits a response that turns round after the log has ended, so signs are tested in the form found.
    for drive, statement in list(stated.items()):
        (gain,) = _shown(released.model.transfers[drive], "gain")
        opposed = (
            statement.gain and not statement.no_effect and all(np.sign(end) != np.sign(gain) for end in statement.gain)
        )
        if opposed and replace(released, known=alone(drive, statement.only("gain"))).refined().misfit > allowed:
            stated[drive] = statement._replace(gain=None)
            yield drive, "gain", (gain,)
    if held.misfit < allowed + sum(len(statement.keys) for statement in held.known):  # of many, one is off by chance
        return
    for drive, statement in stated.items():
        keys = [key for key in statement.keys if key != "integrating"]
        wrong = [key for key in keys if with_statement(drive, statement.only(key)).misfit > allowed]
        yield from ((drive, key, _shown(released.model.transfers[drive], key)) for key in wrong)
        if not wrong and len(keys) > 1 and with_statement(drive, statement).misfit > allowed:
            yield drive, None, ()


def _shown(transfer: Transfer | None, key: str) -> tuple[float, ...]:
    """Return a transfer's value for a key. A resonant one has time constants only if it does not oscillate."""
    assert transfer is not None
    if key != "time_constants":
        return (getattr(transfer, key),)
    if not transfer.resonant:
        return tuple(np.exp(transfer.shape).tolist())
    time, damping = np.exp(transfer.shape[:2]).tolist()
    return tuple(time * (damping + sign * np.sqrt(damping**2 - 1)) for sign in (1, -1) if damping >= 1)


def _by_black_box(box: Posterior, delays: Indices, known: Statements) -> Iterator[Contradiction]:
    """Yield each gain and dead time that lies clearly outside the black box's uncertainty."""
    steps = telling_steps(box)
    mean, derivatives = box.step_responses(steps)
    variance = np.sum(derivatives**2, axis=0)
    if box.beyond is not None:
        variance += np.sum(box.beyond[:, np.minimum(steps, box.beyond.shape[1] - 1)] ** 2, axis=0)
    clear = np.abs(mean) > _ANYWHERE * np.sqrt(variance) + 1e-9
    early, ramps = (clear & silent_steps(known, steps)).any(axis=0), integrating(box)
    gains, by_parameter = stated_gains(box, known)
    for (i, j), gain in np.ndenumerate(gains):
        statement = known[i][j]
        comparable = ramps[i, j] == bool(statement.integrating)
        if statement.no_effect:
            wrong = early[i, j]
        else:
            low, high = statement.gain or (-np.inf, np.inf)
            if not comparable:  # a gain and a slope share only their sign
                low, high = -np.inf if low < 0 else 0.0, np.inf if high > 0 else 0.0
            wrong = abs(gain - np.clip(gain, low, high)) > CLEAR * np.linalg.norm(by_parameter[:, i, j]) + 1e-9
        if wrong:
            yield Contradiction(i, j, "gain", (gain,) if comparable else ())
        late = statement.dead_time and clear[:, i, j].any() and delays[i, j] > statement.dead_time.high + LATE
        if statement.dead_time and (early[i, j] or late):
            yield Contradiction(i, j, "dead_time", (float(delays[i, j]),))


def contradiction_findings(
    found: Sequence[Contradiction], pairs: Sequence[KnownPair], units: Matrix, log: Log
) -> Iterator[Finding]:
    """Word each contradiction in the user's units. ``units`` holds the gains that are 1 in scaled signals."""
    drive_names, by_signals = (*log.input_names, *log.disturbance_names), {pair[1:3]: pair for pair in pairs}
    for output, drive, key, shown in sorted(found, key=lambda one: by_signals[one[:2]].place):
        pair = by_signals[output, drive]
        effect = f"the effect of {quoted(drive_names[drive])} on {quoted(log.output_names[output])}"
        unit, suffix = log.period, " s"
        if key == "gain":
            unit, suffix = units[output, drive] / (log.period if pair.integrating else 1.0), ""
        message = f"The log contradicts {toml_key(*pair.key, *filter(None, [key]))}, about {effect}: {_said(pair, key)}"
        if shown:
            message += f", but the log shows about {listed(f'{value * unit:.3g}{suffix}' for value in shown)}"
        remedy = "The model keeps to what is stated. Correct or remove it, or check the log's columns and units."
        yield Finding("known_contradicted", "warning", f"{message}.", remedy)


def _said(pair: KnownPair, key: str | None) -> str:
    if key == "gain":
        return "there is said to be none" if pair.no_effect else f"its gain is said to be {pair.gain}"
    if key == "dead_time":
        return f"its dead time is said to be {pair.dead_time} s"
    if key == "time_constants":
        lags = listed(f"{lag} s" for lag in pair.time_constants or ())
        return f"its time constants are said to be {lags}" if lags else "it is said to have no lag"
    if key == "integrating":
        return "it is said to integrate, but settles" if pair.integrating else "it is said to settle, but integrates"
    return "each of its values is possible, but not all together"
