"""The study's tables, in Markdown, beside the values that the paper prints."""

from scripts.studies.command_line import markdown_table
from scripts.studies.paper.summary import Scores

# Feasible percent and design seconds (Table 1); violation percent and solve milliseconds (Table 2).
PAPER_TABLE_1 = {
    "sequential": (0.0, 44.9),
    "ellipsoid_as_published": (58.9, 25.9),
    "halfspace_as_published": (99.2, 33.5),
}
PAPER_TABLE_2 = {"exact": (10.0, 5.1), "halfspace_as_published": (3.7, 40.4)}
_ABSENT = ("", "")


def paper_tables(scores: Scores, rows: int, trial_seconds: float) -> str:
    """Format the paper's Tables 1 and 2."""
    first, second = [], []
    for name, score in scores.items():
        feasible, seconds = PAPER_TABLE_1.get(name, _ABSENT)
        first.append([name, score.trials, _shown(score.feasible, 1, 100), feasible, _shown(score.design_s, 2), seconds])
        violation, milliseconds = PAPER_TABLE_2.get(name, _ABSENT)
        mean, unlucky = _shown(score.violation, 2, 100), _shown(score.unlucky_violation, 1, 100)
        if score.violation_error is not None:
            mean += f" ± {_shown(score.violation_error, 2, 100)}"
        solve = _shown(score.solve_s, 2, 1000)
        second.append([name, mean, violation, unlucky, _shown(score.cost, 3), solve, milliseconds])
    return (
        f"## Table 1: feasibility and design time, at {rows:,} rows\n\n"
        + markdown_table(["rule", "trials", "feasible %", "paper", "design s", "paper"], first)
        + "\n`sequential` is slow, so it may get fewer trials. Times are medians of processor time on one core;\n"
        f"the paper's are from its own machine and solver. A trial of all other rules took {trial_seconds:.2f} s.\n"
        + "\n## Table 2: violations, cost and solve time\n\n"
        + markdown_table(["rule", "violation %", "paper", "unlucky log %", "cost", "solve ms", "paper"], second)
        + "\nOver the trials with a plan. `violation` is their mean, with its standard error, at the worst step and\n"
        "output. `unlucky log` is the 95th percentile of each trial's own worst violation.\n"
    )


def length_table(by_rows: dict[int, Scores]) -> str:
    """Format each rule's figures by the length of the log."""
    lengths = sorted(by_rows)
    lines = [[name, *(_cell(by_rows[rows], name) for rows in lengths)] for name in next(iter(by_rows.values()))]
    for label, name in (("trials", "exact"), ("trials of sequential", "sequential")):
        lines.append([label, *(f"{by_rows[rows][name].trials:,}" for rows in lengths)])
    failures = (max(score.failures for score in by_rows[rows].values()) for rows in lengths)
    lines.append(["most failures of a rule", *map(str, failures)])
    header = ["rule", *(f"{rows:,} rows" for rows in lengths)]
    return "## Feasible % / violation % / cost, by the log's length\n\n" + markdown_table(header, lines)


def _cell(scores: Scores, name: str) -> str:
    score = scores[name]
    return f"{100 * score.feasible:.3g} / {_shown(score.violation, 1, 100)} / {_shown(score.cost, 2)}"


def _shown(value: float | None, decimals: int, factor: float = 1.0) -> str:
    return "-" if value is None else f"{factor * value:.{decimals}f}"
