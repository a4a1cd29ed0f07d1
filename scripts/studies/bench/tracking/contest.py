"""Run every contender through the same scenario, and tabulate its times beside its closed loop."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from scripts.studies.bench.tracking import own, rivals
from scripts.studies.bench.tracking.loop import Contender, Lap, Scenario
from scripts.studies.command_line import markdown_table, microseconds
from scripts.studies.plants.masses import CASES, Masses

STEPS, PASSES, SEED = 2000, 15, 1
_RIVAL = "DAQP, only its bounds updated"
_OPTIONAL = {"TinyMPC": ("tinympc", rivals.on_tinympc), "HPIPM": ("casadi", rivals.on_hpipm)}
_PERCENTILES = 50, 99, 100


@dataclass(frozen=True)
class Options:
    """Where the contest works, and what it includes."""

    folder: Path  # for what is compiled
    cache: Path  # for the designs
    daqp_source: Path | None = None
    quick: bool = False  # only the core and DAQP


def tracking(options: Options) -> str:
    """Return a table for each case, and a line for each peer that is left out."""
    daqp = rivals.daqp_library(options.daqp_source, options.folder)
    packages = {"DAQP": "daqp"} if daqp is None else {}
    packages |= {name: package for name, (package, _) in _OPTIONAL.items() if not find_spec(package)}
    notes = [f"{name} is left out. `pip install {package}` adds it.\n" for name, package in packages.items()]
    return "\n".join([*(_table(case, daqp, options) for case in CASES), *notes])


def _table(case: Masses, daqp: str | None, options: Options) -> str:
    (folder := options.folder / f"masses-{case.count}").mkdir(exist_ok=True)
    scenario, design = Scenario(case, STEPS, SEED, folder), case.design(options.cache)
    contenders, active = {"msmpc": own.native(case, design, folder)}, None
    if daqp is not None:
        contenders[_RIVAL], active = rivals.on_daqp(scenario, daqp, folder, parametric=True)
        contenders["DAQP, gradient and bounds updated"] = rivals.on_daqp(scenario, daqp, folder, parametric=False)[0]
    if not options.quick:
        contenders["msmpc, exported"] = own.exported(case, design, folder)
        contenders["msmpc, from Python"] = own.from_python(case, design)
        contenders |= {
            name: make(scenario, folder) for name, (package, make) in _OPTIONAL.items() if find_spec(package)
        }
    laps = fastest_laps(scenario, contenders)
    figures = {name: np.percentile(lap.seconds, _PERCENTILES, axis=0).T for name, lap in laps.items()}
    rows = [
        [
            name,
            *(", ".join(map(microseconds, phase)) if phase.any() else "" for phase in figures[name]),
            ", ".join(f"{ratio:.2f}" for ratio in figures[name][0] / figures[_RIVAL][0]) if daqp else "",
            f"{lap.cost:.4f}",
            f"{lap.violations:.2%}",
        ]
        for name, lap in laps.items()
    ]
    heads = ["controller", "readings to inputs, µs", "preparation, µs", "over the faster DAQP", "cost", "violations"]
    binding = "" if active is None else f" A constraint binds on {active.mean():.0%} of DAQP's steps."
    return f"{case.name}: the median, p99 and worst step.{binding}\n\n" + markdown_table(heads, rows)


def fastest_laps(scenario: Scenario, contenders: dict[str, Contender], passes: int = PASSES) -> dict[str, Lap]:
    """Return each contender's lap, with each step's fastest time. They take turns, since the machine's speed varies."""
    laps: dict[str, Lap] = {}
    for done in range(passes):
        for name, contender in contenders.items():
            if done < contender.most_passes:
                lap = scenario.lap(contender)
                np.minimum(laps.setdefault(name, lap).seconds, lap.seconds, out=laps[name].seconds)
    return laps
