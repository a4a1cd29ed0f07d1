import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from controller.identify.model import Predictor
from controller.tighten.rows import RULES, Promise, chance_rows, exact_margins, margins

STATES, OUTPUTS, WIDTH = 3, 2, 6
STATE = slice(1, 1 + STATES)
P, DELTA, EPSILON = 0.9, 0.95, 0.975


def promise(rule, two_sided=False):
    return Promise(rule, P, DELTA, EPSILON, two_sided)


class Case:
    """An uncertain predictor with a limit's normal, a regressor and the covariance of the initial state."""

    def __init__(self, seed, doubt=0.1, rank=WIDTH * OUTPUTS):
        self.rng = rng = np.random.default_rng(seed)
        self.root = doubt * rng.normal(size=(WIDTH * OUTPUTS, rank))
        noise = 0.01 * np.array([[2.0, 0.5], [0.5, 1.0]])
        self.predictor = Predictor(rng.normal(size=(OUTPUTS, WIDTH)), self.root @ self.root.T, noise, noise / 2)
        self.normal = rng.normal(size=OUTPUTS)
        self.z = np.r_[1, 3 * rng.normal(size=WIDTH - 1)]
        self.state_root = 0.1 * rng.normal(size=(STATES, STATES))
        self.state_covariance = self.state_root @ self.state_root.T

    def row(self, promise):
        return chance_rows([self.predictor], self.normal, promise)[0]

    def room(self, row):
        (v,), (m,) = exact_margins([row], self.state_covariance)
        return row.cone * np.sqrt(self.z @ row.covariance @ self.z + v) + m

    def gains(self, draws):
        thetas = self.predictor.gain.flatten(order="F") + draws @ self.root.T
        return thetas.reshape(-1, WIDTH, OUTPUTS).transpose(0, 2, 1)

    def holds(self, row, count=50_000):
        """How often a limit that the row just meets holds, drawing parameters, initial state and noise."""
        gains = self.gains(self.rng.normal(size=(count, self.root.shape[1])))
        z = np.tile(self.z, (count, 1))
        z[:, STATE] += self.rng.normal(size=(count, STATES)) @ self.state_root.T
        noise = self.rng.multivariate_normal(np.zeros(OUTPUTS), self.predictor.noise + self.predictor.forecast, count)
        error = (np.einsum("nij,nj->ni", gains, z) + noise) @ self.normal - row.slope @ self.z
        return np.mean((np.abs(error) if row.promise.two_sided else error) <= self.room(row))


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_theorem_1_holds_and_needs_its_cone(seed, two_sided):
    case = Case(seed)
    row = case.row(promise("halfspace", two_sided))
    assert case.holds(row) >= P
    vars(row)["factors"] = row.factors._replace(cone=0.0)
    assert case.holds(row) < P - 0.05


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("doubt", [0.003, 0.1, 1.0])
def test_halfspace_keeps_the_raised_probability_for_a_share_delta_of_parameters(doubt, two_sided):
    case = Case(5, doubt)
    row = case.row(promise("halfspace", two_sided))
    slopes = case.normal @ case.gains(case.rng.normal(size=(50_000, WIDTH * OUTPUTS)))
    error = stats.norm(
        (slopes - row.slope) @ case.z, np.sqrt(row.noise + np.sum((slopes[:, STATE] @ case.state_root) ** 2, axis=1))
    )
    kept = error.cdf(case.room(row)) - (error.cdf(-case.room(row)) if two_sided else 0)
    assert np.mean(kept >= P / DELTA) >= DELTA


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("rule", "doubt"), [("nominal", 0.0), ("predictive", 0.0), ("predictive", 0.1)])
def test_rules_that_are_not_robust_meet_the_probability_exactly(rule, doubt, two_sided):
    case = Case(1, doubt)
    assert case.holds(case.row(promise(rule, two_sided))) == pytest.approx(P, abs=0.005)


@pytest.mark.parametrize("rank", [2, WIDTH * OUTPUTS])
def test_ellipsoid_covers_every_model_on_its_surface(rank):
    case = Case(2, rank=rank)
    row = case.row(promise("ellipsoid"))
    assert row.cone == pytest.approx(np.sqrt(stats.chi2.ppf(DELTA, rank)))
    draws = case.rng.normal(size=(20_000, rank))
    slopes = case.normal @ case.gains(row.cone * draws / np.linalg.norm(draws, axis=1, keepdims=True))
    spread = np.sqrt(row.noise + np.sum((slopes[:, STATE] @ case.state_root) ** 2, axis=1))
    needed = np.max((slopes - row.slope) @ case.z + stats.norm.ppf(P / DELTA) * spread)
    assert needed <= case.room(row) <= 1.35 * needed


@pytest.mark.parametrize("two_sided", [False, True])
def test_the_rules_take_ever_more_room(two_sided):
    case = Case(3)
    rooms = [case.room(case.row(promise(r, two_sided))) for r in ("nominal", "predictive", "halfspace", "ellipsoid")]
    assert np.all(np.diff(rooms) > 0)


@pytest.mark.parametrize("seed", range(40))
def test_online_margins_bound_the_exact_ones(seed):
    rng = np.random.default_rng(seed)
    case = Case(seed, doubt=10 ** rng.uniform(-3, 1), rank=rng.integers(1, 13))
    p, delta, epsilon = np.sort(rng.uniform(0.5, 1, 3))
    rows = [case.row(Promise(rule, p, delta, epsilon, bool(seed % 2))) for rule in RULES]
    f_bar = np.array([row.slope[STATE] @ case.state_covariance @ row.slope[STATE] for row in rows])
    trace = np.array([np.trace(row.covariance[STATE, STATE] @ case.state_covariance) for row in rows])
    noise, (_, _, reach, pooled) = np.array([row.noise for row in rows]), np.transpose([row.factors for row in rows])
    closed_form = (np.sqrt(f_bar) + reach * np.sqrt(trace)) ** 2 + pooled * trace  # that of backoff.c
    online = np.array(margins(rows, noise + closed_form))
    exact = np.array(exact_margins(rows, case.state_covariance))
    robust = np.array([rule in ("halfspace", "ellipsoid") for rule in RULES])
    assert np.all(online[:, robust] >= exact[:, robust] * (1 - 1e-9))
    assert np.allclose(online[:, ~robust], exact[:, ~robust])
    assert np.allclose(margins(rows, noise), exact_margins(rows, np.zeros((STATES, STATES))))


@pytest.mark.parametrize("rank", [0, 1, 7, 12])
def test_degrees_of_freedom_ignore_the_parameters_units(rank):
    predictor = Case(0, rank=rank).predictor
    units = np.logspace(-6, 6, WIDTH * OUTPUTS)
    assert replace(predictor, uncertainty=predictor.covariance * np.outer(units, units)).degrees_of_freedom == rank


def test_rows_load_without_scipy():
    code = "import sys, controller.tighten.rows; print([name for name in sys.modules if name.startswith('scipy')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
