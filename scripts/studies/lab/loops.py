# ruff: noqa: ANN001, ANN201
"""Experiments on simulated plants."""

import numpy as np


def experiment(plant, inputs, rows, seed=0, hold=1):
    """A log of random inputs. ``inputs`` maps each name to its mean and deviation."""
    rng, lines = np.random.default_rng(seed), []
    for row in range(rows):
        if row % hold == 0:
            chosen = {name: mean + deviation * rng.normal() for name, (mean, deviation) in inputs.items()}
        measured = dict(plant.measured)
        plant.advance(chosen)
        lines.append(measured | plant.applied)
    return {name: np.array([line[name] for line in lines]) for name in lines[0]}
