"""The whole study: trials at each length of log, with the results written as they come."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from msmpc.files import write_whole
from scripts.study import figures, tables
from scripts.study.bands import Band, bands
from scripts.study.summary import Scores, summarise
from scripts.study.trial import Trial, run_trial

PAPER_ROWS = 1000
OTHER_ROWS = (100, 300, 10_000)
MOST_OTHER_TRIALS = 100
FEWEST_SEQUENTIAL = 5
WRITE_EVERY = 100  # trials


def trial_counts(trials: int) -> dict[int, int]:
    return {PAPER_ROWS: trials} | dict.fromkeys(OTHER_ROWS, min(trials, MOST_OTHER_TRIALS))


def sequential_count(trials: int) -> int:
    """How many of the trials, from the first on, include the slow baseline."""
    return min(trials, max(FEWEST_SEQUENTIAL, trials // 10))


def run_study(trials: int, out: Path, seed: int, jobs: int) -> str:
    """Write every result into ``out``, and return the tables."""
    counts, by_rows = trial_counts(trials), dict[int, Scores]()
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as progress:
        bars = {rows: progress.add_task(f"{rows:,} rows", total=count) for rows, count in counts.items()}
        reach = bands(seed, PAPER_ROWS)
        write_whole(out / "reachable-sets.png", figures.reachable_figure(reach))
        for rows, count in counts.items():
            done = []
            for trial in _trials(seed, rows, count, jobs):
                done.append(trial)
                progress.advance(bars[rows])
                if len(done) % WRITE_EVERY == 0 or len(done) == count:
                    by_rows[rows] = summarise(done)
                    _write(out, seed, reach, by_rows)
    return _tables(by_rows)


def _trials(seed: int, rows: int, count: int, jobs: int) -> Iterator[Trial]:
    calls = (delayed(run_trial)(seed, rows, index, index < sequential_count(count)) for index in range(count))
    return Parallel(jobs, return_as="generator")(calls)


def _tables(by_rows: dict[int, Scores]) -> str:
    return f"{tables.paper_tables(by_rows[PAPER_ROWS], PAPER_ROWS)}\n{tables.length_table(by_rows)}"


def _write(out: Path, seed: int, reach: dict[str, Band], by_rows: dict[int, Scores]) -> None:
    plain = {rows: {name: asdict(score) for name, score in by_rows[rows].items()} for rows in sorted(by_rows)}
    results = {
        "seed": seed,
        "rules": plain[PAPER_ROWS],
        "by_rows": plain,
        "reachable_sets": {name: asdict(band) for name, band in reach.items()},
    }
    write_whole(out / "study.json", json.dumps(results, indent=1, allow_nan=False, default=list) + "\n")
    write_whole(out / "tables.md", _tables(by_rows))
    write_whole(out / "cost-against-violations.png", figures.cost_figure(by_rows))
