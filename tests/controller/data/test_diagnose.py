"""Each fault of an experiment is named, and a sound experiment draws no warning."""

import numpy as np
import pytest
from scipy.signal import lfilter

from protocol.errors import InputError
from tests.controller.data.samples import codes, from_columns, response, steps

ROWS = 1000
U, OTHER = steps(ROWS), steps(ROWS, seed=1)
Y = response(U)
K = np.arange(ROWS)


def siso(u=U, y=None):
    return from_columns({"u": u}, {"y": response(u) if y is None else y})


def changed(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


@pytest.mark.parametrize("seed", range(40))
def test_a_sound_experiment_draws_no_warning(seed):
    rng = np.random.default_rng(seed)
    u = steps(ROWS, seed, int(rng.choice([1, 5, 40])))
    u = np.sign(u) if seed % 2 else u
    pole = rng.choice([0.0, 0.5, 0.95, 1.0, 0.9 * np.exp(0.5j), 0.95 * np.exp(2j)])
    y = lfilter([0, 1], np.poly([pole, np.conj(pole)] if pole.imag else [pole.real]).real, u)
    assert siso(u, y + 10 ** rng.uniform(-3, -0.5) * y.std() * rng.normal(size=ROWS)).findings == ()


def test_a_simulation_without_noise_is_not_called_clipped_or_coarse():
    u = np.sign(steps(ROWS, hold=60))
    assert siso(u, response(u, noise=0).round(4)).findings == ()


FAULTS = {
    "few_steps": lambda: siso(1.0 * (K > 100)),
    "single_sine": lambda: siso(50 + 20 * np.sin(K / 9), Y),
    "single_ramp": lambda: siso(K / 10, Y),
    "few_rows": lambda: siso(U[:60]),
    "collinear_inputs": lambda: from_columns({"u": U, "v": 3 - 2 * U + 0.1 * OTHER}, {"y": Y}),
    "clipped_sensor": lambda: siso(y=np.minimum(Y, 0.4)),
    "coarse_sensor": lambda: siso(y=np.round(Y * 4) / 4),
    "stuck_sensor": lambda: siso(y=changed(Y, slice(300, 360), Y[300])),
    "outliers": lambda: siso(y=changed(Y, [100, 500, 501], [3, -4, -4])),
    "missing_values": lambda: siso(y=changed(Y, slice(None, None, 3), np.nan)),
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_is_the_only_warning(code):
    (finding,) = FAULTS[code]().findings
    assert (finding.code, finding.level) == (code, "warning")
    assert finding.message.endswith(".") and finding.remedy.endswith(".")


def test_the_sines_period_is_given():
    assert "period of 40 s" in siso(np.sin(2 * np.pi * K / 40), Y).findings[0].message


@pytest.mark.parametrize("u", [np.sin(K / 9) + np.sin(K / 2), np.sin(K**2 / 3000), np.sign(np.sin(K / 9))])
def test_two_sines_a_chirp_and_a_square_wave_are_no_single_sine(u):
    assert "single_sine" not in codes(siso(u))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e3, 0), (1e-3, 0), (1, 1e4)])
def test_only_the_outliers_are_taken_out_in_any_unit(scale, offset):
    y = changed(Y, [0, 100, 500, 501, ROWS - 1], [15, 3, -4, -4, 19]) * scale + offset
    assert np.flatnonzero(np.isnan(siso(y=y).outputs)).tolist() == [0, 100, 500, 501, ROWS - 1]


def test_a_loggers_code_for_no_reading_is_taken_out_even_in_a_long_run():
    log = siso(changed(U, 7, -9999), changed(Y, slice(200, 320), -9999))
    assert np.flatnonzero(np.isnan(log.drives)).tolist() == [7]
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == list(range(200, 320))


@pytest.mark.parametrize("hold", [15, 40, 150])
@pytest.mark.parametrize("delay", [1, 9])
def test_an_overshoot_is_no_outlier_but_a_spike_beside_it_is(hold, delay):
    u = steps(ROWS, hold=hold)
    y = lfilter([0] * delay + [1, -0.9], [1, -0.5], u) + 0.003 * np.random.default_rng(0).normal(size=ROWS)
    assert np.flatnonzero(np.isnan(siso(u, changed(y, 675, 2.0)).outputs)).tolist() == [675]


def test_the_response_to_a_pulse_is_no_outlier():
    u = changed(np.zeros(ROWS), [100, 400, 700], 1.0)
    assert "outliers" not in codes(siso(u, np.roll(u, 2) + 0.01 * response(OTHER)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: siso(np.full(ROWS, 2.5), Y), 'the input "u" is constant at 2.5'),
        (lambda: siso(1.0 * (K == ROWS - 1), Y), 'the input "u" is constant at 0'),
        (lambda: siso(1e-300 * U, Y), 'the input "u" is constant'),
        (lambda: siso(y=np.full(ROWS, 7.0)), 'the output "y" is constant at 7'),
        (lambda: siso(y=changed(np.full(ROWS, 7.0), 5, np.nan)), 'the output "y" is constant at 7'),
        (lambda: from_columns({"u": U}, {"y": Y}, {"d": np.zeros(ROWS)}), 'the disturbance "d" is constant'),
        (lambda: from_columns({"u": U, "v": OTHER, "w": U - OTHER}, {"y": Y}), '"u", "v" and "w" move together'),
        (lambda: siso(U[:12]), "too few rows: the log has 12 usable rows"),
        (lambda: siso(U[:1]), "too few rows"),
        (lambda: siso(y=np.full(ROWS, np.nan)), '"y" has no value'),
        (lambda: siso(y=changed(Y, slice(9, None), np.nan)), '"y" has a value in only 9 rows'),
    ],
)
def test_where_no_sound_design_exists_the_log_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_disturbances_that_move_together_are_no_reason_to_refuse():
    assert codes(from_columns({"u": U}, {"y": Y}, {"c": OTHER, "f": 32 + 1.8 * OTHER})) == {"collinear_inputs"}


NOISE = np.random.default_rng(0).normal(size=ROWS)
MEASURED_STEPS = {
    "a little noise": (K > 100) + 1e-4 * NOISE,
    "much noise": (K > 500) + 0.04 * NOISE,
    "up and down": 1.0 * (K > 100) - 0.6 * (K > 600) + 0.01 * NOISE,
    "a rise time and ripple": lfilter([0.7], [1, -0.3], 1.0 * (K > 20)) + 0.005 * np.sin(K / 3),
}


@pytest.mark.parametrize("name", MEASURED_STEPS)
def test_noise_does_not_make_a_step_a_rich_input(name):
    assert "few_steps" in codes(siso(MEASURED_STEPS[name]))


@pytest.mark.parametrize("u", [(K > 100) + 0.05 * U, (K > 100) + 0.15 * NOISE, K // 150 + 0.01 * NOISE])
def test_a_step_with_a_test_signal_on_it_and_a_staircase_are_more_than_a_step(u):
    assert "few_steps" not in codes(siso(u))
