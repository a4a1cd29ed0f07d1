import pytest

from protocol.process import clock


class Time:
    """Each sleep is a little too long, as real ones are."""

    def __init__(self):
        self.now = 100.0

    def sleep(self, seconds):
        self.now += seconds + 0.001


@pytest.fixture
def time(monkeypatch):
    fake = Time()
    monkeypatch.setattr(clock, "perf_counter", lambda: fake.now)
    monkeypatch.setattr(clock, "sleep", fake.sleep)
    return fake


def test_errors_do_not_add_up(time):
    ticker = clock.Clock(0.05)
    for _ in range(1000):
        time.now += 0.02
        assert ticker.tick() == 0
    assert time.now == pytest.approx(100.02 + 999 * 0.05, abs=0.002)
    assert ticker.late_ticks == 0


def test_a_late_tick_is_counted_and_the_schedule_resumes_without_a_burst(time):
    ticker = clock.Clock(1.0)
    ticker.tick()
    time.now += 5.3
    assert (ticker.tick(), ticker.late_ticks) == (4, 1)
    assert (ticker.tick(), ticker.late_ticks) == (0, 1)
    assert time.now == pytest.approx(106.0, abs=0.01)


def test_a_short_stall_may_be_caught_up(time):
    ticker = clock.Clock(0.01, catch_up=0.1)
    ticker.tick()
    time.now += 0.05
    assert sum(ticker.tick() for _ in range(10)) == 0
    assert time.now == pytest.approx(100.1, abs=0.002)


def test_a_stop_ends_a_long_wait(time):
    ticker = clock.Clock(3600.0)
    ticker.tick()
    ticker.tick(lambda: time.now > 101)
    assert time.now < 101.2
