import mmap
import sys
import time
from time import perf_counter

import pytest

from protocol.process.activity import MOST_SPANS, TIMER_SLACK, Activity, Meter, Usage, overslept

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these counters")
WAIT, STEP = overslept(1.010, 1.002), (1.002, 1.012, 0.010)  # a sample after 2 ms, and a step that did not run


def named(*gaps, continued=None, woke=float("nan"), **counts):
    usual = dict.fromkeys(Usage._fields, 0) | {"start": 1.0, "end": 1.05}
    with Activity() as activity:
        activity._continued = continued or activity._continued
        activity.explain(Usage(**usual | counts), *gaps, woke=woke)
        return activity.take()


@linux
@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ({"queued": 0.0099, "preemptions": 1}, "descheduled"),
        ({"faults": 3, "major_faults": 1, "sleeps": 3}, "page_faults"),
        ({"other_cpu": 0.009, "sleeps": 3}, "blocked"),
        ({"sleeps": 90}, "blocked"),
        ({"faults": 3, "sleeps": 3, "queued": 1e-4, "preemptions": 1}, "paused"),
        ({"continued": 1.0119, "sleeps": 3}, "stopped"),
    ],
)
def test_the_counters_name_a_stall(counts, cause):
    (span,) = named(WAIT, STEP, woke=1.002, **counts)
    assert (span.kind, span.start, span.end, span.seconds) == (cause, 1.002, 1.012, 0.010)


def test_a_wait_for_a_processor_outside_the_gaps_came_before_the_wake():
    (span,) = named(overslept(1.04, 1.02), (1.02, 1.0201, 0.0), woke=1.02, queued=0.005 + TIMER_SLACK)
    assert span == ("descheduled", 1.015, 1.02, 0.005)


def test_a_stop_is_put_in_the_longest_gap_before_its_signal_was_handled():
    late = overslept(1.012, 1.0125)
    assert named(WAIT, STEP, late, continued=1.0124)[0][:3] == ("stopped", 1.002, 1.012)
    assert [span[:3] for span in named(WAIT, STEP, continued=1.001)] == [
        ("stopped", 1.0, 1.002),
        ("paused", 1.002, 1.012),
    ]


def test_a_wait_that_ends_late_because_the_thread_was_busy_is_no_stall():
    assert not named(overslept(1.001, 1.05), cpu=0.04995, other_cpu=0.04)


def test_a_wait_that_the_loop_chose_is_no_stall():
    with Activity() as activity:
        time.sleep(0.002)
        activity.waited("housekeeping")
        assert [(span.kind, span.seconds >= 0.002) for span in activity.take()] == [("housekeeping", True)]


def test_a_stretch_with_no_stall_has_no_span():
    assert not named(WAIT, (1.002, 1.0021, 2e-5), overslept(1.0023, 1.0024), woke=1.002, queued=5e-5, sleeps=2)


@linux
def test_the_meter_counts_this_threads_work_sleep_and_faults():
    with Meter() as meter, mmap.mmap(-1, 50 * mmap.PAGESIZE) as memory:
        began = time.thread_time()
        memory[:: mmap.PAGESIZE] = bytes(50)
        time.sleep(0.01)
        spent, used = time.thread_time() - began, meter.read()
    assert used.faults >= 50 and used.sleeps >= 1
    assert spent <= used.cpu <= used.end - used.start - 0.009


def test_a_loop_that_takes_no_step_keeps_few_spans_and_its_longest():
    with Activity() as activity:
        activity._add("paused", 0.0, 0.5, 0.5)
        for _ in range(10 * MOST_SPANS):
            activity._add("housekeeping", 1.0, 1.0001, 1e-4)
        assert len(activity._spans) == MOST_SPANS
        activity._add("housekeeping", perf_counter(), perf_counter() + 1e3, 1e-4)
        activity.forget_routine()
        assert [span.kind for span in activity.take()] == ["paused", "housekeeping"]
