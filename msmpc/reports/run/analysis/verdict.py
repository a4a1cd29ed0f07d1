"""A verdict on a run's figures."""

from collections.abc import Iterator
from math import isnan

from controller.wording import counted, listed
from msmpc.reports.run.analysis.figures import RunGrade, RunLevel, RunSummary

_NOTABLE = 0.01  # the share of steps from which misses and fallbacks colour the verdict
_OFTEN_SOFTENED = 0.1
_FEWEST_ALLOWED = 3  # violations; a run that allows fewer could well show none although the promise is broken


def grade_run(summary: RunSummary) -> RunGrade:
    """Grade a run: harm makes it poor, and missing steps or other concerns keep it from being good."""
    missing = list(_missing_steps(summary))
    if not summary.steps:
        reasons = missing or ["No sample that fits the design had come in yet."]
        return RunGrade("note", "The log holds no steps", reasons)
    grade, headline, reason = _judge_promise(summary)
    concerns, harm = [*missing, *_concerns(summary)], dict(_harm(summary))
    if harm:
        return RunGrade("poor", next(iter(harm.values())), [*harm, reason, *concerns])
    if missing and grade in ("good", "caution"):
        return RunGrade("caution", "Part of the run is not in the log", [*missing, reason, *concerns[len(missing) :]])
    if summary.closed is False and grade == "good":
        headline += " as far as the log goes" * bool(summary.limits)
        reason += f" The log is not closed, and says nothing of what came after step {summary.last_k}."
    if concerns and grade == "good":
        grade, headline = "caution", f"{headline}, but the run needs a look"
    return RunGrade(grade, headline, [reason, *concerns])


def percent(share: float) -> str:
    """Format a share as a percentage. One above 0 never reads as 0."""
    if isnan(share):
        return "-"
    return f"{100 * share:.2g} %" if 0 < share < 0.01 else f"{100 * share:.1f} %"


def _harm(summary: RunSummary) -> Iterator[tuple[str, str]]:
    """Yield a reason and a headline for each thing that makes a run poor, however rare the violations were."""
    if outside := [name for name, figures in summary.inputs.items() if figures.outside_bounds]:
        yield f"That is so of {listed(outside)}.", "An input left its bounds"
    if summary.shadow:
        return
    for limit in (limit for limit in summary.limits if limit.excursion == "far"):
        size = f"{limit.name} was passed by {limit.worst_excursion:.3g} at step {limit.worst_excursion_k}"
        headline = "The promise was broken" if limit.promise == "broken" else "A limit was passed by far"
        yield f"{size}, where noise explains up to {limit.explained_excursion:.3g}.", headline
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
        return "poor", "The promise was broken", f"{fact}."
    if worst.promise == "close":
        return "caution", "At the edge of the promise", f"{fact}. In a run of this length, chance can explain that."
    fewest = min(read, key=lambda limit: limit.read * limit.promised)
    if fewest.read * fewest.promised < _FEWEST_ALLOWED:
        readings = counted(fewest.read, "reading")
        return "caution", "Too short to judge the promise", f"{fact}, but {fewest.name} had only {readings}."
    return "good", "The promise held", f"{'At worst, ' * (len(read) > 1)}{fact}."


def _concerns(summary: RunSummary) -> Iterator[str]:
    """Yield a sentence for each thing that deserves a look."""
    steps, statuses, timing, health = summary.steps, summary.statuses, summary.timing, summary.health
    if health.drifted_steps:
        since = f"The model was reported as drifted at step {health.first_drifted_k}"
        remedy = "Log a new experiment and design again." if health.drifted_at_end else "It has recovered."
        harmless = " The plant differs from its log, but control did not suffer." * (
            summary.closed is not None and not health.suffering_steps
        )
        yield f"{since}.{harmless} {remedy}"
    if health.suffering_steps:
        share = percent(health.suffering_steps / steps)
        yield f"Control was suffering on {share} of steps, first at step {health.first_suffering_k}."
    for limit in (limit for limit in summary.limits if limit.excursion == "spike" and not summary.shadow):
        size = f"{limit.worst_excursion:.3g} at step {limit.worst_excursion_k}"
        yield f"A spike passed {limit.name} by {size}. Check its sensor."
    for name, figures in summary.inputs.items():
        if figures.over_max_move:
            yield f"The device moved {name} by more than its max_move on {counted(figures.over_max_move, 'step')}."
        if figures.cut_short:
            yield f"The device switched {name} within its min_on or min_off {counted(figures.cut_short, 'time')}."
    if frozen := [name for name, signal in summary.signals.items() if signal.frozen]:
        yield f"Readings of {listed(frozen)} were stuck, so they may hide violations."
    if statuses["safe"]:
        yield f"The controller gave the safe input on {counted(statuses['safe'], 'step')}."
    if statuses["fallback"] > _NOTABLE * steps:
        yield f"{percent(statuses['fallback'] / steps)} of steps had no fresh plan, and followed the last one."
    if statuses["softened"] > _OFTEN_SOFTENED * steps:
        yield f"On {percent(statuses['softened'] / steps)} of steps no plan could keep every limit."
    if timing.missed > _NOTABLE * steps:
        yield f"The budget was missed on {percent(timing.missed / steps)} of steps."
    if timing.plant is not None and not summary.shadow:
        total = sum(timing.plant.sources.values())
        if (without := total - timing.plant.sources["command"] - summary.track_steps) > _NOTABLE * total:
            yield f"The plant had no command in time on {percent(without / total)} of its steps."
    elif summary.unanswered_samples > _NOTABLE * steps:
        yield f"{counted(summary.unanswered_samples, 'sample')} never reached the controller, or came too fast for it."
    unusable = {name: one.missing + max(one.absurd, one.rejected) for name, one in summary.signals.items()}
    if unread := [name for name, count in unusable.items() if count > _NOTABLE * steps]:
        yield f"Readings of {listed(unread)} were missing, absurd or rejected on over {100 * _NOTABLE:g} % of steps."
