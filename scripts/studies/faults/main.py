"""Run a campaign of faults, and print a row for each plant. Exit with 1 if any run failed."""

import tempfile
from argparse import ArgumentParser
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import geometric_mean

from msmpc.exporting.build import build_export
from scripts.studies.command_line import add_cache
from scripts.studies.exported.host import Compiled
from scripts.studies.faults import in_process
from scripts.studies.faults.healthy import healthy_run
from scripts.studies.faults.processes import run_on_bridge, run_on_plant_link
from scripts.studies.faults.rigs import RIGS, design_for
from scripts.studies.faults.scenario import FAULTS, FaultyRig, Scenario, draw
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import KINDS

RUNS = {"healthy": 25, "step": 240, "exported": 240, "link": 14, "bridge": 14}  # for each plant, by default
HEALTHY_STEPS = 3000


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("campaign", choices=RUNS, help="healthy runs, or the way by which faults reach the controller")
    parser.add_argument("--plants", nargs="+", choices=[*RIGS, *KINDS], help="rigs, or for healthy runs kinds of plant")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--runs", type=int, help="for each plant")
    add_cache(parser)
    options = parser.parse_args()
    seeds = range(options.first, options.first + (options.runs or RUNS[options.campaign]))
    if options.campaign == "healthy":
        return _healthy(options.plants or list(KINDS), seeds, options.cache) > 0
    with tempfile.TemporaryDirectory() as folder:
        run = _runner(options.campaign, options.cache, Path(folder))
        kinds = FAULTS if options.campaign in ("link", "bridge") else in_process.KINDS
        return sum(_faults(rig, [run(draw(rig, s, kinds)) for s in seeds]) for rig in options.plants or RIGS) > 0


def _healthy(kinds: list[str], seeds: range, folder: Path | None) -> int:
    """Print a row for each kind of plant, and return how often a sound sensor was distrusted."""
    fields, totals = ("steps", "trips", "readbacks", "probes", "probing", "lost"), [0] * 6
    print(f"{'':20}" + "".join(f"{field:>10}" for field in (*fields, "error")))
    for kind in kinds:
        case = Case(kind, seeds.start // 1000, folder)  # each thousand seeds have a plant of their own
        deviation = float(case.design().identified.outputs.std[0])
        designs = case.design(), case.design(limit=3 * deviation)
        outcomes = {seed: healthy_run(case, designs[seed % 2], seed, HEALTHY_STEPS) for seed in seeds}
        row = [sum(getattr(outcome, field) for outcome in outcomes.values()) for field in fields]
        totals = [total + figure for total, figure in zip(totals, row, strict=True)]
        notes = [f"seed {seed}: {outcome}" for seed, outcome in outcomes.items() if outcome.trips or outcome.lost]
        # The mean error of the runs, over that of the same runs without probes.
        ratios = [
            outcome.error / healthy_run(case, designs[seed % 2], seed, HEALTHY_STEPS, watched=False).error
            if outcome.probes
            else 1.0
            for seed, outcome in outcomes.items()
        ]
        cells = "".join(f"{figure:10}" for figure in row) + f"{geometric_mean(ratios):10.2f}"
        print(f"{kind:20}{cells}", *notes, sep="\n    ", flush=True)
    print(f"{'all':20}" + "".join(f"{total:10}" for total in totals))
    return totals[1]


def _runner(campaign: str, cache_folder: Path | None, folder: Path) -> Callable[[Scenario], FaultyRig]:
    """Return the function that runs a scenario in this campaign's way."""

    @cache
    def firmware(rig: str, guarded: bool) -> in_process.Stepped | in_process.Exported:
        design = design_for(rig, guarded, cache_folder)
        if campaign == "step":
            return in_process.Stepped(design)
        return in_process.Exported(Compiled(build_export(design), folder / f"{rig}-{guarded}"))

    if campaign in ("step", "exported"):
        return lambda scenario: in_process.run_in_process(scenario, firmware(scenario.rig, scenario.guarded).begin())
    run = run_on_plant_link if campaign == "link" else run_on_bridge
    return lambda scenario: run(scenario, design_for(scenario.rig, scenario.guarded, cache_folder))


def _faults(name: str, runs: list[FaultyRig]) -> int:
    """Print a rig's highest true outputs and its failures, and return the number of those."""
    failures = [f"{run.scenario}: {why}" for run in runs if (why := run.failure())]
    peaks = {run.scenario.ceiling: 0.0 for run in sorted(runs, key=lambda run: run.scenario.ceiling)}
    for run in runs:
        peaks[run.scenario.ceiling] = max(peaks[run.scenario.ceiling], run.process.peak)
    highest = ", ".join(f"{peak:.1f} against {ceiling:g}" for ceiling, peak in peaks.items())
    print(f"{name:14}{len(runs):5} runs{len(failures):4} failed; peaks {highest}", *failures, sep="\n    ", flush=True)
    return len(failures)
