"""The result of a sweep as text."""

from math import isfinite

from controller.wording import counted, duration, printable
from msmpc.terminal.tables import aligned
from msmpc.verification.sweep.faults import spelled
from msmpc.verification.sweep.outcome import SweepPoint
from msmpc.verification.sweep.search import SweepFigures

_NOTABLE = 0.01  # a share of steps without control that deserves a word
_FAILURES = {
    "diverged": "the plant runs away",
    "shut_down": "the controller shuts down",
    "no_control": "the plant is on its safe input or its own controller too often",
    "oscillation": "{} does not settle",
    "offset": "{} stays off its set-point",
    "excursion": "{} is passed by far",
    "violations": "{} is violated too often",
}


def sweep_text(sweep: SweepFigures, plant: str | None, steps: int, seed: int) -> str:
    """Return what ``msmpc verify --sweep`` prints: a row for each amount that was tried, and the conclusion."""
    where = plant or "the design's own model"
    tracked = list(next((point.rms_errors for point in sweep.points if point.rms_errors), {}))
    rows = [
        [sweep.kind, *(f"RMS error of {printable(name)}" for name in tracked), "unrest", "violated", "uncontrolled"]
    ]
    for point in sweep.points:
        errors = [f"{point.rms_errors[name]:.3g}" if point.rms_errors else "-" for name in tracked]
        shares = [f"{share:.1%}" if isfinite(share) else "-" for share in (point.violated, point.uncontrolled)]
        unrest = f"{point.unrest:.2f}" if isfinite(point.unrest) else "-"
        rows.append([spelled(sweep.kind, point.amount), *errors, unrest, *shares])
    outcomes = ["", *(_outcome(point) for point in sweep.points)]
    table = [f"{line}  {outcome}".rstrip() for line, outcome in zip(aligned(rows).split("\n"), outcomes, strict=True)]
    title = (
        f"{counted(sweep.trials, 'trial')} of {counted(steps, 'step')} for each {sweep.kind} on {where}, seed {seed}"
    )
    verdict = f"verdict: {'fail' if sweep.holds_up_to is None else 'pass'}. {headline(sweep)}. {reason(sweep)}"
    return "\n".join([title, "", *table, "", verdict, *_notes(sweep)])


def headline(sweep: SweepFigures) -> str:
    if sweep.holds_up_to is None:
        return "The loop fails even with no fault added"
    most = spelled(sweep.kind, sweep.holds_up_to)
    if sweep.kind == "delay":
        return f"The loop holds with commands up to {most} late, or {sweep.holds_up_to / sweep.period:.3g} periods"
    if sweep.kind == "loss":
        return f"The loop holds with up to {most} of its commands lost"
    return f"The loop holds with gains of {sweep.holds_down_to:g} to {most} times the plant's"


def reason(sweep: SweepFigures) -> str:
    """Say what goes wrong at the amounts next to those that hold."""
    if sweep.holds_up_to is None:
        return f"There {_outcome(sweep.points[0])}."
    below = [point for point in sweep.points if point.amount < (sweep.holds_down_to or 0.0)][-1:]
    failed = below + [point for point in sweep.points if point.amount == sweep.fails_at]
    sentences = [f"At {spelled(sweep.kind, point.amount)}, {_outcome(point)}." for point in failed]
    return " ".join(sentences + ["No more was tried."] * (sweep.fails_at is None))


def _outcome(point: SweepPoint) -> str:
    return "holds" if point.outcome == "holds" else _FAILURES[point.outcome].format(printable(point.subject or ""))


def _notes(sweep: SweepFigures) -> list[str]:
    link, notes = sweep.link, []
    if sweep.kind == "gain" or sweep.holds_up_to is None:
        return []
    if (share := next(one.uncontrolled for one in sweep.points if one.amount == sweep.holds_up_to)) > _NOTABLE:
        notes.append(f"note: at the most that holds, the plant is already without control on {share:.1%} of steps.")
    if any(point.amount == sweep.fails_at and point.outcome == "no_control" for point in sweep.points):
        notes.append(
            f"note: the link sets this limit, since the plant follows a plan for only "
            f"{counted(link.plan_steps, 'step')}. Raise its plan_steps to bridge more."
        )
    if sweep.kind == "delay":
        notes.append(
            f"note: this is the whole round trip. A command that takes over {duration(link.cutoff * sweep.period)} "
            "acts as a plan, which allows for the delay. A dead time in the plant itself is not allowed for; "
            "`design` prints the margin for that."
        )
        if not link.true_arrival:
            notes.append(
                "note: in this plant, a command that is in time acts from the start of its period. For the effect "
                "of a part of a period, set true_arrival = true under [link]."
            )
    return notes
