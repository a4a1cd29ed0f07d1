"""The parameters that a plant sends during an experiment, and the thread that works beside the loop."""

import threading
import time
from math import inf

import numpy as np

from msmpc.experiment.actuation import Actuation
from msmpc.learning.helper import Helper
from msmpc.learning.live import LiveProblem
from protocol.wire.messages import Sample
from scripts.studies.learning.awkward import CASES


def sent(live, **parameters):
    sample = Sample("", 0, 0.0, 1.0, {}, {})
    sample.parameters = {name.replace("_", ".", 1): value for name, value in parameters.items()}
    live.follow(sample, 1)
    return live.problem.outputs["y0"].min, live.problem.outputs["y0"].max


def test_a_preview_counts_by_its_tightest_value_to_come_unless_the_band_moves_away():
    live = LiveProblem(CASES["gaps"].problem())
    assert [sent(live, y0_max=[54, 52, 56]), sent(live), sent(live)] == [(45, 52), (45, 52), (45, 56)]
    assert [sent(live, y0_min=[45, 60], y0_max=[55, 70]), sent(live)] == [(45, 55), (60, 70)]
    assert sent(live, y0_min=None, y0_max=None) == (45, 55)


def test_a_refused_change_leaves_the_last_good_values_with_one_warning(caplog):
    live = LiveProblem(CASES["gaps"].problem())
    assert [sent(live, y0_max=high) for high in (53, 40, inf)] == [(45, 53)] * 3
    assert caplog.text.count("parameters are refused") == 1


def test_a_bound_outranks_a_minimum_time_and_a_pinned_input_can_still_be_designed_for():
    live = LiveProblem(problem := CASES["compressor"].problem())
    actuation, inputs = Actuation(problem), {"u0": 0.0}
    while not inputs["u0"]:
        inputs = actuation.nearest(np.array([100.0]), inputs)
    sent(live, u0_max=0)
    actuation.keep_to(live.problem)
    assert actuation.nearest(np.array([100.0]), inputs) == {"u0": 0} and live.for_design() == problem


def test_the_helper_stands_still_during_a_step():
    helper, go = Helper(), threading.Event()
    job = helper.submit(lambda: go.wait() and (lambda: time.perf_counter())(), at_once=False)
    began = time.perf_counter()
    helper.pause(1.0)
    go.set()
    assert job.result(60) > began + 2.9e-3
    helper.close()
