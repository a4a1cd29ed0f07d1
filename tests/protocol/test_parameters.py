import math
import random

import numpy as np
import pytest

from protocol.wire.controller_codec import decode_sample
from protocol.wire.messages import Encoder, Sample
from protocol.wire.parameters import ParameterSender


def test_a_parameter_is_repeated_only_until_it_is_answered_and_for_a_new_controller():
    parameters, sent = ParameterSender(), []
    parameters.update({"max": 18, "r": np.arange(4)}, 0)
    for k, answerer in enumerate([None, "a", "a", "b", "b", "b"]):
        sent.append(parameters.to_send(k))
        parameters.answered(answerer)
    assert sent == [{"max": 18, "r": [0, 1, 2, 3]}, {"max": 18, "r": [1, 2, 3]}, {}, {}, {"max": 18, "r": [3]}, {}]


def test_previews_too_long_for_a_message_reach_a_controller_in_time_despite_losses():
    parameters, known, source, entries = ParameterSender(), {}, random.Random(0), 0
    previews = {name: [source.random() for _ in range(10_000)] for name in "abc"}
    parameters.update(previews, 0)
    for k in range(10_000):
        lost = k > 0 and source.random() < 0.003
        if values := parameters.to_send(k):
            sample = decode_sample(Encoder().sample(Sample("r", k, 0.0, 1.0, {}, {}, {}, parameters=values)))
            known |= {} if lost else {name: (k, value) for name, value in sample.parameters.items()}
            entries += len(values["a"])
        parameters.answered(None if lost else "c")
        start, window = known["b"]
        assert window[k - start : k - start + 200] == previews["b"][k : k + 200]
    assert entries < 30 * 10_000  # far from a window at every step


@pytest.mark.parametrize("bad", [math.nan, [1, math.inf], [], [0] * 10_001, "18", [[1, 2]], {"a": 1}, True, [None]])
def test_a_bad_parameter_is_dropped_with_its_cause_and_the_last_good_one_stays(bad):
    parameters = ParameterSender()
    assert parameters.update({"a": 1, "b": 1}, 0) == []
    (fault,) = parameters.update({"a": bad, "b": None}, 1)
    assert "'a' is dropped: it " in fault
    assert parameters.to_send(1) == {"a": 1, "b": None}
