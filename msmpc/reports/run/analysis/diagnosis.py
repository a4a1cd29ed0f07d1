"""Which incident came with each harm of a run, and whether the model's errors show drift or only those incidents."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import Struct

from controller.arrays import Indices, Vector
from controller.synthesis.constants import CONTROL_WINDOW, HEALTH_WINDOW
from controller.wording import counted, duration
from msmpc.reports.run.analysis.episodes import Episodes, streaks
from msmpc.reports.run.analysis.incidents import Incident, IncidentKind
from msmpc.reports.run.analysis.quality import HUGE, LimitFigures, beyond, excess
from msmpc.reports.run.data import Flags, RunData

_VERDICT_STEPS = 20  # by which the controller's mismatch may lag
# The mismatch forgets an incident with the time constant HEALTH_WINDOW, but not exactly, since it is the larger of two
# ratios. Allowing for twice as long keeps that tail from being read as drift.
_FORGETTING = 2 * HEALTH_WINDOW


class IncidentFigures(Struct):
    kind: IncidentKind
    subject: str | None  # a signal, or an injected fault
    label: str
    text: str
    steps: int
    episodes: int
    first_k: int
    longest_k: int
    longest_steps: int


class Explanation(Struct):
    """The episode of an incident during which, or soon after which, something began."""

    kind: IncidentKind
    subject: str | None
    label: str  # such as "an outage"
    text: str  # a clause, such as "the plant had no command for 20 steps (20 ms) from step 1105"


class Diagnosis(Struct):
    incidents: list[IncidentFigures]
    limits: dict[str, Explanation]  # of a far excursion, or else of most of the violations of a broken promise
    suffering: Explanation | None
    mismatch: list[Explanation]  # of the times at which the controller reported drift
    drift_k: int | None  # of the first report of drift that no incident explains
    fading: bool  # at the end, the mismatch falls as it does once the errors are gone
    model_judged: bool  # enough steps were free of incidents to show drift
    inputs_reported: bool  # by the plant; otherwise its samples cannot show a lost command or a faulty actuator


def diagnose(run: RunData, incidents: Sequence[Incident], limits: Sequence[LimitFigures]) -> Diagnosis:
    """Find the incident behind each far excursion, broken promise, poor control and report of drift."""
    # What lasts from the start, and for most of a run, says little about why something happened when it did.
    ranked = sorted(incidents, key=lambda one: one.episodes.start[0] < run.memory and 2 * one.steps > run.advance.sum())
    harmful = [replace(incident, episodes=incident.harmful(run.memory)) for incident in ranked]
    explained: dict[str, Explanation | None] = {}
    for limit, figures in zip(run.limits, limits, strict=True):
        if figures.excursion == "far":
            distance = beyond(run, limit)
            # After a restart, several steps have the same number.
            worst = run.periods[[np.nanargmax(np.where(run.k == figures.worst_excursion_k, distance, -np.inf))]]
            streak = Episodes.of_steps(run, _joined_over_gaps(distance))
            began = streak.start[streak.latest(worst, worst)]
            explained[limit.name] = _explain(run, harmful, began - run.memory, worst, np.ones(1))
        elif figures.promise == "broken":
            explained[limit.name] = _explain_most(run, harmful, _joined_over_gaps(excess(run, limit)), run.memory)
    # However brief, an incident can hide from the controller what acted on the plant.
    upsetting = [incident for incident in (*harmful, *ranked) if incident.kind != "injected_change"]
    lag, drifted = run.memory + _VERDICT_STEPS, Episodes.of_steps(run, run.drifted)
    onsets = [_explain(run, upsetting, start - lag, start, np.ones(1)) for start in drifted.start[:, None]]
    touched = np.any([np.zeros(run.steps, bool), *(one.episodes.covers(run.periods, lag) for one in upsetting)], axis=0)
    # A report of drift stands if no incident came with its start, or if it outlasts what the incidents can explain.
    lasted = run.periods[run.drifted & (_calm_mismatch(run, touched) >= 1)]
    outlasting = set(drifted.latest(lasted, lasted).tolist())
    causes = [None if place in outlasting else onset for place, onset in enumerate(onsets)]
    return Diagnosis(
        incidents=[_figures(incident) for incident in incidents],
        limits={name: found for name, found in explained.items() if found is not None},
        suffering=_explain_most(run, harmful, run.suffering & ~run.track, run.memory + CONTROL_WINDOW),
        mismatch=list({(one.kind, one.subject): one for one in reversed(causes) if one is not None}.values())[::-1],
        drift_k=next((k for k, cause in zip(drifted.k.tolist(), causes, strict=True) if cause is None), None),
        fading=_is_fading(run),
        model_judged=bool(np.sum(~touched) >= HEALTH_WINDOW),
        inputs_reported=not any(np.isnan(values).all() for values in run.applied.values()),
    )


def _joined_over_gaps(distance: Vector) -> Flags:
    """Flag the steps beyond a limit, where one without a reading counts as the last with one."""
    latest = np.maximum.accumulate(np.where(np.isnan(distance), 0, np.arange(len(distance))))
    return np.asarray(distance[latest] > 0)


def _explain_most(run: RunData, incidents: Sequence[Incident], flags: Flags, before: int) -> Explanation | None:
    """Return the incident that came with the beginnings of most of the flagged steps."""
    episodes = Episodes.of_steps(run, flags)
    return _explain(run, incidents, episodes.start - before, episodes.start + run.memory, episodes.lengths)


def _explain(
    run: RunData, incidents: Sequence[Incident], first: Indices, last: Indices, weights: Indices | Vector
) -> Explanation | None:
    """Return the first incident that overlaps ranges of periods with over half of the weight."""
    for incident in incidents:
        episodes = incident.episodes
        places = episodes.latest(first, last)
        if 2 * np.sum(weights * (places >= 0)) > np.sum(weights):
            place = places[np.argmax(weights * (places >= 0))]
            steps, k = int(episodes.lengths[place]), int(episodes.k[place])
            when = f"for {counted(steps, 'step')} ({duration(steps * run.period)}) from step {k}"
            text = f"{incident.clause.partition(', as ')[0]} {when if steps > 1 else f'at step {k}'}"
            return Explanation(incident.kind, incident.subject, incident.label, text)
    return None


def _calm_mismatch(run: RunData, touched: Flags) -> Vector:
    """Return the mismatch less what is left of its rise on the ``touched`` steps, and 0 on those.

    The mismatch is a running mean. So what an incident has added dies away at a known rate, and what stays is drift.
    """
    mismatch, calm = np.nan_to_num(run.mismatch).clip(0.0, HUGE), np.zeros(run.steps)
    updated = np.flatnonzero(np.diff(mismatch, prepend=0.0))  # between its updates it is out of date
    forgetting, level = _FORGETTING * max(map(run.interval, run.problem.outputs)), 0.0
    for first, end in zip(*streaks(~touched[updated]), strict=True):
        rows = updated[first:end]
        since = updated[first - 1] if first else 0
        added = max(mismatch[since] - level, 0.0) if first else 0.0
        calm[rows] = (mismatch[rows] - added * np.exp((since - rows) / forgetting)).clip(0.0)
        level = calm[rows[-1]]
    return calm


def _is_fading(run: RunData) -> bool:
    earlier = run.mismatch[-HEALTH_WINDOW:]
    return bool(earlier.size and earlier[-1] < earlier[0] * np.exp(-HEALTH_WINDOW / _FORGETTING))


def _figures(incident: Incident) -> IncidentFigures:
    episodes = incident.episodes
    longest = int(np.argmax(episodes.lengths))
    counts = (
        incident.steps,
        len(episodes.k),
        int(episodes.k[0]),
        int(episodes.k[longest]),
        int(episodes.lengths[longest]),
    )
    return IncidentFigures(incident.kind, incident.subject, incident.label, incident.clause, *counts)
