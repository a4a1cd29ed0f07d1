"""The whole study: trials at each length of log, with the results written as they come."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

from controller.storage.files import write_whole
from msmpc.terminal.progress import ShowProgress
from msmpc.verification.cores import on_cores
from scripts.studies.paper import figures, tables
from scripts.studies.paper.bands import Band, bands
from scripts.studies.paper.summary import Scores, summarise
from scripts.studies.paper.trial import Trial, run_trial

PAPER_ROWS = 1000
OTHER_ROWS = (100, 300, 10_000)
MOST_OTHER_TRIALS = 100
FEWEST_SEQUENTIAL = 5
WRITE_EVERY = 100  # trials


@dataclass(frozen=True)
class Study:
    """The results so far."""

    seed: int
    reachable_sets: dict[str, Band]
    by_rows: dict[int, Scores]
    trial_s: float  # the median at the paper's rows

    def tables(self) -> str:
        paper = tables.paper_tables(self.by_rows[PAPER_ROWS], PAPER_ROWS, self.trial_s)
        return f"{paper}\n{tables.length_table(self.by_rows)}"

    def write(self, out: Path) -> None:
        results = asdict(self)
        results = {"rules": results["by_rows"][PAPER_ROWS]} | results
        write_whole(out / "study.json", json.dumps(results, indent=1, allow_nan=False, default=list) + "\n")
        write_whole(out / "tables.md", self.tables())
        write_whole(out / "reachable-sets.png", figures.reachable_figure(self.reachable_sets))
        write_whole(out / "cost-against-violations.png", figures.cost_figure(self.by_rows))


def trial_counts(trials: int) -> dict[int, int]:
    """Return the number of trials for each length of log."""
    return {PAPER_ROWS: trials} | dict.fromkeys(OTHER_ROWS, min(trials, MOST_OTHER_TRIALS))


def sequential_count(trials: int) -> int:
    """Return how many of the trials, from the first on, include the slow baseline."""
    return min(trials, max(FEWEST_SEQUENTIAL, trials // 10))


def run_study(trials: int, out: Path, seed: int, jobs: int, progress: ShowProgress) -> Study:
    """Run every trial. ``out`` gets the results so far now and then, so that an interrupted run leaves them."""
    counts, reach = trial_counts(trials), bands(seed, PAPER_ROWS)
    done: dict[int, list[Trial]] = {}
    for rows, count in counts.items():
        for number, trial in enumerate(_trials(seed, rows, count, jobs), start=1):
            done.setdefault(rows, []).append(trial)
            share = sum(map(len, done.values())) / sum(counts.values())
            progress(f"trial {number:,} of {count:,} at {rows:,} rows", share)
            if number % WRITE_EVERY == 0 or number == count:
                scores = {length: summarise(done[length]) for length in sorted(done)}
                study = Study(seed, reach, scores, median(trial.seconds for trial in done[PAPER_ROWS]))
                study.write(out)
    return study


def _trials(seed: int, rows: int, count: int, jobs: int) -> Iterator[Trial]:
    calls = ((seed, rows, index, index < sequential_count(count)) for index in range(count))
    return on_cores(run_trial, calls, jobs)
