"""Which steps become rows to learn from."""

import numpy as np
import pytest

from controller.problem.tables import Data, Input, Output, Problem
from controller.runlog import Step
from msmpc.adapting.rows import MOST_ROWS, RowRecorder

PROBLEM = Problem(
    data=Data(period=1.0), inputs={"u": Input(min=-1, max=1)}, outputs={"y": Output(setpoint=0.0, weight=1.0)}
)
BOUNDS = {"u": (-1.0, 1.0)}


def step(k, y=0.0, command=0.0, applied=0.0, setpoint=0.0, **fields):
    first = k, float(k), "r", k, {"y": y}, {"u": applied}, {"y": setpoint}, {"u": command}
    return Step(*first, fields.pop("status", "optimal"), {}, "ok", *[0.0] * 8, False, **fields)


def recorded(steps, problem=PROBLEM, bounds=BOUNDS):
    recorder = RowRecorder(problem)
    for one in steps:
        recorder.add(one, bounds)
    return recorder


def test_a_row_has_the_input_that_acted_after_its_reading():
    steps = [
        step(0, 1.0, 0.1),
        step(1, 2.0, 0.2, 0.11),
        step(3, 3.0, 0.3, None),
        step(4, 9.0, 0.4, 0.3, rejected=("y",)),
    ]
    rows = recorded(steps).rows(0)
    np.testing.assert_array_equal(rows.drives.ravel(), [0.11, 0.2, 0.2, 0.3, 0.4])
    np.testing.assert_array_equal(rows.outputs.ravel(), [1.0, 2.0, np.nan, 3.0, np.nan])


@pytest.mark.parametrize(
    ("fields", "by_fault"),
    [
        *(({key: ("y",)}, True) for key in ("lost", "readbacks")),
        ({"distrusted": {"y": "low"}}, True),
        ({"status": "safe"}, True),
        ({"mode": "track"}, False),
        ({"manual": {"u": 0.0}}, False),
    ],
)
def test_no_row_up_to_a_fault_or_to_the_operator_s_driving_is_given_out(fields, by_fault):
    recorder = recorded(step(k, k, **fields if k == 5 else {}) for k in range(8))
    assert (recorder.rows(0).outputs.ravel().tolist(), recorder.by_fault) == ([6.0, 7.0], by_fault)


def test_a_frozen_reading_is_forgotten_from_its_first_repeat_and_is_a_fault_if_it_lasts():
    def frozen_until(end):
        return recorded(step(k, 2.0 if 2 <= k < end else k, frozen=("y",) * (5 <= k < end)) for k in range(end + 1))

    np.testing.assert_array_equal(frozen_until(7).rows(0).outputs.ravel(), [0, 1, *[np.nan] * 5, 7])
    assert frozen_until(30).rows(0).outputs.ravel().tolist() == [30]


def test_a_stall_costs_only_its_own_rows():
    recorder = recorded(step(k + 20 * (k >= 4)) for k in range(8))
    assert (recorder.sound_from, recorder.end, recorder.usable(0)) == (0, 28, 6)


def test_a_long_silence_and_a_gap_interrupt_the_rows():
    assert recorded(step(k, None if 3 < k < 20 else 1.0) for k in range(25)).sound_from == 20
    assert recorded(step(k + 500 * (k >= 4)) for k in range(8)).sound_from == 4


def test_saturation_is_a_bound_in_force_or_an_actuator_that_stays_away_from_its_command():
    def saturated(command, applied, bounds=BOUNDS):
        return recorded((step(k, 0.0, command, applied(k)) for k in range(8)), bounds=bounds).rows(0).saturated[5]

    assert saturated(1.0, lambda k: 1.0) and saturated(0.5, lambda k: 0.5, {"u": (-1.0, 0.5)})
    assert saturated(0.8, lambda k: 0.5)
    assert not saturated(0.8, lambda k: 0.8 * (1 - 0.9**k)) and not saturated(0.8, lambda k: 0.79)


def test_an_on_off_input_and_a_spare_one_may_rest_at_a_bound():
    on_off = Problem(data=PROBLEM.data, inputs={"u": Input(min=-1, max=1, levels=(-1, 1))}, outputs=PROBLEM.outputs)
    assert recorded((step(k, 0.0, 1.0, 1.0) for k in range(4)), on_off).usable(0) == 3
    spare = Problem(data=PROBLEM.data, inputs=PROBLEM.inputs | {"v": Input(min=0, max=1)}, outputs=PROBLEM.outputs)
    steps = [step(k) for k in range(4)]
    for one in steps:
        one.inputs["v"] = 0.0
    assert recorded(steps, spare, BOUNDS | {"v": (0.0, 1.0)}).usable(0) == 3


def test_a_slow_sensor_s_reading_counts_once_and_in_the_row_that_it_describes():
    slow = Problem(data=PROBLEM.data, inputs=PROBLEM.inputs, outputs={"y": Output(interval=5.0, age=2.0)})
    steps = [step(k, float(k // 5), age={"y": 4.0} if k == 10 else {}) for k in range(14)]
    outputs = recorded(steps, slow).rows(0).outputs.ravel()
    assert {row: value for row, value in enumerate(outputs) if np.isfinite(value)} == {3: 1.0, 6: 2.0}


def test_only_the_newest_rows_are_remembered():
    outputs = recorded(step(k, float(k)) for k in range(MOST_ROWS + 3)).rows(0).outputs.ravel()
    np.testing.assert_array_equal(outputs, np.arange(3, MOST_ROWS + 3))
