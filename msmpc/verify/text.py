"""A verification's result, for a person."""

from controller.wording import counted, listed
from msmpc.reports.design.text import aligned
from msmpc.verify.verdict import TOLERANCE, LimitResult, Result

_UNCONTROLLED = 0.1  # a share of steps without a fresh plan that deserves a word


def result_text(result: Result) -> str:
    plants = "plants drawn from the design's uncertainty" if result.plant is None else result.plant
    lines = [
        f"{counted(result.trials, 'trial')} of {counted(result.steps, 'step')} on {plants}, seed {result.seed}",
        "",
    ]
    if result.limits:
        lines += [*_limit_table(result), ""]
    lines += [f"{name:10}{figure}" for name, figure in _figures(result)]
    return "\n".join([*lines, "", f"verdict: {result.verdict}. {_reason(result)}", *_notes(result)])


def _percent(share: float, limit: LimitResult) -> str:
    return f"{share:.1%}" if limit.allowed > 0.02 else f"{100 * share:.3g}%"


def _limit_table(result: Result) -> list[str]:
    rows = [["limit", "allowed", "violated", f"{result.confidence:.0%} interval", "worst trial", "worst tenth", ""]]
    for limit in result.limits:
        shares = (limit.allowed, limit.rate, limit.low, limit.high, limit.worst_trial, limit.worst_tenth)
        allowed, rate, low, high, *worst = (_percent(share, limit) for share in shares)
        rows.append([limit.name, allowed, rate, f"{low} to {high}", *worst, limit.verdict])
    lines = aligned([row[:-1] for row in rows]).split("\n")
    return [f"{line}  {row[-1]}".rstrip() for line, row in zip(lines, rows, strict=True)]


def _figures(result: Result) -> list[tuple[str, str]]:
    shown = {name: share for name, share in result.statuses.items() if share or name == "softened"}
    figures = [("steps", ", ".join(f"{share:.1%} {name}" for name, share in shown.items()))]
    if (cost := result.cost) is not None:
        interval = "" if cost.low is None else f" ({cost.low:.4g} to {cost.high:.4g})"
        figures.append(("cost", f"{cost.mean:.4g} a step{interval}"))
    if result.rms_errors:
        figures.append(("error", ", ".join(f"{name} {rms:.3g}" for name, rms in result.rms_errors.items()) + " (rms)"))
    figures.append(("health", f"drifted in {result.drifted:,} of {counted(result.trials, 'trial')}"))
    if result.longest_lead_in:
        lead_in = counted(result.longest_lead_in, "step")
        figures.append(("lead-in", f"up to {lead_in} not counted, before a plan could keep every limit"))
    return figures


def _reason(result: Result) -> str:
    if result.diverged:
        return (
            f"In {result.diverged:,} of {counted(result.trials, 'trial')} the plant ran away, or stayed absurdly far "
            "from the log. Check its signs, units and offsets against the log, and that the inputs' range can hold it."
        )
    if result.verdict == "fail":
        remedy = "a longer experiment" if result.plant is None else "an experiment on this plant"
        return (
            f"The promise is broken for {_names(result)}. Widen the limits or the inputs' range, move the set-points "
            f"away from the limits, or design from {remedy}."
        )
    if result.verdict == "undecided":
        return f"These trials cannot tell for {_names(result)}. Raise --trials or --steps."
    if not result.limits:
        return "No trial diverged. The design has no limits on outputs, so there was no promise to check."
    if all(limit.high <= limit.allowed for limit in result.limits):
        return "Every limit holds as promised."
    return f"No limit is violated more than {1 + TOLERANCE:g} times as often as allowed."


def _names(result: Result) -> str:
    return listed(limit.name for limit in result.limits if limit.verdict == result.verdict)


def _notes(result: Result) -> list[str]:
    notes, statuses = [], result.statuses
    if not result.diverged and statuses["safe"] + statuses["fallback"] + statuses["unanswered"] > _UNCONTROLLED:
        notes.append("note: many steps had no fresh plan, so these figures are partly those of the safe input.")
    for limit in result.limits:
        if limit.verdict != "pass" and limit.last_tenth <= limit.threshold < limit.rate and not result.diverged:
            notes.append(
                f"note: {limit.name} is down to {_percent(limit.last_tenth, limit)} in the last tenth of a trial. "
                "Raise --steps to see the long run."
            )
    if result.plant is not None and not result.diverged and 2 * result.drifted > result.trials:
        notes.append("note: this plant differs from the design's model, so `run` would ask for a new experiment.")
    if result.plant is None:
        notes.append("note: drawn plants are linear and do not drift. To try faults or other physics, give --plant.")
    return notes
