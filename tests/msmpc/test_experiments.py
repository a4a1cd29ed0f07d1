"""What a design makes of several experiments, and of an input that shows in its own row."""

import numpy as np
import pandas as pd
import pytest

import msmpc
from controller.data.load import read_whole
from msmpc.designing import as_problem
from msmpc.experiment.recording import signal_log
from protocol.process.linelog import LineLog
from tests.controller.data.samples import steps

PROBLEM = {"data": {"period": 1}, "inputs": {"u": {}}, "outputs": {"y": {}}, "control": {"horizon": 5}}


def simulated(rows, seed, start=0.0, law=None):
    u, y, noise = steps(rows, seed, hold=5), np.full(rows + 1, start), np.random.default_rng(seed).normal(size=rows)
    for k in range(rows):
        u[k] = law(y[k], u[k - 1]) if law else u[k]
        y[k + 1] = 0.9 * y[k] + 0.2 * u[k] + (0.1 if law else 0.005) * noise[k]
    return pd.DataFrame({"u": u, "y": y[:-1]})


def warnings(design):
    return {found.code for found in design.findings if found.level == "warning"}


def test_no_state_carries_over_from_one_experiment_to_the_next():
    design = msmpc.design(PROBLEM, [simulated(80, seed, start) for seed, start in enumerate((8.0, -8.0, 5.0, -3.0))])
    assert np.abs(np.linalg.eigvals(design.identified.model.A)).max() == pytest.approx(0.9, abs=0.003)
    assert not warnings(design)


@pytest.mark.parametrize("direct", [0.5, -0.5])
def test_direct_feedthrough_of_either_sign_is_not_called_feedback(direct):
    log = simulated(600, 0)
    found = warnings(msmpc.design(PROBLEM, log.assign(y=log.y + direct * log.u)))
    assert "input_in_same_row" in found and "feedback" not in found


def test_a_thermostat_is_still_called_feedback():
    log = simulated(1500, 0, law=lambda y, last: -np.sign(y) if abs(y) > 0.4 else np.sign(last))
    found = warnings(msmpc.design(PROBLEM, log))
    assert "feedback" in found and "input_in_same_row" not in found


def test_a_log_keeps_the_ages_of_slow_readings_and_they_are_read_as_if_all_were_equally_old(tmp_path):
    signals = {"inputs": {"u": {}}, "outputs": {"fast": {}, "slow": {}}}
    problem, ages = as_problem({"data": {"period": 2.0}, **signals}), {10: 4.0, 20: 12.0, 30: 8.0}
    with LineLog(tmp_path / "log.csv", lambda: False) as lines:
        log = signal_log(lines, problem)
        for k in range(40):
            slow = {"slow": k - ages[k] / 2} if k in ages else {}  # the step that it describes
            log.write(2.0 * k, {"u": k % 3.0}, {"fast": 1.0 * k} | slow, dict.fromkeys(slow, ages.get(k)))
    assert (tmp_path / "log.csv").read_text().startswith("time,u,fast,slow,slow.age\n")
    slow = read_whole(problem, tmp_path / "log.csv")[0].outputs[:, 1]
    assert {int(row): slow[row] for row in np.flatnonzero(np.isfinite(slow))} == {10: 8, 16: 14, 28: 26}
