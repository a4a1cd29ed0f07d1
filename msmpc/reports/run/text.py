"""The run report for the terminal."""

import os
from collections.abc import Mapping, Sequence

from controller.wording import counted, printable
from msmpc.reports.run import tables, timing_tables
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.needs.checking import NeedResult
from msmpc.terminal.tables import aligned


def report_text(summaries: Sequence[RunSummary]) -> str:
    """Return the report of each run, and then a comparison if there are several."""
    if len(summaries) == 1:
        return run_text(summaries[0])
    labels = run_labels(summaries)
    parts = [f"== {printable(summary.file)} ==\n{run_text(summary)}" for summary in summaries]
    return "\n\n".join([*parts, f"== Compared ==\n{_grid(tables.comparison_rows(summaries, labels))}"])


def run_text(summary: RunSummary, brief: bool = False) -> str:
    """Return one run's report. With ``brief``, it leaves out the signals, the inputs and the slowest steps."""
    parts = ["\n".join([f"{summary.verdict.headline}.", *summary.verdict.reasons])]
    if summary.steps:
        parts += [_facts(tables.run_facts(summary)), _grid(tables.limit_rows(summary))]
        parts += [_grid(tables.incident_rows(summary))]
        parts += [] if brief else [_grid(tables.signal_rows(summary)), _grid(tables.input_rows(summary))]
        parts += [] if brief else [_grid(tables.event_rows(summary)), _grid(tables.prediction_rows(summary))]
        parts += [_grid(tables.latency_rows(summary)), _facts(tables.timing_facts(summary))]
        parts += [] if brief else ["\n".join(map(printable, timing_tables.delay_sentences(summary)))]
        parts += [] if brief else [_grid(timing_tables.delay_rows(summary)), _grid(timing_tables.worst_rows(summary))]
    return "\n\n".join(filter(None, parts))


def needs_text(results: Sequence[NeedResult]) -> str:
    """Return a line for each need and run, and whether all were met."""
    files, unmet = {result.file for result in results}, sum(result.outcome != "met" for result in results)
    width = max(len(printable(result.need)) for result in results)
    lines = [
        f"{result.outcome.upper() if result.outcome != 'met' else 'met':12}{printable(result.need):{width}}  "
        f"{f'{printable(result.file)}: ' * (len(files) > 1)}{printable(result.text)}"
        for result in results
    ]
    return "\n".join(
        [*lines, f"Failed: {unmet:,} of {counted(len(results), 'check')}." if unmet else "Every need is met."]
    )


def run_labels(summaries: Sequence[RunSummary]) -> list[str]:
    """Return the runs' file names without the folders that they share."""
    paths = [os.path.abspath(summary.file) for summary in summaries]
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    return [printable(os.path.relpath(path, shared)) for path in paths]


def _grid(rows: tables.Rows) -> str:
    return aligned([[printable(cell) for cell in row] for row in rows]) if len(rows) > 1 else ""


def _facts(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name:<{width}}{printable(value)}" for name, value in facts.items())
