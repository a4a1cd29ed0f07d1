"""When a schedule's row acts, for plants whose steps do not keep to the clock. The computer's clock is simulated."""

import time
from types import SimpleNamespace

import pytest

from controller.daemon import timetable
from tests.operating import oven_design

DESIGN = oven_design()
PERIOD = DESIGN.period
START, ROW = 10 * 86400 + 7200.0, 200.0  # 02:00 on some day, and the seconds from there to the row
BY_CLOCK, BY_PLANT = "time,T\n00:00,0\n02:03:20,1\n12:00,0\n", f"time,T\n0,0\n{ROW},1\n"


class Computer:
    def __init__(self):
        self.seconds, self.offset = 0.0, 0

    def time(self):
        return START + self.seconds

    def monotonic(self):
        return self.seconds

    def localtime(self):
        return time.struct_time((2025, 1, 1, 0, 0, 0, 0, 1, 0, "X", self.offset))


@pytest.fixture
def computer(monkeypatch):
    monkeypatch.setattr(timetable, "time", computer := Computer())
    return computer


@pytest.fixture
def acts_at(computer, tmp_path):
    def run(text, arrival, plant_time=lambda k: k * PERIOD):
        """Ask the timetable as the daemon does. Return the first step with the row in force, and when it came."""
        (tmp_path / "plan.csv").write_text(text)
        table = timetable.Timetable(tmp_path / "plan.csv", None, DESIGN)
        worker = SimpleNamespace(submit=lambda _: None)
        for k in range(20_000):
            computer.seconds = arrival(k)
            table.watch(worker)
            if k >= table.due:
                first, values = k, table.window(k, plant_time(k), False)["T.setpoint"]
            if values[k - first]:
                return k, computer.seconds
            if k + 1 >= table.due:
                first, values = k + 1, table.window(k + 1, plant_time(k) + PERIOD, False)["T.setpoint"]
        pytest.fail("the row never acted")

    return run


ARRIVALS = {
    "on time": lambda k: k * PERIOD,
    "a pause": lambda k: k * PERIOD + 80 * (k > 10),
    "a pause just before the row": lambda k: k * PERIOD + 8 * (k * PERIOD > ROW - 9),
    "a pause that is made up for": lambda k: max(k * PERIOD, 190.0 * (k * PERIOD > 100)),
    "a slow timer": lambda k: 1.1 * k * PERIOD,
    "a fast timer": lambda k: 0.9 * k * PERIOD,
}


@pytest.mark.parametrize("name", ARRIVALS)
def test_a_row_acts_at_its_time_of_day(acts_at, name):
    _, seconds = acts_at(BY_CLOCK, ARRIVALS[name])
    assert ROW - 0.4 <= seconds <= ROW + PERIOD + 0.4


def test_a_plant_that_keeps_time_gets_the_row_at_the_very_step(acts_at):
    assert acts_at(BY_CLOCK, lambda k: k * PERIOD + 0.01 * (k % 3))[0] == ROW / PERIOD


@pytest.mark.parametrize("paused", [ROW - 3, ROW - 2.5, ROW - 2, ROW - 1.5])
def test_a_row_that_fell_in_a_pause_acts_at_the_first_step_after_it(acts_at, paused):
    assert acts_at(BY_CLOCK, lambda k: k * PERIOD + 600 * (k * PERIOD >= paused))[0] == paused / PERIOD


@pytest.mark.parametrize("name", ["a pause", "a slow timer", "a fast timer"])
def test_seconds_go_by_the_plants_own_time(acts_at, name):
    _, seconds = acts_at(BY_PLANT, ARRIVALS[name], ARRIVALS[name])
    assert ROW - 0.4 <= seconds <= ROW + PERIOD + 0.4


def test_steps_are_counted_for_a_plant_whose_time_stands_still(acts_at):
    assert acts_at(BY_PLANT, ARRIVALS["on time"], lambda k: 0.0)[0] == pytest.approx(ROW / PERIOD, abs=1)


@pytest.mark.parametrize("text", [BY_CLOCK, BY_PLANT])
@pytest.mark.parametrize("speed", [2, 1000])
def test_a_plant_that_is_sped_up_takes_the_schedule_along(acts_at, text, speed):
    assert acts_at(text, lambda k: k * PERIOD / speed + 5 * (k > 100))[0] == ROW / PERIOD


@pytest.mark.parametrize(("speed", "hours"), [(1, 0), (10, 1)])
def test_times_of_day_follow_summer_time_unless_the_plant_is_sped_up(acts_at, computer, speed, hours):
    def arrival(k):
        computer.offset = 3600 * (k > 50)
        return k * PERIOD / speed

    assert acts_at("time,T\n00:00,0\n03:03:20,1\n12:00,0\n", arrival)[0] == (ROW + 3600 * hours) / PERIOD
