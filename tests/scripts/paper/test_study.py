"""The study on a few trials. Its figures over 1,000 trials come from ``scripts/paper``."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from protocol.errors import MsmpcError
from scripts.studies.paper import chain, run, trial
from scripts.studies.paper.bands import bands
from scripts.studies.paper.summary import summarise
from scripts.studies.paper.trial import Attempt, Trial, run_trial


@pytest.fixture(scope="module")
def trials():
    return [run_trial(0, 1000, index, with_sequential=False) for index in range(6)]


def test_the_plant_is_the_physical_chain():
    links = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    flow = np.block([[np.zeros((3, 3)), np.eye(3)], [-10 * links, -2 * links]])
    physical = signal.cont2discrete((flow, np.eye(6)[:, 5:], np.eye(3, 6), np.zeros((3, 1))), 0.5)
    ours = chain.PLANT.A, chain.PLANT.B, chain.PLANT.C, np.zeros((3, 1)), 0.5
    assert signal.dimpulse(ours, n=30)[1][0] == pytest.approx(signal.dimpulse(physical, n=30)[1][0], abs=1e-10)


def test_the_closed_form_judge_agrees_with_simulation():
    rng, plant, inputs, count = np.random.default_rng(0), chain.PLANT, 0.2 * np.ones((chain.HORIZON, 1)), 40_000
    states, outputs = rng.multivariate_normal(chain.INITIAL_MEAN, chain.INITIAL_COVARIANCE, count), []
    for applied in inputs:
        states = states @ plant.A.T + plant.B @ applied
        states[:, -3:] += np.sqrt(chain.NOISE) * rng.normal(size=(count, 3))
        outputs.append(states[:, -3:] + np.sqrt(chain.NOISE) * rng.normal(size=(count, 3)))
    result = chain.evaluate(inputs)
    assert result.violation == pytest.approx(np.mean(np.array(outputs) > chain.OUTPUT_LIMIT, axis=1), abs=0.01)
    assert result.cost == pytest.approx(np.sum(np.square(outputs)) / count + 0.1 * np.sum(inputs**2), rel=0.01)


def test_the_rules_land_near_the_papers_tables(trials):
    scores = summarise(trials)
    exact = scores["exact"]
    assert exact.violation == pytest.approx(0.1, abs=1e-5)
    assert scores["halfspace_as_published"].feasible == scores["predictive"].feasible == 1
    assert 0.025 < scores["halfspace_as_published"].violation < 0.05
    assert scores["predictive"].cost < 1.35 * exact.cost < scores["halfspace"].cost
    assert scores["predictive_propagated"].cost < 1.1 * exact.cost
    assert not any(score.failures for score in scores.values())


def test_a_reference_solver_gives_the_same_trial(trials):
    for name, attempt in run_trial(0, 1000, 0, with_sequential=False, solver="ecos").attempts.items():
        native = trials[0].attempts[name].result
        assert (native is None) == (attempt.result is None), name
        if native is not None:
            assert native.cost == pytest.approx(attempt.result.cost, rel=1e-3), name


def test_the_bands_of_figure_1_nest():
    found = bands(0, 1000)
    widths = np.array([found[name].half_width for name in ("sampling", "halfspace", "ellipsoid")])
    assert np.all(np.diff(widths, axis=0) > 0)
    assert found["sequential"].half_width[-1] > 3 * widths[-1, -1]
    assert np.all(np.abs(found["exact"].centre - found["halfspace"].centre) < found["halfspace"].half_width)


def test_violations_are_averaged_over_feasible_trials_before_the_maximum():
    results = [chain.PlanResult(np.array([[0.2, 0.0]]), 1.0), chain.PlanResult(np.array([[0.0, 0.1]]), 3.0), None]
    score = summarise([Trial({"exact": Attempt(result)}, 0.0) for result in results])["exact"]
    assert (score.feasible, score.violation, score.cost) == pytest.approx((2 / 3, 0.1, 2.0))


def test_a_failed_fit_counts_against_every_rule_but_the_exact_one(monkeypatch):
    def fail(log):
        raise MsmpcError("no fit")

    monkeypatch.setattr(trial.chain, "fit", fail)
    scores = summarise([run_trial(0, 100, 0, with_sequential=True)])
    assert {name for name, score in scores.items() if score.feasible or not score.failures} == {"exact"}


def test_the_study_writes_its_results(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "OTHER_ROWS", (100,))
    shares = []
    run.run_study(1, tmp_path, seed=0, jobs=1, progress=lambda doing, share: shares.append(share))
    assert shares == [0.5, 1.0]
    rules = json.loads((tmp_path / "study.json").read_text(encoding="utf-8"))["rules"]
    for name in ("exact", "predictive", "halfspace", "halfspace_as_published", "ellipsoid_as_published"):
        assert rules[name]["feasible"] == 1
        assert 0 < rules[name]["violation"] < 0.15 < rules[name]["cost"]
    for name in ("sequential", "ellipsoid"):
        assert (rules[name]["feasible"], rules[name]["violation"], rules[name]["cost"]) == (0, None, None)
    assert " 99.2 |" in (tmp_path / "tables.md").read_text(encoding="utf-8")
    for name in ("reachable-sets.png", "cost-against-violations.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("options", [["--trials", "0"], ["--out", __file__]])
def test_a_bad_option_is_refused_at_once(options):
    command = [sys.executable, "-m", "scripts.studies", "paper", *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert options[0] in done.stderr
    assert "Traceback" not in done.stderr
