from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.wire.messages import MAX_K, Sample
from protocol.wire.sequence import MAX_JUMP, Sequence


def places(*steps, lockstep=False):
    """A step is ``k``, or ``(run, k)``."""
    sequence = Sequence()
    pairs = [step if isinstance(step, tuple) else ("a", step) for step in steps]
    return [sequence.place(Sample(run, k, 0.0, 1.0, {}, {}, {}, lockstep)) for run, k in pairs]


def test_lost_repeated_and_reordered_samples():
    assert places(5, 6, 6, 9, 8, 7, 10) == ["reset", "new", "repeat", "new", "old", "old", "new"]


def test_a_jump_is_bridged_up_to_its_bound():
    assert places(0, MAX_JUMP, 2 * MAX_JUMP + 1) == ["reset", "new", "reset"]


def test_three_old_samples_in_rising_order_are_a_restart():
    assert places(50, 51, 0, 1, 2, 3)[2:] == ["old", "old", "reset", "new"]


def test_stragglers_between_current_samples_are_no_restart():
    assert "reset" not in places(50, 51, 40, 52, 41, 53, 42, 54, 43)[1:]


def test_a_restarted_plant_in_lockstep_is_heard_although_its_k_cannot_rise():
    assert places(50, 51, *[0] * 5, lockstep=True)[2:] == ["old"] * 4 + ["reset"]
    assert places(50, 51, *[0] * 9)[2:] == ["old"] * 9


def test_a_straggler_from_an_earlier_run_resets_nothing():
    assert places(7, 8, ("b", 0), ("b", 1), 9, ("b", 2)) == ["reset", "new", "reset", "new", "old", "new"]


def test_one_stray_run_does_not_displace_the_plant():
    assert places(7, 8, ("stray", 0), 9, 10)[3:] == ["reset", "new"]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 300) | st.integers(0, MAX_K))), st.integers(0, 300))
def test_no_history_silences_a_plant_for_more_than_two_steps(history, first):
    orders = places(*history, *range(first, first + 8))[len(history) :]
    assert "old" not in orders[2:]
    assert orders[-1] == "new"
