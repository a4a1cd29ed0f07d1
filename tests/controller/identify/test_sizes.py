"""A long horizon makes a small design, and a fit that would exhaust time or memory is refused before it starts."""

import numpy as np
import pytest
from scipy.signal import lfilter

import msmpc
from controller.identify import pipeline
from controller.identify.refusals import check_dead_time
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.record import SignalRecord
from controller.identify.surrogate.search import search
from controller.identify.surrogate.subspace import blank


def design(inputs, outputs, rows, **tables):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (inputs, rows))
    y = lfilter([0, 0.3], [1, -0.7], u.sum(axis=0)) + 0.1 * rng.normal(size=(outputs, rows))
    log = {f"u{j}": column for j, column in enumerate(u)} | {f"y{j}": column for j, column in enumerate(y)}
    signals = {
        kind: {name: {} for name in log if name[0] == letter} for kind, letter in (("inputs", "u"), ("outputs", "y"))
    }
    signals["outputs"]["y0"] = {"setpoint": 0, "max": 1}
    return msmpc.design({"data": {"period": 1}, **signals, **tables}, log)


def test_a_long_horizon_gives_a_small_file(tmp_path):
    made = design(2, 3, 1500, control={"horizon": 200}, model={"order": 1})
    msmpc.save_design(made, tmp_path / "design.npz")
    assert "too large" in made.identified.reason
    assert (tmp_path / "design.npz").stat().st_size < 2e6


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"estimator": "ols"}, "control": {"horizon": 40}}, "horizon of at most 32"),
        ({"model": {"order": 49}}, "Give at most 48"),
    ],
)
def test_too_large_a_fit_is_refused_before_it_starts(tables, message, monkeypatch):
    monkeypatch.delattr(pipeline, "fit_with_slow_outputs")
    with pytest.raises(msmpc.InputError, match=message):
        design(10, 10, 1000, **tables)


def test_dead_times_that_would_exhaust_the_memory_are_refused():
    def fitted(inputs):
        return Fitted(blank(8, inputs, 4), tuple((j, 200) for j in range(inputs)), record=None)

    check_dead_time(fitted(3))
    with pytest.raises(msmpc.InputError, match="add up to 1600 steps"):
        check_dead_time(fitted(8))


def test_many_signals_do_not_cut_the_order_short():
    rng, order, inputs, outputs = np.random.default_rng(0), 12, 6, 27
    u, B, C = (rng.normal(size=shape) for shape in ((400, inputs), (order, inputs), (outputs, order)))
    states = [lfilter([0, 1], [1, -pole], u @ row) for pole, row in zip(np.linspace(-0.5, 0.9, order), B, strict=True)]
    y = (C @ states).T + 0.05 * rng.normal(size=(len(u), outputs))
    fit = search(SignalRecord.of(u, y / y.std(axis=0)), None, lambda: None, tuple((j, 0) for j in range(inputs)))
    assert fit.core.order == order and np.sqrt(fit.core.S.diagonal()) * y.std(axis=0) == pytest.approx(0.05, rel=0.15)


def test_a_fit_that_breaks_down_is_a_refusal(monkeypatch):
    monkeypatch.setattr(pipeline, "fit_with_slow_outputs", lambda *_: np.linalg.cholesky(-np.eye(2)))
    with pytest.raises(msmpc.InputError, match=r"does not determine a model.*Log a longer experiment"):
        design(1, 1, 200)
