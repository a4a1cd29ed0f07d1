"""Identify random plants from 250 noisy rows, beside one maximum-likelihood model, the TC kernel and SIPPY.

Exit with 1 if, in any group, the step response's error is over 1.1 times the best rival's, or its 90 % band holds the
truth at under 87 % or over 94 % of the steps. An error is the geometric mean over the logs of the relative error.
SIPPY is left out unless the package sippy-unipi is installed.
"""

from argparse import ArgumentParser
from importlib.util import find_spec

import numpy as np
from scipy.special import ndtri

from controller.arrays import Vector
from controller.identify.surrogate.fitting import fit_surrogate
from controller.identify.surrogate.full_model import step_response
from controller.identify.surrogate.record import SignalRecord
from controller.identify.surrogate.regularised import regularised
from scripts.studies.command_line import at_least, markdown_table
from scripts.studies.identification.rivals import sippy, tc_kernel
from scripts.studies.identification.short_plants import GROUPS, Group, short_log

STEPS = 30
MARGIN, COVERAGE = 1.1, (0.87, 0.94)


def responses(inputs: Vector, outputs: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the step response of the one model that the criterion chooses, and the average's with its deviation."""
    record = SignalRecord.of(*((signal - signal.mean())[:, None] / signal.std() for signal in (inputs, outputs)))
    fitted, unit = fit_surrogate(record, None, lambda: None), outputs.std() / inputs.std()
    alone = fitted.surrogate()
    averaged = (regularised(fitted, alone) or fitted).surrogate()
    mean, deviation = step_response(averaged, STEPS)
    if averaged.beyond is not None:
        deviation = np.hypot(deviation, np.linalg.norm(averaged.beyond[:, :STEPS], axis=0))
    return unit * step_response(alone, STEPS)[0].ravel(), unit * mean.ravel(), unit * deviation.ravel()


def trial(group: Group, seed: int, methods: list[str]) -> tuple[float, dict[str, float]]:
    """Return the share of steps at which the band holds the truth, and each estimate's relative error."""
    inputs, outputs, response = short_log(group, seed)
    alone, mean, deviation = responses(inputs, outputs)
    estimates = {"msmpc": mean, "One model": alone, "TC": tc_kernel(inputs, outputs, STEPS)}
    estimates |= {method: sippy(inputs, outputs, STEPS, method) for method in methods}
    truth = response[:STEPS]
    errors = {name: float(np.linalg.norm(one - truth) / np.linalg.norm(truth)) for name, one in estimates.items()}
    return float(np.mean(np.abs(mean - truth) <= ndtri(0.95) * deviation)), errors


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--logs", type=at_least(1), default=96, help="in each group")
    parser.add_argument("--first", type=at_least(0), default=2000, help="the first seed; those below were tuned on")
    parser.add_argument("--sippy", nargs="*", default=["N4SID"], help="its methods, such as N4SID, CVA and PARSIM-K")
    options = parser.parse_args()
    methods, rows, missed = options.sippy if find_spec("sippy_unipi") else [], [], False
    for group in GROUPS:
        seeds = range(options.first, options.first + options.logs)
        covered, errors = zip(*(trial(group, seed, methods) for seed in seeds), strict=True)
        means = np.exp(np.log([list(one.values()) for one in errors]).mean(axis=0))
        ratio, coverage = means[0] / means[1:].min(), np.mean(covered)
        rows.append([*group, *(f"{mean:.1%}" for mean in means), f"{ratio:.2f}", f"{coverage:.1%}"])
        missed |= ratio > MARGIN or not COVERAGE[0] <= coverage <= COVERAGE[1]
    print(markdown_table(["Order", "Signal to noise", *errors[0], "Over the best rival", "Coverage"], rows))
    return bool(missed)
