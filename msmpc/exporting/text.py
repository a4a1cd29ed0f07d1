"""The figures and warnings of an export, as text for the terminal and the folder's README."""

from controller.assess.fitness import design_warnings
from controller.wording import counted, quoted
from msmpc.exporting.build import Export
from msmpc.exporting.trial import INPUT_TOLERANCE


def export_figures(export: Export) -> list[tuple[str, str]]:
    """Return each figure's label and its text."""
    cost, trial, budget = export.cost, export.trial, export.tuning.tables.c.budget
    work = f"the trial's median {trial.median_work:,}, most {trial.most_work:,}"
    agreement = f"inputs within {trial.difference:.1e} of their range from msmpc's own"
    figures = [
        ("Flash", f"{cost.flash:,} bytes: {cost.tables:,} of tables and about {cost.code:,} of code"),
        ("RAM", f"{cost.ram:,} bytes: {cost.state:,} of state and up to {cost.stack:,} of stack"),
        ("Bound", f"{cost.instructions:,} instructions a step on a Cortex-M4F ({cost.operations:,} operations)"),
        ("Solver", f"a budget of {budget:,} operations; {work}"),
        ("Trial", f"{agreement}, over {trial.steps:,} simulated steps"),
        ("Loop", export.fit.loop),
        ("Board", export.fit.uses),
    ]
    return [(label, text) for label, text in figures if text]


def export_warnings(export: Export) -> list[str]:
    """Return the warnings about the design itself, then any about its trial."""
    return [*design_warnings(export.design), *filter(None, [export.fit.warning, _trial_warning(export)])]


def _trial_warning(export: Export) -> str | None:
    """Return why the exported controller's inputs differed from ``Controller``'s in the trial, or None."""
    trial = export.trial
    if trial.late and export.fit.lowered:
        return None
    if trial.late:
        return (
            f"the solver's budget ran out on {counted(trial.late, 'step')} of {trial.steps:,} in the trial. Such a "
            "step gives the regulator's input, which may break a limit on the way. Raise --budget, or leave it out."
        )
    if trial.reproduces:
        return None
    allowed = INPUT_TOLERANCE[export.precision]
    found = (
        f"{export.precision} precision does not reproduce this design's loop: {quoted(trial.worst_input)} differs from "
        f"msmpc's own by up to {trial.difference:.2%} of its range, where {allowed:.2%} is allowed."
    )
    if export.precision == "single":
        return f"{found} Export with --precision double."
    return f"{found} The loop is very sensitive to rounding: design again with weights that differ less."
