"""``msmpc report``."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Annotated

import typer

from controller.storage.files import check_target, write_whole
from msmpc.terminal.console import deliver
from protocol.errors import InputError

_KEPT_SUFFIXES = (".jsonl", ".csv", ".npz", ".toml")


def command(
    run_files: Annotated[
        list[Path],
        typer.Argument(metavar="RUN.jsonl...", help="From `msmpc run --log`. Several are compared; parts are joined."),
    ],
    out: Annotated[
        Path | None, typer.Option("-o", "--out", metavar="F.html", help="Also write a page with the plots.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="F.json", help="Also write the time line, for Perfetto.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    timing: Annotated[
        list[Path] | None, typer.Option(metavar="TIMING.csv", help="From `msmpc plant --timing`. May be repeated.")
    ] = None,
    design: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="DESIGN.npz", help="Say how well it predicts the run. Repeat it for an old and a new one."
        ),
    ] = None,
    require: Annotated[
        list[str] | None,
        typer.Option(metavar="NEED", help="Exit with 1 unless it is met, as in 'latency.p99<200us'. May be repeated."),
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="F.xml", help="Also write the needs' results, for CI.")] = None,
) -> None:
    """Report a run: control quality, violations against the promise, and latency."""
    targets = {option: path for option, path in (("--junit", junit), ("--trace", trace), ("-o", out)) if path}
    for target in targets.values():
        _check_result(target, [*run_files, *(timing or []), *(design or [])])
    for (option, path), (other, other_path) in combinations(targets.items(), 2):
        if path.resolve() == other_path.resolve():
            raise InputError(f"{path}: {option} and {other} name the same file. Give each its own.")
    if junit is not None and not require:
        raise InputError("--junit: there is no need to check. Give at least one, as in --require grade=good.")

    from controller.runlog import find_runs
    from msmpc.reports.run.analysis.figures import Prediction
    from msmpc.reports.run.data import RunData, load_run
    from msmpc.reports.run.needs.checking import check_needs, junit_xml
    from msmpc.reports.run.needs.parsing import parse_need
    from msmpc.reports.run.summary import summarise_run
    from msmpc.reports.run.text import needs_text, printable, report_text
    from msmpc.reports.run.timing import load_timings
    from msmpc.terminal.progress import progress_bar
    from msmpc.terminal.tables import as_json

    needs = [parse_need(text) for text in require or ()]
    with progress_bar("Reading") as progress:
        runs: list[RunData] = []
        for run in find_runs(run_files):
            progress(f"Reading {printable(run.path.name)}", 0.5 * len(runs) / len(run_files))
            runs.append(load_run(run))
        timings = load_timings(timing or [], runs)
        predicted: list[list[Prediction]] = [[] for _ in runs]
        if design:
            progress("Predicting", 0.5)
            from controller.storage.designfile import load_design
            from msmpc.reports.run.analysis.predictions import predictions

            designs = {path: load_design(path) for path in design}
            predicted = [list(predictions(run, designs)) for run in runs]
        summaries = [summarise_run(*each) for each in zip(runs, timings, predicted, strict=True)]
        results = check_needs(needs, runs, timings, summaries)
        if junit is not None:
            write_whole(junit, junit_xml(results))
        if out is not None:
            progress("Drawing the page", 0.5)
            from msmpc.reports.run.page import run_page

            write_whole(out, run_page(runs, timings, summaries, results))
        if trace is not None:
            progress("Writing the trace", 0.8)
            from msmpc.reports.run.trace import chrome_trace

            write_whole(trace, chrome_trace(runs, timings))

    notes = [f"Saved {out}." if out else "Add -o F.html to see the run as plots."]
    notes += [f"Saved {trace}; open it at ui.perfetto.dev."] * bool(trace) + [f"Saved {junit}."] * bool(junit)
    if json:
        deliver(as_json({"runs": summaries, "needs": results}))
    else:
        deliver(
            "\n\n".join([report_text(summaries), printable(" ".join(notes)), *([needs_text(results)] if needs else [])])
        )
    if any(result.outcome != "met" for result in results):
        raise typer.Exit(1)


def _check_result(target: Path, sources: Sequence[Path]) -> None:
    """Refuse to write over a log, a design or a problem, as the slip ``report -o *.jsonl`` would."""
    check_target(target, sources)
    if target.is_file() and (target.suffix.lower() in _KEPT_SUFFIXES or _is_run_log(target)):
        raise InputError(f"{target}: this file exists, and looks like a log, design or problem. Choose another name.")


def _is_run_log(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b'"format_version"' in file.read(64)
    except OSError:
        return False
