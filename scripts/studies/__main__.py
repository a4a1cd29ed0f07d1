"""List the studies, or start one: ``python -m scripts.studies [NAME [OPTIONS]]``."""

import runpy
import sys

# Each study's module, and what it measures. A module is imported only when its study is started.
STUDIES = {
    "benchmark": ("bench", "the time of the solvers, of a step and of a round trip"),
    "paper": ("paper", "the paper's numerical study"),
    "plants": ("plants", "14 kinds of plant, beside the LQG that knows the true plant"),
    "ablation": ("plants.ablation", "what each adaptive mechanism contributes"),
    "process": ("process", "process loops beside a textbook PI"),
    "limits": ("limits", "limits under overloads and jumping set-points"),
    "differential": ("differential", "random problems, beside an MPC that knows the true plant"),
    "foreign-plants": ("foreign_plants", "other people's simulators"),
    "nonlinear": ("nonlinear", "nonlinear plants, beside nonlinear MPC with the true model"),
    "verdicts": ("verdicts", "the verdicts of `msmpc verify`, beside the truth"),
    "faults": ("faults", "campaigns of faults, and of healthy runs"),
    "commissioning": ("commissioning", "transfers, live changes and crashes, between real processes"),
    "devices": ("devices", "`msmpc bridge` on simulated devices, and `msmpc verify` on FMUs"),
    "outage": ("outage", "the recovery from a network outage"),
    "exported": ("exported", "exported C on this machine and on an emulated Cortex-M4F"),
    "identified-plants": ("identification.identified_plants", "identified models, beside the true plants"),
    "calibration": ("identification.calibration", "the predictors' covariance, beside their true error"),
    "real-logs": ("identification.real_logs", "predictions on measured logs"),
    "design-cost": ("identification.design_cost", "the time and memory of `msmpc design`"),
    "log-cost": ("identification.log_cost", "the time and memory of reading large logs"),
}

if __name__ == "__main__":
    name = sys.argv.pop(1) if sys.argv[1:] else "--help"
    if name in STUDIES:
        runpy.run_module(f"scripts.studies.{STUDIES[name][0]}", run_name="__main__", alter_sys=True)
    else:
        print(*(f"{study:20}{summary}" for study, (_, summary) in STUDIES.items()), sep="\n")
        sys.exit(0 if name == "--help" else f"There is no study named {name}.")
