"""A run's figures as words and tables, for the terminal and the page alike."""

from collections.abc import Mapping, Sequence
from itertools import chain
from math import isfinite, nan

from msgspec.structs import astuple

from controller.wording import counted, duration, listed
from msmpc.reports.run.analysis.concerns import percent
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.terminal.tables import Rows
from protocol.wire.drops import describe_drops

_RAN_ON = {
    "command": "on a command",
    "plan": "on the plan",
    "safe": "on the safe input",
    "fallback": "on its own",
}


def run_facts(summary: RunSummary) -> dict[str, str]:
    mode = "".join([", in lockstep" * summary.lockstep, ", in shadow" * summary.shadow])
    facts = {
        "Run": f"{counted(summary.steps, 'step')} of {summary.period_s:g} s{mode}; solver {summary.solver}, "
        f"{summary.tightening} rule",
        "Statuses": _tally(summary.statuses) + (f" ({_tally(summary.causes)})" * any(summary.causes.values())),
        **_plant_facts(summary),
        "Health": _health_words(summary),
        "Messages": f"{counted(summary.unanswered_samples, 'sample')} unanswered; "
        f"dropped: {describe_drops(summary.dropped)}",
    }
    if summary.restarts:
        facts["Restarts"] = f"{summary.restarts:,} of the plant, or of its count of steps"
    if summary.track_steps:
        facts["Track"] = f"{counted(summary.track_steps, 'step')}, for which nothing is charged"
    if manual := {name: figures.manual_steps for name, figures in summary.inputs.items() if figures.manual_steps}:
        facts["Manual"] = ", ".join(f"{name} for {counted(steps, 'step')}" for name, steps in manual.items())
    if summary.changes or summary.reloads:
        changes = [f"{count:,} by the {source}" for source, count in summary.changes.items()]
        facts["Changes"] = ", ".join(changes + [counted(summary.reloads, "reload")] * bool(summary.reloads))
    if summary.bill is not None:
        bills = {name: figures.bill for name, figures in summary.inputs.items() if isfinite(figures.bill)}
        parts = ", ".join(f"{name} {_figure(bill, 5)}" for name, bill in bills.items())
        facts["Bill"] = _figure(summary.bill, 5) + f" ({parts})" * (len(bills) > 1)
    if lacking := summary.lost_lines + summary.earlier_steps:
        facts["Log"] = f"{counted(lacking, 'line')} lost or rotated away; those steps are in no figure"
    return facts


def _plant_facts(summary: RunSummary) -> dict[str, str]:
    if (plant := summary.timing.plant) is None:
        return {}
    return {"Plant": _tally({_RAN_ON[source]: count for source, count in plant.sources.items()})}


def timing_facts(summary: RunSummary) -> dict[str, str]:
    timing = summary.timing
    share = f" ({percent(timing.missed / summary.steps)})" if timing.missed else ""
    basis = "the controller's latency alone"
    facts = {"Budget": f"{duration(timing.budget_s)}, missed on {counted(timing.missed, 'step')}{share}"}
    if timing.plant is not None:
        basis = "the plant's round trip" if isfinite(timing.plant.round_trip_s.max) else "the controller's latency"
        basis += " plus the tick jitter" * isfinite(timing.plant.tick_jitter_s.max)
    return facts | {"Shortest period": f"{duration(timing.shortest_period_s)} on this machine, by p99.9 of {basis}"}


def limit_rows(summary: RunSummary) -> Rows:
    of_violations = "violated", "promised", "95 % interval", "longest streak"
    rows = [["Limit", *of_violations, "worst excursion", "largest margin", "promise"]]
    for limit in summary.limits:
        interval = (
            " to ".join(percent(round(end, 6)) for end in limit.interval).replace(" % to", " to") if limit.read else "-"
        )
        shares = [percent(limit.share), f"<= {percent(limit.promised)}", interval]
        spiked = ", but for a spike" * (limit.excursion == "spike" and limit.promise == "kept")
        verdict = "-" if summary.shadow else limit.promise.replace("exceeded", "exceeded by far") + spiked
        sizes = f"{limit.longest_streak:,}", _figure(limit.worst_excursion), _figure(limit.largest_margin)
        rows.append([limit.name, *shares, *sizes, verdict])
    return rows


def incident_rows(summary: RunSummary) -> Rows:
    rows = [["Incident", "steps", "episodes", "first at", "longest", "from"]]
    for incident in summary.diagnosis.incidents:
        counts = incident.steps, incident.episodes, incident.first_k, incident.longest_steps, incident.longest_k
        rows.append([incident.text.partition(", as ")[0], *(f"{count:,}" for count in counts)])
    return rows


def signal_rows(summary: RunSummary) -> Rows:
    rows = [["Signal", "min", "max", "mean error", "RMS error", "largest error", "missing", "absurd"]]
    for name, signal in summary.signals.items():
        errors = (signal.mean_error, signal.rms_error, signal.largest_error)
        extremes = (_figure(signal.min, 4), _figure(signal.max, 4))
        rows.append([name, *extremes, *map(_figure, errors), f"{signal.missing:,}", f"{signal.absurd:,}"])
    return rows


def input_rows(summary: RunSummary) -> Rows:
    rows = [["Input", "min", "max", "largest move", "largest commanded", "at a bound", "outside its bounds"]]
    for name, signal in summary.inputs.items():
        extremes = _figure(signal.min, 4), _figure(signal.max, 4)
        moves = _figure(signal.largest_move), _figure(signal.largest_commanded_move)
        rows.append([name, *extremes, *moves, percent(signal.share_at_bound), f"{signal.outside_bounds:,}"])
    return rows


def event_rows(summary: RunSummary) -> Rows:
    rows = [["Latest changes", "step", "to"]]
    for event in summary.events:
        value = "as designed" if event.value is None else event.value
        rows.append([event.name, f"{event.k:,}", value if isinstance(value, str) else f"{value:.6g}"])
    return rows


def prediction_rows(summary: RunSummary) -> Rows:
    steps = summary.predictions[0].steps_ahead if summary.predictions else []
    rows = [["Predicted by", "output", *(f"{what}, step {k}" for k in steps for what in ("RMS error", "in 90 % band"))]]
    for one in sorted(summary.predictions, key=lambda one: list(summary.signals).index(one.output)):
        remarks = ", ".join(["in control"] * one.ran + ["fitted to this run"] * one.fitted)
        pairs = zip(map(_figure, one.rms_errors), map(percent, one.coverage), strict=True)
        rows.append([one.file + f" ({remarks})" * bool(remarks), one.output, *chain.from_iterable(pairs)])
    return rows


def latency_rows(summary: RunSummary) -> Rows:
    timing = summary.timing
    times = {"latency": timing.latency_s} | {f"· {phase}": figures for phase, figures in timing.phases_s.items()}
    if timing.plant is not None:
        times |= {"plant's round trip": timing.plant.round_trip_s, "plant's tick jitter": timing.plant.tick_jitter_s}
    rows = [[name, *map(duration, astuple(figures))] for name, figures in times.items() if isfinite(figures.max)]
    return [["Time", "median", "p90", "p99", "p99.9", "max"], *rows]


def comparison_rows(summaries: Sequence[RunSummary], labels: Sequence[str]) -> Rows:
    """Return a table with a column for each run. The runs may be of different problems."""
    columns = [_compared(summary) for summary in summaries]
    rows = [["", *labels]]
    for groups in zip(*columns, strict=True):
        names = dict.fromkeys(name for group in groups for name in group)
        rows += [[name, *(group.get(name, "-") for group in groups)] for name in names]
    return rows


def _compared(summary: RunSummary) -> list[dict[str, str]]:
    """Return one run's cells by row, in groups, so that the rows of other runs' signals fall in beside them."""
    timing, steps = summary.timing, summary.steps or nan
    levels = zip(("median", "p90", "p99", "p99.9", "max"), astuple(timing.latency_s), strict=True)
    tracked = {name: signal.rms_error for name, signal in summary.signals.items() if isfinite(signal.rms_error)}
    return [
        {"solver": summary.solver + ", in shadow" * summary.shadow, "rule": summary.tightening},
        {"steps": f"{summary.steps:,}"},
        {f"{one.name} violated ({percent(one.promised)} allowed)": percent(one.share) for one in summary.limits},
        {f"{name}: RMS error": _figure(error) for name, error in tracked.items()},
        {status: percent(count / steps) for status, count in summary.statuses.items()},
        {f"{limit.name}: worst excursion": _figure(limit.worst_excursion) for limit in summary.limits},
        {} if summary.bill is None else {"bill": _figure(summary.bill, 5)},
        {"model drifted": percent(summary.health.drifted_steps * (summary.diagnosis.drift_k is not None) / steps)},
        {"plant on its safe input": percent(summary.incident_steps("plant_safe") / steps)},
        {f"latency, {level}": duration(seconds) for level, seconds in levels},
        {"budget": duration(timing.budget_s), "budget missed": percent(timing.missed / steps)},
        {} if timing.plant is None else {"round trip, median": duration(timing.plant.round_trip_s.p50)},
        {"shortest period": duration(timing.shortest_period_s)},
    ]


def _health_words(summary: RunSummary) -> str:
    health = summary.health
    state, diagnosis = "ok", summary.diagnosis
    if health.drifted_steps:
        share, causes = percent(health.drifted_steps / summary.steps), (one.label for one in diagnosis.mismatch)
        upset = f"model errors high on {share} of steps, after {listed(dict.fromkeys(causes))}"
        state = upset if diagnosis.drift_k is None else f"drifted on {share} of steps"
    if health.suffering_steps:
        state += f"; control suffering on {percent(health.suffering_steps / summary.steps)} of steps"
    return f"{state}; largest mismatch {health.largest_mismatch:.2f}, where 1 is the threshold"


def _tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"


def _figure(value: float, digits: int = 3) -> str:
    if not isfinite(value):
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"
