"""A design's summary as words and tables, for the terminal and the page alike."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np

from controller.assess.loop import SETTLED
from controller.problem.findings import Finding
from controller.synthesis.tolerance import in_words
from controller.wording import counted, duration
from msmpc.reports.design.summary import DesignSummary
from msmpc.terminal.console import complain
from msmpc.terminal.tables import Rows, aligned


def summary_text(summary: DesignSummary) -> str:
    """Return what ``msmpc design`` prints."""
    facts = design_facts(summary).items()
    parts = [f"{summary.verdict.headline}.\n" + "\n".join(summary.verdict.reasons)]
    parts += ["\n".join(textwrap.fill(f"{name:<11}{value}", 100, subsequent_indent=" " * 11) for name, value in facts)]
    tables = check_rows(summary), backoff_rows(summary), tracking_rows(summary), margin_rows(summary)
    parts += [aligned(rows) for rows in tables if len(rows) > 1]
    return "\n\n".join(parts)


def print_findings(findings: Iterable[Finding]) -> None:
    """Print findings on standard error, warnings first."""
    for finding in sorted(findings, key=lambda finding: finding.level != "warning"):
        complain(f"{finding.level}: {finding.message} {finding.remedy}")


def design_facts(summary: DesignSummary) -> dict[str, str]:
    dead = [steps for checks in summary.outputs.values() for steps in checks.dead_time.values()]
    dead_time = f"dead time {'up to ' * (min(dead) < max(dead))}{counted(max(dead), 'step')}"
    budget = summary.problem.control.budget or summary.period
    source = {"Period": f"{summary.period:g} s"}
    if summary.rows is not None:
        source = {"Log": f"{counted(summary.rows, 'sample')}, {summary.period:g} s apart"}
    return {
        **source,
        "Model": f"{counted(summary.order, 'state')}, {dead_time if max(dead) else 'no dead time'}",
        "Horizon": f"{counted(summary.horizon, 'step')} ({summary.horizon * summary.period:g} s)",
        "Estimator": f"{summary.estimator}. {summary.reason}".strip(),
        "Loop": _stability(summary),
        "Tuned for": _tuned_for(summary),
        "Safe": f"{summary.safe.values}. There, by the model, {summary.safe.consequence}",
        "Step": f"{duration(summary.step_s)} on this machine, of a budget of {duration(budget)}",
    }


def _tuned_for(summary: DesignSummary) -> str:
    if summary.problem.control.promise == "plan":
        return 'the plant as it was logged, as promise = "plan" always is'
    return in_words(summary.tolerance, len(summary.problem.inputs))


def _stability(summary: DesignSummary) -> str:
    loop = summary.closed_loop
    if loop is None:
        return "not checked: with no set-point, only the limits move the inputs. Try it with `msmpc verify`"
    where = f", {loop.where}" * bool(loop.where)
    if not loop.stable:
        return f"unstable on the model, with a pole at {loop.largest_pole:.5g}{where}"
    plants = "that the log allows" if summary.has_log else "within the tolerance"
    drawn = f"{_per_cent(100 - 100 * loop.unstable_share)} of the plants {plants}"
    return f"stable on the model, and on {drawn}" + f"; it is least robust {loop.where}" * bool(where)


def tracking_rows(summary: DesignSummary) -> Rows:
    rows = [["Set-point step", f"settles to {_per_cent(100 * SETTLED)} in", "overshoot", "offset", "offset under load"]]
    for name, one in (summary.closed_loop.tracking if summary.closed_loop else {}).items():
        time = "never" if one.settling is None else duration(one.settling * summary.period)
        rows.append(
            [name, time, *(_per_cent(100 * abs(share)) for share in (one.overshoot, one.offset, one.load_offset))]
        )
    return rows


def margin_rows(summary: DesignSummary) -> Rows:
    rows = [["Stability margins", "stable for gains of", "added delay up to", "peak sensitivity"]]
    for name, one in (summary.closed_loop.margins if summary.closed_loop else {}).items():
        most = f"to {one.most_gain:.3g} times" if math.isfinite(one.most_gain) else "times or more"
        delay = duration(one.delay * summary.period) if math.isfinite(one.delay) else "any"
        rows.append([name, f"{one.least_gain:.2g} {most}", delay, f"{one.peak_sensitivity:.2f}"])
    return rows


def check_rows(summary: DesignSummary) -> Rows:
    steps = sorted({1, min(10, summary.horizon), summary.horizon})
    fits, band = (f"fit, step {step}" for step in steps), f"band, step {steps[-1]}"
    rows = [["Held out", *fits, band, "coverage", "widened by", "coverage before"]]
    for name, checks in summary.outputs.items():
        if np.isfinite(checks.coverage).any():
            fit = [_per_cent(checks.fit[step - 1]) for step in steps]
            raw, covered = (_per_cent(100 * np.nanmean(shares)) for shares in (checks.raw_coverage, checks.coverage))
            widened = [f"{most:.2f}", raw] if (most := max(checks.widening)) > 1 else ["-", "-"]
            rows.append([name, *fit, f"±{checks.band[-1]:.3g}", covered, *widened])
    return rows if any(row[-1] != "-" for row in rows[1:]) else [row[:-2] for row in rows]


def backoff_rows(summary: DesignSummary) -> Rows:
    wholes = {"width": "the width between the limits", "logged_range": "the range in the log"}
    rows = [["Limit", "probability", "tightened by up to", "which is"]]
    for backoff in summary.limits:
        share = f"{_per_cent(100 * backoff.share)} of {wholes[backoff.share_of]}"
        most = f"{np.max(np.add(backoff.by_noise, backoff.by_model)):.3g}"
        rows.append([backoff.name, f"{backoff.probability:g}", most, share if math.isfinite(backoff.share) else "-"])
    return rows


def input_setting_rows(summary: DesignSummary) -> Rows:
    keys = ("min", "max", "safe", "max_move", "weight", "target", "move_weight")
    rows = [["Input", *keys]]
    for name, signal in summary.problem.inputs.items():
        rows.append([name, *("-" if (value := getattr(signal, key)) is None else f"{value:.6g}" for key in keys)])
    return rows


def _per_cent(value: float) -> str:
    return f"{value:.0f} %" if math.isfinite(value) else "-"
