"""The banner and the overview's states, for the statuses of a real loop with one thing changed."""

from math import nan

import pytest
from msgspec.structs import replace

from msmpc.console.trends.live import LiveTrends
from msmpc.console.view.notices import notices
from msmpc.console.view.signals import signal_rows
from scripts.studies.lab.processes import wait_until
from tests.operating import oven_design, oven_loop


@pytest.fixture(scope="module")
def calm():
    """An oven at its set-point, whose trend has a column for T, room and heat."""
    with oven_loop(oven_design(T={"shutdown": 3.0})) as loop:
        loop.oven.steps(40)
        status = wait_until(lambda: (found := loop.operator.status()).steps == 40 and found)
    return replace(status, age_s=0.0, trend=[status.trend[-1]] * 20)


def shown(status, trends=None):
    rows = signal_rows(status, trends or LiveTrends())
    return [notice.title for notice in notices(status)], {row["name"]: row["state"] for row in rows}


def at_step(status, /, **fields):
    return replace(status, last=replace(status.last, **fields))


def test_a_calm_loop_shows_nothing_that_needs_attention(calm):
    assert shown(calm) == ([], {"T": "Normal", "room": "Measured", "heat": "Free"})


@pytest.mark.parametrize(
    ("fields", "titles", "states"),
    [
        ({"lost": ("T",)}, ["Sensor lost: T"], {"T": "Sensor lost"}),
        ({"lost": ("T",), "distrusted": {"T": "low"}}, ["Sensor not trusted: T"], {"T": "Not trusted"}),
        ({"health": "drifted"}, ["The plant has drifted from its model"], {}),
        ({"status": "safe", "cause": "blind"}, ["Blind: the safe input is sent"], {"heat": "Safe input"}),
        ({"status": "safe", "cause": "late"}, ["No plan: the safe input is sent"], {"T": "Not controlled"}),
        ({"measured": {"T": 1.1, "room": 0.0}}, [], {"T": "Above max"}),
        ({"measured": {"T": 0.0, "room": 0.0}}, [], {"T": "On its way"}),
        ({"inputs": {"heat": -2.0}}, [], {"heat": "At min"}),
        ({"applied": {"heat": 0.0}}, ["Actuator does not follow: heat"], {"heat": "Stands at 0"}),
        ({"applied": {"heat": 0.4}}, [], {"heat": "Free"}),
        ({"applied": {"heat": 0.0}, "mode": "track"}, [], {}),
    ],
)
def test_what_a_step_says_reaches_the_banner_and_the_row(calm, fields, titles, states):
    found = shown(at_step(calm, **fields))
    assert found[0] == titles and states.items() <= found[1].items()


def test_the_regulator_shows_in_the_row_at_once_and_in_the_banner_if_it_often_stands_in(calm):
    late = at_step(calm, status="fallback", cause="late")
    assert calm.trend_status[-1] == "optimal" and shown(late)[0] == []
    assert shown(late)[1]["heat"] == "On the regulator"
    assert shown(replace(late, trend_status=["optimal", "fallback"] * 3))[0] == ["Solves do not finish"]


def test_a_silent_plant_is_an_alarm_and_alarms_come_first(calm):
    status = at_step(replace(calm, age_s=2.0, shadow=True), suffering=True)
    assert shown(status)[0] == ["The plant is silent", "Control is poor", "Shadow"]


def test_a_shutdown_names_its_cause_and_whether_it_can_be_cleared(calm):
    for trend, words in [([[3.5, 0, 0]], "T is beyond"), ([[3.5, 0, 0], [1.0, 0, 0]], "is back inside")]:
        (notice,) = notices(replace(calm, shutdown=True, trend=trend))
        assert words in notice.advice and notice.action == "clear"


def test_a_limit_is_flagged_only_beyond_chance(calm):
    def titles(violated, read):
        return shown(replace(calm, limits=[replace(calm.limits[1], violated_lately=violated, read_lately=read)]))[0]

    assert titles(1, 1) == titles(65, 500) == [] and titles(80, 500) == ["Violated too often lately: T <= 1"]


def test_missing_readings_are_a_fault_unless_the_sensor_is_slow_or_they_are_few(calm):
    trends, unread = LiveTrends(), at_step(calm, k=43, n=43, measured={"T": nan, "room": 0.0})
    trends.take([calm.last, unread.last], calm)
    assert shown(replace(unread, trend=[*calm.trend, [nan, 0.0, 0.5]]), trends)[0] == []
    unread.trend = [*calm.trend, *[[nan, 0.0, 0.5]] * 4]
    assert shown(unread, trends)[0] == ["Sensor gives no reading: T"]
    slow = replace(unread, signals=[replace(calm.signals[0], interval=10.0), *calm.signals[1:]])
    assert shown(slow, trends) == ([], {"T": "Read 2 s ago", "room": "Measured", "heat": "Free"})
    assert signal_rows(slow, trends)[0]["value"] == calm.last.measured["T"]
