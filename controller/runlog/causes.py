"""Why a step was slow, by what its line in the run log says."""

from controller.runlog.lines import Step
from protocol.process.activity import STALLS, Span

# What each cause did to a process, to follow "the controller" or "the plant".
PREDICATES = {
    "stopped": "was stopped by a signal",
    "descheduled": "was descheduled",
    "page_faults": "waited for page faults",
    "blocked": "waited for another of its threads",
    "paused": "was paused",
    "computing": "was computing",
}


def cause_of(kind: str) -> str:
    """Return the cause that a kind of stall stands for."""
    return "descheduled" if kind == "io_descheduled" else kind


def longest_length(span: Span) -> float:
    """Return the most that a stall can have lasted."""
    return span.end - span.start if span.kind == "stopped" else span.seconds


def worst_stall(step: Step, start: float, end: float) -> tuple[float, str]:
    """Return the seconds and the cause of the longest stall between two times, or 0 and "unknown"."""
    stalls = [
        (min(longest_length(span), min(span.end, end) - max(span.start, start)), cause_of(span.kind))
        for span in step.spans
        if span.kind in STALLS
    ]
    return max([(0.0, "unknown"), *stalls])


def latency_cause(step: Step) -> str:
    """Return what took most of a step's latency."""
    if step.cpu_s is None:
        return "unknown"
    if step.cpu_s >= step.latency_s / 2:
        return "computing"
    return worst_stall(step, step.received_s, step.received_s + step.latency_s)[1]
