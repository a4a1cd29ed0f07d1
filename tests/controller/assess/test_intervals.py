import numpy as np
import pytest
from scipy import signal, stats

from controller.assess.intervals import mean_interval, rate_interval, run_interval, with_upsets

STEPS, BURST = 400, 20


def counts_of(rng, trials, rate, memory, between):
    """A Gaussian signal beyond its quantile. ``between`` is the share of its variance that lasts a whole trial."""
    noise = rng.normal(size=(trials, STEPS)) * np.sqrt(1 - memory**2)
    within = signal.lfilter([1], [1, -memory], noise, zi=memory * rng.normal(size=(trials, 1)))[0]
    values = np.sqrt(1 - between) * within + np.sqrt(between) * rng.normal(size=(trials, 1))
    return (values > stats.norm.isf(rate)).sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("rate", "memory", "between"), [(0.1, 0, 0), (0.1, 0.97, 0), (0.1, 0.5, 0.2), (0.002, 0.97, 0)]
)
def test_it_covers_where_a_binomial_interval_does_not(rate, memory, between):
    rng, total = np.random.default_rng(0), 16 * STEPS
    campaigns = [counts_of(rng, 16, rate, memory, between) for _ in range(400)]
    ours = np.mean([low <= rate <= high for low, high in (rate_interval(c, STEPS, BURST) for c in campaigns)])
    binomial = np.mean([abs(sum(c) / total - rate) <= 1.96 * np.sqrt(rate * (1 - rate) / total) for c in campaigns])
    assert ours >= 0.92
    assert binomial < 0.6 or not memory


def test_many_independent_steps_give_clopper_and_pearson():
    counts = np.random.default_rng(0).binomial(STEPS, 0.1, 2000).tolist()
    exact = stats.binomtest(sum(counts), 2000 * STEPS).proportion_ci()
    low, high = rate_interval(counts, STEPS, BURST)
    assert low <= exact.low and high - low == pytest.approx(exact.high - exact.low, rel=0.05)


def test_the_edges():
    assert rate_interval([3], STEPS, BURST) == (0.0, 1.0)
    none, every = rate_interval([0] * 8, STEPS, BURST), rate_interval([STEPS] * 8, STEPS, BURST)
    assert none[0] == 0 and 3 * BURST / (8 * STEPS) < none[1] < 0.05
    assert every == pytest.approx((1 - none[1], 1))


def test_a_mean_has_students_interval():
    values = [1.0, 2.5, 2.0, 4.0]
    assert mean_interval(values) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))
    assert mean_interval([1.0]) is None


def test_the_interval_allows_for_how_few_upsets_a_log_had():
    logged = np.random.default_rng(0).poisson(12, 500)  # each causes violations on 0.3 % of steps
    intervals = [with_upsets((0.003 * n, 0.003 * n), 0.003 * n, 0.003 * n, n) for n in logged]
    assert 0.94 <= np.mean([low <= 0.036 <= high for low, high in intervals]) < 0.99


@pytest.mark.parametrize(("steps", "rate", "memory"), [(60, 0.1, 0.9), (1000, 0.005, 0.9), (4000, 0.1, 0.9)])
def test_the_interval_of_one_run_covers_in_bursts(steps, rate, memory):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300, steps)) * np.sqrt(1 - memory**2)
    runs = signal.lfilter([1], [1, -memory], noise, zi=memory * rng.normal(size=(300, 1)))[0] > stats.norm.isf(rate)
    assert np.mean([low <= rate <= high for low, high in (run_interval(run, BURST) for run in runs)]) >= 0.94


def test_one_run_gets_the_interval_of_its_batches_as_trials():
    events = np.random.default_rng(0).random((20, STEPS)) < 0.1
    assert run_interval(events.ravel(), BURST) == rate_interval(events.sum(axis=1).tolist(), STEPS, BURST)
    assert run_interval(np.ones(1, bool), BURST) == (0.0, 1.0) and run_interval(np.ones(41, bool), BURST)[0] > 0.2
