"""A run's slowest steps and their causes as words and tables, for the terminal and the page alike."""

from controller.wording import counted, duration
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.columns import PHASES
from msmpc.terminal.tables import Rows

_ESTIMATED = "The two processes have different clocks, so the split between sample and command is an estimate."


def delay_sentences(summary: RunSummary) -> list[str]:
    """Return a sentence for each cause of late steps, and for each other trouble that the logs show."""
    delays = summary.timing.delays
    sentences = [cause.text for cause in delays.causes] or ["The logs show no late step."]
    sentences += [*delays.stops, *filter(None, [delays.disk])]
    if delays.unlogged_ticks:
        sentences.append(
            f"The plant got {counted(delays.unlogged_ticks, 'more command')} after the log's last line. The log's disk "
            "or pipe was too slow to take the rest, unless the log was read while it was written, or cut short."
        )
    if delays.shared_clock is None and not summary.lockstep:
        sentences.append("Without the plant's --timing, a delay of the commands or a steady delay cannot be seen.")
    return sentences + [_ESTIMATED] * (delays.shared_clock is False)


def delay_rows(summary: RunSummary) -> Rows:
    """Return the longest delays from tick to command, with where the time went and why."""
    rows = [["Longest delays", "in all", "tick", "sample", "controller", "command", "cause"]]
    for delay in summary.timing.delays.longest:
        parts, first = delay.parts_s, f"{delay.first_k} to " * (delay.first_k != delay.k)
        times = delay.delay_s, parts["tick"], parts["sample"], sum(parts[phase] for phase in PHASES), parts["command"]
        rows.append([_which(summary, f"{first}{delay.k}", delay.n), *map(duration, times), delay.text])
    return rows


def worst_rows(summary: RunSummary) -> Rows:
    """Return the steps with the longest latency, with their phases and what the system did to them."""
    rows = [["Slowest steps", "status", "latency", *PHASES, "CPU", "preempted", "page faults", "cause"]]
    for step in summary.timing.worst_steps:
        times = map(duration, (step.latency_s, *step.phases_s.values(), step.cpu_s))
        counts = ("-" if count is None else f"{count:,}" for count in (step.preemptions, step.page_faults))
        cause = step.cause.replace("_", " ")
        rows.append([_which(summary, str(step.k), step.n), step.status, *times, *counts, cause])
    return rows


def _which(summary: RunSummary, k: str, n: int) -> str:
    return f"k = {k}" + f", n = {n}" * bool(summary.restarts)
