"""What deserves a look in a run, in sentences that name the cause which its logs show."""

from collections.abc import Iterator
from math import isnan

from controller.wording import counted, duration, listed
from msmpc.reports.run.analysis.diagnosis import Explanation, IncidentFigures
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.analysis.incidents import BRIDGED

_NOTABLE = 0.01  # the share of steps from which misses and fallbacks colour the verdict
_OFTEN_SOFTENED = 0.1
_MOST_DELAY_CAUSES = 3


def percent(share: float) -> str:
    """Format a share as a percentage. One above 0 never reads as 0."""
    if isnan(share):
        return "-"
    return f"{100 * share:.2g} %" if 0 < share < 0.01 else f"{100 * share:.1f} %"


def after(cause: Explanation | None) -> tuple[str, str]:
    """Return what names an incident at the end of a headline, and as a further sentence."""
    return ("", "") if cause is None else (f" after {cause.label}", f" That came after {cause.label}: {cause.text}.")


def main_incident(summary: RunSummary) -> str | None:
    """Name the gravest incident that is a concern in itself."""
    return next((incident.label for incident in _grave_incidents(summary)), None)


def delay_remarks(summary: RunSummary) -> Iterator[str]:
    """Yield why commands or budgets were missed, and any stop or slow disk. These explain a grade, and change none."""
    delays, over_budget = summary.timing.delays, summary.timing.missed > _NOTABLE * summary.steps
    felt = [cause for cause in delays.causes if cause.missed_ticks or (over_budget and cause.where == "controller")]
    felt = [cause for cause in felt if cause.cause != "unknown"]
    yield from (cause.text for cause in sorted(felt, key=lambda cause: -cause.missed_ticks)[:_MOST_DELAY_CAUSES])
    yield from filter(None, [*delays.stops, delays.disk])


def find_concerns(summary: RunSummary, harmed: bool) -> Iterator[str]:
    """Yield a sentence for each thing that deserves a look. ``harmed`` says that the run is poor already."""
    steps, statuses, timing, health = summary.steps, summary.statuses, summary.timing, summary.health
    yield from _lapses(summary)
    if health.drifted_steps:
        yield from _model(summary, harmed)
    if health.suffering_steps:
        share, cause = percent(health.suffering_steps / steps), after(summary.diagnosis.suffering)[1]
        yield f"Control was suffering on {share} of steps, first at step {health.first_suffering_k}.{cause}"
    for limit in (limit for limit in summary.limits if limit.excursion == "spike" and not summary.shadow):
        size = f"{limit.worst_excursion:.3g} at step {limit.worst_excursion_k}"
        yield f"A spike passed {limit.name} by {size}. Check its sensor."
    for name, figures in summary.inputs.items():
        if figures.over_max_move:
            yield f"The device moved {name} by more than its max_move on {counted(figures.over_max_move, 'step')}."
        if figures.cut_short:
            yield f"The device switched {name} within its min_on or min_off {counted(figures.cut_short, 'time')}."
    if frozen := [str(one.subject) for one in summary.diagnosis.incidents if one.kind == "stuck_sensor"]:
        yield f"Readings of {listed(frozen)} were stuck, so they may hide violations."
    if statuses["safe"]:
        blind = ", for lack of readings" * (summary.causes["blind"] == statuses["safe"])
        yield f"The controller gave the safe input on {counted(statuses['safe'], 'step')}{blind}."
    if statuses["fallback"] > _NOTABLE * steps:
        yield f"{percent(statuses['fallback'] / steps)} of steps had no fresh plan, and followed the regulator."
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


def _grave_incidents(summary: RunSummary) -> Iterator[IncidentFigures]:
    """Yield the incidents that keep a run from being good, however well its limits were kept."""
    for incident in summary.diagnosis.incidents:
        lasting, often = incident.longest_steps > BRIDGED, incident.steps > _NOTABLE * summary.steps
        if incident.kind in ("outage", "plant_safe", "plant_fallback") or (
            incident.kind in ("stuck_actuator", "not_followed") and lasting and often
        ):
            yield incident


def _lapses(summary: RunSummary) -> Iterator[str]:
    """Yield a sentence for each way in which the plant was out of the controller's hands."""
    named = {(cause.kind, cause.subject) for cause in summary.diagnosis.limits.values() if not summary.shadow}
    for incident in _grave_incidents(summary):
        clause, comma, hint = incident.text.partition(", as ")
        opening = "There was an outage: the" if incident.kind == "outage" else "The"
        lapse = f"{opening}{clause.removeprefix('the')} for {counted(incident.steps, 'step')}"
        lapse += f" ({duration(incident.steps * summary.period_s)})"
        if incident.episodes > 1:
            longest = f"the longest had {incident.longest_steps:,} from step {incident.longest_k}"
            yield f"{lapse}{comma}{hint}. Of {incident.episodes:,} episodes, {longest}."
        elif (incident.kind, incident.subject) not in named:
            yield f"{lapse} from step {incident.first_k}{comma}{hint}."
        if incident.kind == "outage" and summary.timing.plant is None:
            yield f"A plant goes to its safe input after {BRIDGED} such steps by default; its --timing says if it did."


def _model(summary: RunSummary, harmed: bool) -> Iterator[str]:
    """Say whether the controller's reports of drift were drift, and what to do about them."""
    health, diagnosis = summary.health, summary.diagnosis
    if diagnosis.mismatch:
        causes = listed(dict.fromkeys(cause.label for cause in diagnosis.mismatch))
        rose = f"The model's errors rose after {causes}: {diagnosis.mismatch[0].text}."
        if diagnosis.drift_k is not None:
            yield rose
        elif not diagnosis.model_judged:
            yield f"{rose} The run has too few undisturbed steps to say whether the plant has changed too."
        else:
            yield f"{rose} Apart from that, the plant behaved as in its log."
    if diagnosis.drift_k is None:
        return
    sentences = [f"The model was reported as drifted at step {diagnosis.drift_k}."]
    changes = [str(one.subject) for one in diagnosis.incidents if one.kind == "injected_change"]
    sentences += [f"The plant's faults changed its {listed(changes)}."] * bool(changes)
    troubled = harmed or main_incident(summary) is not None
    if summary.closed is not None and not (troubled or health.suffering_steps or summary.statuses["safe"]):
        sentences.append("The plant differs from its log, but control did not suffer.")
    if not health.drifted_at_end:
        sentences.append("It has recovered.")
    elif diagnosis.fading:
        sentences.append(
            "Its errors are dying away, as when a load, a sensor's fault or an unusual operating point has passed. "
            "If they come back, design again from a new experiment."
        )
    elif not diagnosis.inputs_reported:
        sentences.append(
            "The plant does not report `applied`, so a lost command or a faulty actuator would look the same. "
            "Rule those out before you design again."
        )
    elif main_incident(summary) is None:
        sentences.append("Log a new experiment and design again.")
    else:
        sentences.append("A load or a changed plant can do that. Mend the rest first, and see whether it stays.")
    yield " ".join(sentences)
