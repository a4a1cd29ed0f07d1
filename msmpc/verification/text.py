"""The result of a verification as text."""

from collections.abc import Iterator

from controller.assess.extrapolation import SETPOINT_CODE
from controller.assess.loop import UNSTABLE_CODE
from controller.wording import counted, listed, quoted
from msmpc.terminal.tables import aligned
from msmpc.verification.settling import OBSTACLES
from msmpc.verification.stress.text import stress_notes, stress_reasons, stress_table
from msmpc.verification.verdict import MOST_SAFE, RATE_ALLOWANCE, Cost, LimitResult, SetpointResult, VerificationFigures

_UNCONTROLLED = 0.1  # a share of steps without a fresh plan that deserves a word
_CAUSES = {
    "limit": "a limit on an output holds it back",
    "input_bound": "an input is at its bound, so the set-point is out of reach",
    "input_cost": "an input's weight or price pulls against it",
    "other_setpoints": "the inputs cannot meet all the set-points at once",
    "unstable": "The loop is unstable on the design's own model.",
    "no_control": "Most steps had no fresh plan: the controller was blind, shut down or cut off.",
    "sensor": "Its sensor does not read the true value.",
    "actuator": "An actuator does not do what it is told.",
    "oscillation": "The loop is unstable, or the plant is far noisier than its log. Raise move_weight, or design from "
    "an experiment near this set-point.",
    "slow": "It is still approaching. Raise --steps, or lower move_weight for a faster loop.",
    "wrong_way": "An input is at its bound, and the output has moved away. Check the plant's signs against the log, "
    "and that the inputs can carry its load.",
    "not_offset_free": "The design has offset_free = false, so a load or an error of the model leaves an offset.",
    "offset": "The inputs could take it there by the model's gains, so the plant differs from the model here. Design "
    "from an experiment near this set-point.",
}
_MISFIT = "Check its signs, units and offsets against the log, and that the inputs' range can hold it."
_UNHELD = "Check that the inputs' range can hold it, or log a longer experiment."
_UNCERTAIN = "The log leaves the plant too uncertain for this loop. Log a longer experiment, with larger steps."
_TOO_WIDE = "The loop does not hold every plant within the tolerance. Check the inputs' range, or narrow [tolerance]."


def result_text(result: VerificationFigures) -> str:
    """Return what ``msmpc verify`` prints: the figures, the verdict with its reasons, and notes."""
    plants = result.plant or f"plants drawn from the design's {'uncertainty' if result.has_log else 'tolerance'}"
    lines = [
        f"{counted(result.trials, 'trial')} of {counted(result.steps, 'step')} on {plants}, seed {result.seed}",
        "",
    ]
    if result.limits:
        lines += [*_limit_table(result), ""]
    lines += [f"{name:10}{figure}" for name, figure in _figures(result)]
    if result.stress:
        lines += ["", *stress_table(result.stress)]
    return "\n".join([*lines, "", f"verdict: {result.verdict}. {_reason(result)}", *_notes(result)])


def _percent(share: float, limit: LimitResult) -> str:
    return f"{share:.1%}" if limit.allowed > 0.02 else f"{100 * share:.3g}%"


def _limit_table(result: VerificationFigures) -> list[str]:
    worst = ["worst trial", "worst tenth", "worst excursion"]
    rows = [["limit", "allowed", "violated", f"{result.confidence:.0%} interval", *worst, ""]]
    for limit in result.limits:
        shares = (limit.allowed, limit.rate, limit.low, limit.high, limit.worst_trial, limit.worst_tenth)
        allowed, rate, low, high, *worst = (_percent(share, limit) for share in shares)
        rows.append(
            [limit.name, allowed, rate, f"{low} to {high}", *worst, f"{limit.worst_excursion:.3g}", limit.verdict]
        )
    lines = aligned([row[:-1] for row in rows]).split("\n")
    return [f"{line}  {row[-1]}".rstrip() for line, row in zip(lines, rows, strict=True)]


def _a_step(cost: Cost) -> str:
    return f"{cost.mean:.4g} a step" + ("" if cost.low is None else f" ({cost.low:.4g} to {cost.high:.4g})")


def _figures(result: VerificationFigures) -> Iterator[tuple[str, str]]:
    shown = {name: share for name, share in result.statuses.items() if share or name == "softened"}
    yield "steps", ", ".join(f"{share:.1%} {name}" for name, share in shown.items())
    yield from ((name, _a_step(cost)) for name, cost in (("cost", result.cost), ("bill", result.bill)) if cost)
    if result.rms_errors:
        yield "error", ", ".join(f"{name} {rms:.3g}" for name, rms in result.rms_errors.items()) + " (rms)"
    if result.setpoints:
        yield "settled", ", ".join(f"{one.name} {one.settled_error:+.3g}" for one in result.setpoints)
    if result.cycles:
        yield "starts", ", ".join(f"{one.name} {one.starts_per_hour:.3g}" for one in result.cycles) + " an hour"
    yield "health", f"drifted in {_of_trials(result.drifted, result)}, control suffered in {result.suffered:,}"
    if result.longest_lead_in:
        lead_in = counted(result.longest_lead_in, "step")
        yield "lead-in", f"up to {lead_in} not counted, while a plant that started outside a limit was brought in"


def _of_trials(count: int, result: VerificationFigures) -> str:
    return f"{count:,} of {counted(result.trials, 'trial')}"


def _reason(result: VerificationFigures) -> str:
    if result.verdict != "pass":
        ordinary = _failures(result) if result.verdict == "fail" else _open_questions(result)
        return " ".join([*ordinary, *stress_reasons(result.stress, result.verdict)])
    if not result.limits:
        return "No trial diverged. The design has no limits on outputs, so there was no promise to check."
    if all(limit.high <= limit.allowed for limit in result.limits):
        return "Every limit holds as promised."
    return f"No limit is violated more than {1 + RATE_ALLOWANCE:g} times as often as allowed."


def _failures(result: VerificationFigures) -> Iterator[str]:
    if result.diverged:
        origin, unheld = ("the log", _UNHELD) if result.has_log else ("the operating point", _TOO_WIDE)
        yield f"In {_of_trials(result.diverged, result)} the plant ran away, or stayed absurdly far from {origin}."
        yield _CAUSES["unstable"] if _found(result, UNSTABLE_CODE) else _MISFIT if result.plant else unheld
        return
    if result.shut_down:
        yield f"In {_of_trials(result.shut_down, result)} an output passed its shutdown value."
    for cycle in (cycle for cycle in result.cycles if cycle.cut_short):
        yield (
            f"{quoted(cycle.name)} switched before its min_on or min_off was over, {counted(cycle.cut_short, 'time')}. "
            "Check what else drives it, such as the plant's fallback, and that it follows its commands."
        )
    if result.safe_share > MOST_SAFE and not result.shut_down:
        yield (
            f"The plant was on its safe input for {result.safe_share:.0%} of the steps, since the controller was blind "
            "or cut off. If a sensor reports seldom, give its output an `interval`, and design again."
        )
    remedy = "a longer experiment" if result.plant is None and result.has_log else "an experiment on this plant"
    for limit in (limit for limit in result.limits if limit.far_trials):
        yield (
            f"In {_of_trials(limit.far_trials, result)} {limit.name} was passed by more than the "
            f"{limit.explained_excursion:.3g} that noise explains, and by up to {limit.worst_excursion:.3g}."
        )
    if broken := [limit.name for limit in result.limits if limit.low > limit.threshold]:
        yield f"The promise is broken for {listed(broken)}."
    if any(limit.verdict == "fail" for limit in result.limits):
        yield f"Widen the limits or the inputs' range, move the set-points away from them, or design from {remedy}."
    yield from _misses(result)


def _open_questions(result: VerificationFigures) -> Iterator[str]:
    if names := [limit.name for limit in result.limits if limit.verdict == "undecided"]:
        yield f"These trials cannot tell for {listed(names)}. Raise --trials or --steps."
        if result.logged_upsets:
            yield f"The log has only {counted(result.logged_upsets, 'upset')}, so a longer one may be needed too."
    yield from _misses(result)
    if result.plant is None and _found(result, UNSTABLE_CODE):
        yield f"{_CAUSES['unstable']} These trials may be too short to show it."
    if _found(result, SETPOINT_CODE):
        yield "Drawn plants cannot vouch for the real one so far from its log. Give --plant, or log it there."


def _found(result: VerificationFigures, code: str) -> bool:
    return any(finding.code == code for finding in result.findings)


def _misses(result: VerificationFigures) -> Iterator[str]:
    """Yield a sentence for each set-point that decides the verdict, and then their causes."""
    missed = [one for one in result.setpoints if one.verdict == result.verdict]
    for one in missed:
        how = (
            f"swings by {one.settled_error:.3g} about"
            if one.cause == "oscillation"
            else f"ends {_offset_in_words(one)}"
        )
        yield f"In {_of_trials(one.missed, result)} {quoted(one.name)} {how} its set-point."
    uncertain = () if result.plant else ("oscillation", "wrong_way", "offset")
    remedy = _UNCERTAIN if result.has_log else _TOO_WIDE
    yield from dict.fromkeys(remedy if one.cause in uncertain else _CAUSES[one.cause or ""] for one in missed)


def _offset_in_words(one: SetpointResult) -> str:
    return f"{abs(one.settled_error):.3g} {'above' if one.settled_error > 0 else 'below'}"


def _notes(result: VerificationFigures) -> Iterator[str]:
    statuses = result.statuses
    yield from (f"warning: {finding.message} {finding.remedy}" for finding in result.findings)
    yield from stress_notes(result.stress)
    for one in result.setpoints:
        if one.cause in OBSTACLES:
            yield f"note: {quoted(one.name)} settles {_offset_in_words(one)} its set-point: {_CAUSES[one.cause or '']}."
    if not result.diverged and statuses["safe"] + statuses["fallback"] + statuses["unanswered"] > _UNCONTROLLED:
        yield "note: many steps had no fresh plan, so these figures are partly those of the safe input."
    for limit in result.limits:
        if limit.verdict != "pass" and limit.last_tenth <= limit.threshold < limit.rate and not result.diverged:
            yield (
                f"note: {limit.name} is down to {_percent(limit.last_tenth, limit)} in the last tenth of a trial. "
                "Raise --steps to see the long run."
            )
    if result.plant is not None and not result.diverged and 2 * result.drifted > result.trials:
        yield "note: this plant differs from the design's model, so `run` would ask for a new experiment."
    if result.plant is None:
        yield "note: drawn plants follow the model and do not drift. To try faults or other physics, give --plant."
