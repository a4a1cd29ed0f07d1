"""A design's summary and findings for the terminal."""

import math
import sys
import textwrap
from collections.abc import Iterable

import numpy as np
from rich.cells import cell_len

from controller.data.log import Finding
from controller.wording import counted
from msmpc.reports.design.summary import DesignSummary, shown_steps

Rows = list[list[str]]  # the first is the header


def summary_text(summary: DesignSummary) -> str:
    facts = design_facts(summary).items()
    parts = [f"{summary.verdict.headline}.\n" + "\n".join(summary.verdict.reasons)]
    parts += ["\n".join(textwrap.fill(f"{name:<11}{value}", 100, subsequent_indent=" " * 11) for name, value in facts)]
    parts += [aligned(rows) for rows in (check_rows(summary), limit_rows(summary)) if len(rows) > 1]
    return "\n\n".join(parts)


def print_findings(findings: Iterable[Finding]) -> None:
    for finding in sorted(findings, key=lambda finding: finding.level != "warning"):
        print(f"{finding.level}: {finding.message} {finding.remedy}", file=sys.stderr)


def design_facts(summary: DesignSummary) -> dict[str, str]:
    dead = [steps for checks in summary.outputs.values() for steps in checks.dead_time.values()]
    dead_time = f"dead time {'up to ' * (min(dead) < max(dead))}{counted(max(dead), 'step')}"
    return {
        "Log": f"{counted(summary.rows, 'sample')}, {summary.period:g} s apart",
        "Model": f"{counted(summary.order, 'state')}, {dead_time if max(dead) else 'no dead time'}",
        "Horizon": f"{counted(summary.horizon, 'step')} ({summary.horizon * summary.period:g} s)",
        "Estimator": f"{summary.estimator}. {summary.reason}".strip(),
    }


def check_rows(summary: DesignSummary) -> Rows:
    steps = shown_steps(summary.horizon)
    fits, band = (f"fit, step {step}" for step in steps), f"band, step {steps[-1]}"
    rows = [["Held out", *fits, band, "coverage", "widened by", "coverage before"]]
    for name, checks in summary.outputs.items():
        if np.isfinite(checks.coverage).any():
            fit = [_percent(checks.fit[step - 1]) for step in steps]
            raw, covered = (_percent(100 * np.nanmean(shares)) for shares in (checks.raw_coverage, checks.coverage))
            widened = [f"{most:.2f}", raw] if (most := max(checks.widening)) > 1 else ["-", "-"]
            rows.append([name, *fit, f"±{checks.band[-1]:.3g}", covered, *widened])
    return rows if any(row[-1] != "-" for row in rows[1:]) else [row[:-2] for row in rows]


def limit_rows(summary: DesignSummary) -> Rows:
    wholes = {"width": "the width between the limits", "logged_range": "the range in the log"}
    rows = [["Limit", "probability", "tightened by up to", "which is"]]
    for room in summary.limits:
        share = f"{_percent(100 * room.share)} of {wholes[room.share_of]}"
        rows.append([room.name, f"{room.probability:g}", f"{room.most:.3g}", share])
    return rows


def _percent(value: float) -> str:
    return f"{value:.0f} %" if math.isfinite(value) else "-"


def aligned(rows: Rows) -> str:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + pads[0], *(pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))]))
    return "\n".join(lines)
