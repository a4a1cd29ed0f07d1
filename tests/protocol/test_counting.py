import math

import numpy as np
import pytest

from protocol.process import throttle
from protocol.process.durations import Durations
from protocol.wire import drops


def test_percentiles_are_within_a_percent_of_numpys():
    values, durations = np.random.default_rng(0).lognormal(-8, 1, 20_000), Durations()
    for value in [*values, math.nan]:
        durations.add(value)
    assert (durations.count, durations.longest) == (len(values), values.max())
    for percent in (1, 50, 99, 99.9):
        expected = np.percentile(values, percent, method="inverted_cdf")
        assert durations.percentile(percent) == pytest.approx(expected, rel=0.01)


def test_a_day_of_bad_messages_writes_a_few_lines(monkeypatch, caplog):
    counter = drops.Drops()
    for second in range(0, 86_400, 10):
        monkeypatch.setattr(throttle, "monotonic", lambda second=second: second)
        counter.warn("malformed", "bad")
        counter.warn_once("misfit", f"cause {second}")
    assert counter.counts == {"malformed": 8640, "misfit": 8640}
    assert 24 < len(caplog.records) < 50
