"""Checking needs against runs, and writing the results for a CI server."""

from collections.abc import Sequence
from math import isnan, nan
from typing import Literal
from xml.etree import ElementTree

from msgspec import Struct

from controller.wording import counted, duration, printable, quoted, suggestion
from msmpc.reports.run.analysis.concerns import percent
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.data import RunData
from msmpc.reports.run.needs.figures import GRADES, Measured, RunEvidence, limits_named
from msmpc.reports.run.needs.parsing import COMPARISONS, Need, refusal
from msmpc.reports.run.timing import PlantTiming

NeedOutcome = Literal["met", "not judged", "not met"]
_ORDER = ("met", "not judged", "not met")
_UNWRITTEN_SECONDS = 0.5  # by which a log that is still being written may be behind the plant


class NeedResult(Struct):
    """One need in one run."""

    need: str
    file: str
    outcome: NeedOutcome
    value: float | str | None  # in seconds, in steps, as a share if the need has one, or a grade
    text: str


def check_needs(
    needs: Sequence[Need],
    runs: Sequence[RunData],
    timings: Sequence[PlantTiming | None],
    summaries: Sequence[RunSummary],
) -> list[NeedResult]:
    """Check every need in every run. One that names an output or a limit of none of the runs is refused."""
    for need in needs:
        if need.part and need.figure.part != "level":
            known = dict.fromkeys(name for run in runs for name in (*run.measured, *limits_named(run, "")))
            if need.part not in known:
                hint = suggestion(need.part, known, "signals and limits")
                raise refusal(need.text, f"there is no signal or limit {quoted(need.part)}. {hint}")
    return [_check(need, RunEvidence(*each)) for each in zip(runs, timings, summaries, strict=True) for need in needs]


def _check(need: Need, evidence: RunEvidence) -> NeedResult:
    summary = evidence.summary
    if not summary.steps:
        return NeedResult(need.text, summary.file, "not judged", None, "the log holds no steps")
    measures, lacking = need.figure.measure(evidence, need.part), _lacking(evidence)
    measures = measures or [Measured(nan, doubt="the run has no such signal")]
    measured = max(measures, key=lambda one: (_ORDER.index(_outcome(need, one, lacking)), _value(need, one)))
    outcome, value = _outcome(need, measured, lacking), _value(need, measured)
    if isnan(value):
        return NeedResult(need.text, summary.file, outcome, None, measured.doubt or "the logs have no such figure")
    doubt = (measured.doubt or lacking) * (outcome == "not judged")
    open_end = f"the log is not closed, and ends at step {summary.last_k}" * (summary.closed is False and not doubt)
    text = "; ".join(filter(None, [_spelled(need, measured), measured.remark, doubt, open_end]))
    return NeedResult(need.text, summary.file, outcome, GRADES[int(value)] if need.name == "grade" else value, text)


def _value(need: Need, measured: Measured) -> float:
    if need.figure.unit == "count" and not measured.among:
        return nan
    return measured.value / measured.among if need.is_share else measured.value


def _outcome(need: Need, measured: Measured, lacking: str) -> NeedOutcome:
    """Judge a figure. What the logs show can fail a need, but only logs that show everything can meet it."""
    if isnan(value := _value(need, measured)):
        return "not judged"
    if not COMPARISONS[need.comparison](value, need.bound):
        return "not met"
    return "not judged" if measured.doubt or lacking else "met"


def _lacking(evidence: RunEvidence) -> str:
    """Say which part of the run the logs lack, if any."""
    run, timing, summary = evidence
    if steps := summary.lost_lines + summary.earlier_steps:
        return f"the log lacks {counted(steps, 'step')}"
    if timing is None:
        return ""
    if len(timing.records) < len(run.plants) or len(timing.ticks.k) < run.advance.sum() - _unwritten(run):
        return "the plant's timing lacks part of the run"
    later = int(timing.records[int(run.plant[-1])].k[-1] - run.k[-1])
    if summary.closed is False and later > _unwritten(run):
        return f"the plant took {counted(later, 'more step')} after the log broke off, so the controller may have died"
    return ""


def _unwritten(run: RunData) -> float:
    """Return the steps by which one log may be behind the other."""
    received = run.seconds["received"]
    return 2 + _UNWRITTEN_SECONDS * run.advance.sum() / max(received[-1] - received[0], 10 * _UNWRITTEN_SECONDS)


def _spelled(need: Need, measured: Measured) -> str:
    value, unit = measured.value, need.figure.unit
    if unit == "grade":
        return GRADES[int(value)]
    if unit == "count":
        figure = f"{int(value):,}" + f" of {measured.among:,} ({percent(value / measured.among)})" * (
            need.name != "steps"
        )
    else:
        figure = duration(value) if unit == "time" else f"{value:.4g}"
    return f"{figure} for {measured.subject}" if measured.subject else figure


def junit_xml(results: Sequence[NeedResult]) -> bytes:
    """Return a JUnit file, with a suite for each run and a case for each need. One that is not judged is an error."""

    def counts(cases: Sequence[NeedResult]) -> dict[str, str]:
        outcomes = [case.outcome for case in cases]
        found = {"tests": len(cases), "failures": outcomes.count("not met"), "errors": outcomes.count("not judged")}
        return {key: str(count) for key, count in found.items()}

    root = ElementTree.Element("testsuites", {"name": "msmpc report", **counts(results)})
    for file in dict.fromkeys(result.file for result in results):
        cases, name = [result for result in results if result.file == file], printable(file)
        suite = ElementTree.SubElement(root, "testsuite", {"name": name, **counts(cases)})
        for result in cases:
            case = ElementTree.SubElement(suite, "testcase", classname=name, name=printable(result.need))
            if result.outcome != "met":
                kind = "failure" if result.outcome == "not met" else "error"
                ElementTree.SubElement(case, kind, type=result.outcome, message=printable(result.text))
            ElementTree.SubElement(case, "system-out").text = printable(result.text)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
