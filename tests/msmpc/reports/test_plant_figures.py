"""The gains, dead times, relative gains and weakest direction of a design, beside the true plant's."""

import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.assess.gains import PlantResponses
from controller.identify.given.nominal import GivenPlant
from controller.identify.given.realisation import System
from controller.synthesis.design import Design
from msmpc.designing import as_problem
from msmpc.reports.design.plant import PairFigures, ValueWithInterval, pair_lines, plant_figures
from scripts.studies.plants.experiment import random_steps

PERIOD, DELAYS = 10.0, (2, 0)  # of each output
GAINS = np.array([[8.78, -8.64], [108.2, -109.6]])  # Skogestad's column, with one output in another unit
PROBLEM = {
    "data": {"period": PERIOD},
    "inputs": {name: {"min": -1, "max": 1} for name in ("L", "V")},
    "outputs": {"top": {}, "bottom": {}},
    "model": {"nonlinear": False},
    "control": {"promise": "plan"},
}


def column_log(moves, seed):
    prompt = signal.lfilter([0, 0.2], [1, -0.8], moves @ GAINS.T, axis=0)
    late = np.column_stack([np.r_[np.zeros(d), y][: len(y)] for d, y in zip(DELAYS, prompt.T, strict=True)])
    noise = np.random.default_rng(seed).normal(size=moves.shape) * [0.005, 0.05]
    return np.hstack([moves, late + noise])


def figures_of(design):
    return plant_figures(design, PlantResponses.of(design.identified))


@pytest.fixture(scope="module")
def first():
    log = column_log(0.01 * random_steps(np.random.default_rng(0), 300, 2, 15), 0)
    return log, msmpc.design(PROBLEM, log)


def test_gains_and_dead_times_are_in_the_users_units_and_near_their_intervals(first):
    for row, gains, delay in zip(figures_of(first[1]).pairs.values(), GAINS, DELAYS, strict=True):
        for pair, gain in zip(row.values(), gains, strict=True):
            half = pair.gain.high - pair.gain.value
            assert pair.kind == "settles" and abs(pair.gain.value - gain) < 3 * half < 0.1 * abs(gain)
            assert pair.dead_time.value == PERIOD * delay and pair.dead_time.high <= PERIOD * (delay + 2)


def test_the_proposed_experiment_finds_the_direction_that_the_log_missed(first):
    log, design = first
    weakest = figures_of(design).weakest_direction
    moves = np.array(list(weakest.moves.values()))
    assert weakest.relative_error > 0.3 and moves[0] == pytest.approx(moves[1], rel=0.1) and moves.min() > 0.03
    signs = np.repeat((-1.0) ** np.arange(weakest.steps), round(weakest.hold / PERIOD))
    second = column_log(np.outer(signs, moves), 1)
    assert (np.ptp(second[:, 2:], axis=0) < 1.2 * np.ptp(log[:, 2:], axis=0)).all()
    better = figures_of(msmpc.design(PROBLEM, [log, second]))
    relative = better.relative_gains["top"]["L"]
    assert better.weakest_direction.relative_error < 0.2 and relative.low < relative.value < relative.high
    assert relative.value == pytest.approx(1 / (1 - 8.64 * 108.2 / (8.78 * 109.6)), rel=0.2)


def test_the_page_shows_them(first):
    page = first[1]._repr_html_()
    assert "Relative gain array" in page and "The log says least about moving" in page and "hold each step" in page


@pytest.mark.parametrize(
    ("A", "C", "lines"),
    [
        ([[0.5, 0], [0.5, 0.5]], [0, 2], ["gain 4", "dead time 10 s (10–20)"]),
        ([[0.5, 0], [0.5, 1]], [0, 2], ["slope 0.2 /s", "dead time 10 s (10–20)"]),
        ([[1, 0], [1, 1]], [0, 2], ["never settles", "dead time 10 s (10–20)"]),
        ([[1.1, 0], [0, 0.5]], [1, 0], ["never settles", "dead time 0 s (0–10)"]),
    ],
)
def test_each_kind_of_response_is_named(A, C, lines):
    problem = as_problem({"data": {"period": PERIOD}, "inputs": {"u": {"min": -1, "max": 1}}, "outputs": {"y": {}}})
    exact = GivenPlant(problem, System(np.array(A, float), np.eye(2, 1), np.array([C], float))).exact()
    assert pair_lines(figures_of(Design(problem, exact, "", ())).pairs["y"]["u"]) == lines


@pytest.mark.parametrize(
    ("gain", "half", "text"),
    [
        (-17.8, 0.85, "-17.80 ± 0.85"),
        (6.7, 1.0, "6.7 ± 1.0"),
        (12345.0, 678.0, "12340 ± 680"),
        (2.0, 1e-7, "2.000 ± 0.001"),
        (-1e-4, 0.5, "0.00 ± 0.50"),
        (3.21e-7, 4.4e-8, "(3.21 ± 0.44)e-7"),
    ],
)
def test_a_gain_and_its_error_end_at_the_same_digit(gain, half, text):
    assert (
        pair_lines(PairFigures("settles", ValueWithInterval(gain, gain - half, gain + half), None))[0] == f"gain {text}"
    )
