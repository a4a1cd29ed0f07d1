"""Whatever a step is fed, its command is finite and within its limits, and it recovers when that stops.

``MSMPC_FUZZ=FIRST:END`` chooses the seeds. ``scripts/sanitize`` runs it under the sanitizers.
"""

import os
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import pytest

from msmpc import load_design
from protocol.errors import InputError
from tests.c.storm import WORSE, Storm, random_design

SEEDS = range(*map(int, os.environ.get("MSMPC_FUZZ", "0:3").split(":")))
design_of_seed = lru_cache(1)(random_design)


@contextmanager
def told(storm):
    try:
        yield storm
    except AssertionError as error:
        error.add_note("\n".join(map(str, [storm.problem, storm.given.keys(), *storm.story[-6:]])))
        raise


def weather(storm):
    with told(storm):
        for wildness in (0.0, 0.05, 0.3, 0.9, 0.05, 0.5):
            for step in range(50):
                if storm.stepper.shutdown and not step % 5:
                    storm.stepper.rearm()
                storm.step(wildness)
        storm.calm()
        for _ in range(150):
            storm.stepper.rearm()
            if (decision := storm.step(0.0)).cause is None:
                break
        assert decision.cause is None, "it does not recover"
        assert storm.seen["optimal"] + storm.seen["softened"] > 50 and storm.seen["track"], storm.seen


def restore_damaged(storm):
    """A run log holds the state, so it may come back with any numbers in it."""
    sound = np.frombuffer(storm.stepper.snapshot(), "<f8")
    for _ in range(30):
        damaged, places = sound.copy(), storm.rng.integers(len(sound), size=3)
        damaged[places] = storm.rng.choice([*WORSE, 1, 2, 5, 50, 2**30 - 1], 3) * storm.rng.choice([1, 1, -1], 3)
        try:
            with np.errstate(over="ignore"):
                storm.stepper.restore(damaged.tobytes())
        except InputError:
            continue
        with told(storm):
            for _ in range(3):
                storm.step(0.3)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_design_keeps_its_inputs_limits(seed, promise, precision):
    weather(storm := Storm(design_of_seed(seed, promise), precision, seed))
    restore_damaged(storm)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_nonlinear_design_keeps_its_inputs_limits(seed, precision):
    design = load_design(Path(__file__).parents[1] / "formats/design-v3.npz")
    assert design.identified.nonlinear is not None
    weather(storm := Storm(design, precision, seed))
    restore_damaged(storm)
