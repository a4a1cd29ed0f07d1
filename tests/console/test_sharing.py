"""How requests share the console's work, and take turns. Time is simulated."""

import anyio
import pytest

from msmpc.console import queues
from msmpc.console.loops import beat
from msmpc.console.loops.beat import MOST_SHARED, SharedAnswers
from msmpc.console.loops.polling import POLL_SECONDS


@pytest.fixture
def clock(monkeypatch):
    """The time, as a list of one number, which a sleep advances."""
    now = [100.0]

    async def sleep(seconds):
        now[0] += seconds
        await anyio.lowlevel.checkpoint()

    monkeypatch.setattr(queues, "monotonic", lambda: now[0])
    monkeypatch.setattr(beat, "time", lambda: now[0])
    monkeypatch.setattr(anyio, "sleep", sleep)
    return now


def test_an_answer_is_worked_out_once_for_each_version_and_few_are_kept():
    shared, count = SharedAnswers(), iter(range(1000)).__next__
    asked = [(1, "a"), (1, "a"), (1, "b"), (1, "a"), (2, "a")]
    assert [shared.get(version, question, count) for version, question in asked] == [0, 0, 1, 0, 2]
    for question in range(MOST_SHARED):
        shared.get(2, question, count)
    assert shared.get(2, "a", count) > 2


def test_a_client_that_never_pauses_gets_few_answers_for_each_poll_and_a_calm_one_never_waits(clock):
    async def ask(times, pause):
        ration, began = queues.Ration(), clock[0]
        for _ in range(times):
            await ration.take()
            clock[0] += pause
        return clock[0] - began

    assert anyio.run(ask, 4 * queues.PROMPT_ANSWERS + 1, 0.0) == pytest.approx(4 * POLL_SECONDS)
    assert anyio.run(ask, 100, 0.05) == pytest.approx(5.0)


def test_viewers_take_turns_and_leave_half_the_time_to_others(clock):
    began = []

    async def viewers():
        queue = queues.RestingQueue("a what-if")

        async def viewer():
            async with queue.turn():
                began.append(clock[0])
                await anyio.sleep(3.0)

        async with anyio.create_task_group() as group:
            for _ in range(3):
                group.start_soon(viewer)

    anyio.run(viewers)
    assert began == [100.0, 106.0, 112.0]
