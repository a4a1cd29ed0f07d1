"""List the studies, or start one: ``python -m scripts.studies [NAME [OPTIONS]]``."""

import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib import import_module

from threadpoolctl import threadpool_limits

from protocol.errors import InputError, MsmpcError

# Each study's module, and what it measures. The module has ``main(parser)``, which adds its options to the
# parser, runs the study, and returns whether a target was missed.
STUDIES = {
    "benchmark": ("bench.main", "the time of the solvers, of a step and of a round trip"),
    "paper": ("paper.main", "the paper's numerical study"),
    "plants": ("plants.main", "14 kinds of plant, beside the LQG that knows the true plant"),
    "ablation": ("plants.ablation", "what each adaptive mechanism contributes"),
    "model-only": ("plants.model_only", "designs from a model alone, beside those from a good log"),
    "process": ("process.main", "process loops beside a textbook PI"),
    "learning": ("learning.main", "`msmpc learn` on unknown plants, beside `excite` and a long ideal log"),
    "learning-real-time": ("learning.real_time", "the steps and the memory that learning costs a loop at 100 Hz"),
    "slow-sensors": ("slow_sensors", "loops whose readings come seldom and late, beside a textbook PI"),
    "adapting": ("adapting.main", "`run --adapt` on plants that change, beside a fresh design, and on others"),
    "adapting-real-time": ("adapting.real_time", "the steps and the memory that redesigns cost a loop at 100 Hz"),
    "limits": ("limits.main", "limits under overloads and jumping set-points"),
    "on-off": ("on_off.main", "on/off and stepped actuators, beside a thermostat"),
    "differential": ("differential.main", "random problems, beside an MPC that knows the true plant"),
    "foreign-plants": ("foreign_plants", "other people's simulators"),
    "nonlinear": ("nonlinear.main", "nonlinear plants, beside nonlinear MPC with the true model"),
    "verdicts": ("verdicts.main", "the verdicts of `msmpc verify`, beside the truth"),
    "sweeps": ("sweeps", "the amounts that `msmpc verify --sweep` finds, beside runs of two processes"),
    "faults": ("faults.main", "campaigns of faults, and of healthy runs"),
    "commissioning": ("commissioning", "transfers, live changes and crashes, between real processes"),
    "explain": ("explain.main", "the bands of what-ifs on true plants, and what the explanations cost"),
    "devices": ("devices", "`msmpc bridge` on simulated devices, and `msmpc verify` on FMUs"),
    "console": ("console.main", "what the console costs a loop, and how soon its page is ready"),
    "outage": ("outage", "the recovery from a network outage"),
    "exported": ("exported.main", "exported C on this machine and on an emulated Cortex-M4F"),
    "identified-plants": ("identification.identified_plants", "identified models, beside the true plants"),
    "calibration": ("identification.calibration", "the predictors' covariance, beside their true error"),
    "short-logs": ("identification.short_logs", "step responses from short noisy logs, beside other methods"),
    "knowledge": ("identification.knowledge", "a column's loop from short logs, with and without [[model.known]]"),
    "real-logs": ("identification.real_logs", "predictions on measured logs"),
    "design-cost": ("identification.design_cost", "the time and memory of `msmpc design`"),
    "log-cost": ("identification.log_cost", "the time and memory of reading large logs"),
}


def start(name: str) -> int:
    """Run a study with the options in ``sys.argv``, and return the exit code."""
    study = import_module(f"scripts.studies.{STUDIES[name][0]}")
    program = f"python -m scripts.studies {name}"
    parser = ArgumentParser(program, description=study.__doc__, formatter_class=RawDescriptionHelpFormatter)
    try:
        with threadpool_limits(1):
            return 1 if study.main(parser) else 0
    except MsmpcError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


if __name__ == "__main__":
    chosen = sys.argv.pop(1) if sys.argv[1:] else "--help"
    if chosen in STUDIES:
        sys.exit(start(chosen))
    print(*(f"{study:20}{summary}" for study, (_, summary) in STUDIES.items()), sep="\n")
    if chosen not in ("-h", "--help"):
        print(f"error: there is no study {chosen!r}. Choose one of those above.", file=sys.stderr)
        sys.exit(2)
