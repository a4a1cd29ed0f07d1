"""The baseline must be valid, or beating it would mean nothing."""

import numpy as np
import pytest

from controller.tighten.quadratic import square_root
from scripts.studies.paper import chain, sequential
from scripts.studies.paper.trial import noise_factor, random_stream, uncertain_model


def tube_from(rows):
    uncertain = uncertain_model(chain.fit(chain.experiment(rows, random_stream(0, rows, 0))))
    return uncertain, sequential.design_tube(uncertain, chain.INITIAL_COVARIANCE, chain.HORIZON)


@pytest.fixture(scope="module")
def designed():
    return tube_from(1000)


def models_on_the_surface(uncertain, count):
    draws = np.random.default_rng(1).normal(size=(count, chain.PARAMETERS))
    thetas = draws / np.linalg.norm(draws, axis=1, keepdims=True) @ square_root(uncertain.ellipsoid).T
    tables = np.hstack([uncertain.model.A, uncertain.model.B]) + chain.NEWEST @ thetas.reshape(count, chain.MASSES, -1)
    return tables[..., :-1], tables[..., -1]


@pytest.mark.parametrize(("start", "forces"), [(0.0, np.full(20, 5.0)), (-0.2, 2.5 * np.sin(np.arange(20)))])
def test_the_tube_holds_the_mean_of_every_sampled_model(designed, start, forces):
    uncertain, tube = designed
    A, B = models_on_the_surface(uncertain, 5000)
    centres, sizes = sequential.propagate(tube, np.full(chain.STATES, start), forces[:, None])
    means, used = np.full((len(A), chain.STATES), start), []
    for force, centre, size in zip(forces, centres, sizes, strict=True):
        means = np.einsum("nij,nj->ni", A, means) + force * B
        used.append(np.sqrt(np.sum((means - centre) @ tube.shape * (means - centre), axis=1)).max() / size)
        assert np.all(np.abs((means - centre) @ chain.PLANT.C.T) <= size * tube.output_reach)
    assert max(used) <= 1
    assert used[0] > 0.5  # the first step's bound is attained, so random models come near it


def test_the_tube_contracts_and_bounds_the_covariance_of_every_sampled_model(designed):
    uncertain, tube = designed
    A, _ = models_on_the_surface(uncertain, 1000)
    root = np.linalg.cholesky(tube.shape).T
    assert np.linalg.norm(root @ A @ np.linalg.inv(root), 2, axis=(1, 2)).max() <= tube.rate < 1
    covariances = chain.INITIAL_COVARIANCE
    for bound in tube.state_covariances:
        covariances = A @ covariances @ A.mT + uncertain.model.process_noise
        assert np.linalg.eigvalsh(bound - covariances).min() > -1e-6 * chain.NOISE


def test_the_baseline_plans_where_there_is_room_and_not_in_the_papers_problem(designed):
    _, tube = designed

    def plan(limit):
        return sequential.plan(tube, chain.INITIAL_MEAN, noise_factor(False), chain.INPUT_LIMIT, limit, 0.1)

    assert plan(chain.OUTPUT_LIMIT) is None
    centres, half_widths = sequential.output_bands(tube, chain.INITIAL_MEAN, plan(0.5), noise_factor(False))
    assert (centres + half_widths).max() <= 0.5 + 1e-5
