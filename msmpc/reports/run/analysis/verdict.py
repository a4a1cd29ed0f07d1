"""A verdict on a run's figures."""

from collections.abc import Iterator

from controller.wording import counted, listed
from msmpc.reports.run.analysis.concerns import (
    after,
    delay_remarks,
    find_concerns,
    main_incident,
    percent,
)
from msmpc.reports.run.analysis.figures import RunGrade, RunLevel, RunSummary

_FEWEST_ALLOWED = 3  # violations; a run that allows fewer could well show none although the promise is broken


def grade_run(summary: RunSummary) -> RunGrade:
    """Grade a run: harm makes it poor, and missing steps or other concerns keep it from being good."""
    missing = list(_missing_steps(summary))
    if not summary.steps:
        reasons = missing or ["No sample that fits the design had come in yet."]
        return RunGrade("note", "The log holds no steps", reasons)
    grade, headline, reason = _judge_promise(summary)
    harm, remarks = dict(_harm(summary)), list(delay_remarks(summary))
    concerns = list(find_concerns(summary, harmed=bool(harm) or grade == "poor"))
    if harm:
        return RunGrade("poor", next(iter(harm.values())), [*harm, reason, *missing, *concerns, *remarks])
    if missing and grade in ("good", "caution"):
        return RunGrade("caution", "Part of the run is not in the log", [*missing, reason, *concerns, *remarks])
    if summary.closed is False and grade == "good":
        headline += " as far as the log goes" * bool(summary.limits)
        reason += f" The log is not closed, and says nothing of what came after step {summary.last_k}."
    if concerns and grade == "good":
        incident = main_incident(summary)
        grade, headline = "caution", f"{headline}, but the run {f'had {incident}' if incident else 'needs a look'}"
    return RunGrade(grade, headline, [reason, *missing, *concerns, *remarks])


def _harm(summary: RunSummary) -> Iterator[tuple[str, str]]:
    """Yield a reason and a headline for each thing that makes a run poor, however rare the violations were."""
    if outside := [name for name, figures in summary.inputs.items() if figures.outside_bounds]:
        yield f"That is so of {listed(outside)}.", "An input left its bounds"
    if summary.shadow:
        return
    for limit in (limit for limit in summary.limits if limit.excursion == "far"):
        size = f"{limit.name} was passed by {limit.worst_excursion:.3g} at step {limit.worst_excursion_k}"
        headline = "The promise was broken" if limit.promise == "broken" else "A limit was passed by far"
        in_headline, sentence = after(summary.diagnosis.limits.get(limit.name))
        yield f"{size}, where noise explains up to {limit.explained_excursion:.3g}.{sentence}", headline + in_headline
    if summary.shutdown_k is not None:
        yield f"The shutdown latch was set at step {summary.shutdown_k}.", "The controller shut down"


def _missing_steps(summary: RunSummary) -> Iterator[str]:
    if summary.lost_lines:
        where = f", {summary.lost_at_end:,} of them at its end" * bool(summary.lost_at_end)
        yield f"The log lacks {counted(summary.lost_lines, 'step')}{where}. Nothing is known of the limits there."
    if summary.earlier_steps:
        yield f"The parts with the first {counted(summary.earlier_steps, 'step')} are not here, and are not judged."


def _judge_promise(summary: RunSummary) -> tuple[RunLevel, str, str]:
    """Return the grade, the headline and the reason that the violations alone would give."""
    if summary.shadow:
        return "note", "A shadow run", "Nothing was sent: the outputs and their violations are not this controller's."
    if summary.track_steps == summary.steps:
        return "note", "A run in track", "Something else drove the inputs: the violations are not this controller's."
    if not summary.limits:
        return "good", "No limit to keep", "No output has a limit, so nothing was promised."
    read = [limit for limit in summary.limits if limit.read]
    if not read:
        return "caution", "The promise cannot be judged", "No limit had its readings at any step."
    worst = max(read, key=lambda limit: (limit.promise == "broken", limit.share / limit.promised))
    fact = f"{worst.name} was violated on {percent(worst.share)} of steps, where {percent(worst.promised)} is allowed"
    if worst.promise == "broken":
        in_headline, sentence = after(summary.diagnosis.limits.get(worst.name))
        return "poor", f"The promise was broken{in_headline}", f"{fact}.{sentence * (worst.excursion != 'far')}"
    if worst.promise == "close":
        return "caution", "At the edge of the promise", f"{fact}. In a run of this length, chance can explain that."
    fewest = min(read, key=lambda limit: limit.read * limit.promised)
    if fewest.read * fewest.promised < _FEWEST_ALLOWED:
        readings = counted(fewest.read, "reading")
        return "caution", "Too short to judge the promise", f"{fact}, but {fewest.name} had only {readings}."
    return "good", "The promise held", f"{'At worst, ' * (len(read) > 1)}{fact}."
