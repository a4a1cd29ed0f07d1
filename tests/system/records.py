"""Reading what the processes log, also while they run, and what must hold in every run."""

import csv
import json
import math

from scripts.studies.lab.processes import whole_lines

BOUND, MAX_MOVE = 2.5, 0.4


def steps_of(run_log):
    return [json.loads(line) for line in whole_lines(run_log)[1:]]


def sources_of(timing_log):
    """For each of the plant's steps: "command", "plan" or "safe"."""
    return [row["source"] for row in csv.DictReader(whole_lines(timing_log))]


def check_inputs(steps):
    assert steps
    for step in steps:
        force, standing = step["inputs"]["force"], (step.get("held") or step["applied"])["force"]
        assert math.isfinite(force) and abs(force) <= BOUND, step
        if step["status"] == "safe":
            assert force == 0, step
        else:
            assert abs(force - min(max(standing, -BOUND), BOUND)) <= MAX_MOVE * (1 + 1e-9), step
