"""``msmpc design``."""

from pathlib import Path
from typing import Annotated

import typer

from controller.storage.files import check_target, write_whole
from msmpc.terminal.console import deliver, say
from protocol.errors import InputError


def command(
    problem_file: Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="The problem, with its log or model.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="DESIGN.npz", help="Where to save the design.")],
    report: Annotated[
        Path | None, typer.Option(metavar="F.html", help="Also write a page that shows the checks.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Identify the predictors from a log, check them, and compute the tightening."""
    from controller.data.formats.sources import log_paths
    from controller.problem.checks import log_patterns
    from msmpc.designing import describes_plant
    from msmpc.formats.problemfile import read_problem
    from msmpc.terminal.progress import progress_bar

    problem, guesses = read_problem(problem_file)
    if problem.data.file is None and not describes_plant(problem):
        remedy = 'Add it under [data], as file = "log.csv", or describe the plant in [[model.known]] tables.'
        raise InputError(f"{problem_file}: data.file: this is missing. {remedy}")
    for target in filter(None, (out, report)):
        check_target(target, [problem_file, *log_paths(log_patterns(problem.data))])
    if report is not None and report.resolve() == out.resolve():
        raise InputError(f"{report}: --report and -o name the same file. Give each its own.")

    with progress_bar("Tuning the loop" if describes_plant(problem) else "Reading the log") as progress:
        from controller.data.load import advised, load_log

        # Before the slow imports, so that a bad log is refused at once.
        log = None if describes_plant(problem) else advised(problem, load_log(problem), guesses)

        from controller.assess.assessment import assess
        from controller.storage.designfile import save_design
        from controller.synthesis.design import build_design
        from msmpc.modelling import design_from_known
        from msmpc.reports.design.summary import summarise_design
        from msmpc.reports.design.text import print_findings, summary_text
        from msmpc.terminal.tables import as_json

        try:
            if log is None:
                assessment = design_from_known(problem)
            else:
                design = build_design(problem, log, progress)
                progress("Checking the closed loop", 0.98)
                assessment = assess(design, problem)
        except InputError as error:
            raise InputError(f"{problem_file}: {error}") from None
        summary = summarise_design(assessment, log)
        if report is not None:
            from msmpc.reports.design.page import design_page

            progress("Drawing the report", 0.99)
            write_whole(report, design_page(assessment, log, summary))
        save_design(assessment.design, out)

    if json:
        deliver(as_json(summary))
    else:
        say(summary_text(summary))
        say(f"\nSaved {out}" + (f" and {report}." if report else ". Add --report F.html to see the checks as plots."))
    print_findings(summary.findings)
