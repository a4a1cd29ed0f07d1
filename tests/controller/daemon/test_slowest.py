from functools import partial
from math import inf

import pytest

from controller.daemon.cadence import SHORTEST_WAIT, Cadence
from controller.daemon.tally import SLOWEST_STEPS, Tally
from protocol.process.activity import Span, Usage
from tests.operating import small_loop
from tests.runlogs import step


def test_the_tally_ranks_steps_by_their_wait_and_latency_and_names_the_cause():
    tally = Tally([], 1e-3)
    for n in range(100):
        tally.add(step(n, latency=1e-4 + 1e-6 * n, cpu_s=1e-4 + 1e-6 * n), [])
    tally.add(step(100, latency=0.01, cpu_s=1e-4, spans=[Span("descheduled", 50.0, 50.01, 0.0099)]), [])
    tally.add(step(101, cpu_s=1e-4, spans=[Span("stopped", 50.45, 50.5, 0.04)]), [], overdue=0.03)
    tally.add(step(102, cpu_s=1e-4), [], overdue=0.2)  # the plant or the network was late
    tally.add(step(103, cpu_s=1e-4, spans=[Span("stopped", 51.1, 51.2, 0.1)]), [], overdue=0.01)  # it delayed nothing
    found = [(slow.n, slow.cause) for slow in tally.slowest]
    assert found == [(101, "stopped"), (100, "descheduled"), *((99 - i, "computing") for i in range(SLOWEST_STEPS - 2))]
    assert tally.slowest[0].waited_s == pytest.approx(0.03)
    assert "step 101, 30.1 ms; the controller was stopped" in tally.summary({})


@pytest.mark.parametrize("interval", [1e-3, 0.02, 10.0])
def test_a_pause_that_holds_a_sample_up_makes_a_wait_end_late(interval):
    cadence = Cadence()
    for k in range(5):
        cadence.note(k * interval, min(k, 1))
    now, ends = 4 * interval, []
    while now < 5 * interval + 1.0:
        ends.append(now := now + cadence.timeout(now, 0.05))
    overdue = [end - 5 * interval for end in ends if end > 5 * interval]
    assert overdue[0] == pytest.approx(SHORTEST_WAIT)
    assert len(ends) < 20 * (interval + 1.0) + 15  # and the loop still sleeps
    assert cadence.note(7 * interval + 0.001, 3) == pytest.approx(2 * interval + 0.001)


def test_the_loop_wakes_ahead_of_samples_only_at_a_high_rate_and_with_a_processor_to_spare(monkeypatch):
    with small_loop() as loop:
        daemon = loop.daemon

        def expected(interval, now):
            for k in range(10):
                daemon._cadence.note(k * interval, 1)
            return daemon._expected(now)

        assert (expected(1e-4, 1.0), expected(0.1, 1.0), expected(1e-3, 1.0)) == (inf, inf, pytest.approx(0.01))

        def crowd(begin, seconds):
            """Have the loop wait 4 ms for a processor in every 10 ms, and return the time of the last wait."""
            for now in (begin + 0.01 * place for place in range(round(seconds / 0.01) + 1)):
                waited = dict.fromkeys(Usage._fields, 0) | {"start": now - 0.01, "end": now, "queued": 0.004}
                monkeypatch.setattr(daemon._stopwatch, "read", partial(Usage, **waited))
                daemon._stopwatch.answered(now, 0.0, now - 0.001, now)
            return now

        for begin, seconds, pause in [(1.0, 0.0, 0.02), (2.0, 3.0, 0.2), (6.0, 0.2, 0.05)]:
            end = crowd(begin, seconds)
            assert (expected(1e-3, end + 0.9 * pause), expected(1e-3, end + 1.1 * pause)) == (inf, pytest.approx(0.01))
