"""The state machine's decisions, with a loop and a worker that do as they are told."""

from concurrent.futures import Future
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from controller.daemon.operator.messages import Proposal
from msmpc.adapting.jobs import Candidate, Pace
from msmpc.adapting.judging import Change, Contest
from msmpc.adapting.machine import Adapter
from msmpc.adapting.rows import Recorder
from msmpc.learning.worker import WorkerError
from tests.msmpc.adapting.test_rows import BOUNDS, PROBLEM, step

TRIPLED = Change(np.array([[3.0]]), np.array([[0]]), np.array([[True]]), evidence=50.0)
FALLEN = Change(np.array([[0.4]]), np.array([[0]]), np.array([[True]]), evidence=50.0)
UP_TO_A_DESIGN = ["detected", "detuned", "exciting"]


class Script:
    """A ``Loop``. The design "old" is wrong and "new" is right, unless a job's answer is replaced."""

    def __init__(self, mode="apply", **answers):
        self.controller = SimpleNamespace(design=SimpleNamespace(problem=PROBLEM, period=1.0), setpoints={})
        self.dither, self.weights, self.design, self.decisions, self.learned = None, {}, "old", [], []
        self.live_weights = {}
        self.answers = {
            "pace_of": lambda file: Pace(10, 5, 60, 90, 30, 8),
            "look": lambda file, rows, first: TRIPLED if file.name == "old" else None,
            "detune": lambda *_: {"u": 100.0},
            "rescale": lambda *_: None,
            "aim": lambda file, change, rows, loudness: np.array([[0.01 * loudness]]),
            "renew": self.renew,
            "compare": lambda present, challenger, *_: Contest(500.0 if challenger.name == "new" else -500.0, 0.2),
        } | answers
        self.recorder, self.wait = Recorder(PROBLEM), 0
        self.adapter = Adapter(self, self.recorder, mode)
        self.machine = self.adapter.run()

    def renew(self, file, change, rows, *_):
        self.learned.append(rows)
        return Candidate(0.5, Proposal("new", "f", "good", "pass", 1.0, []))

    def steps(self, count, until=None, **fields):
        for _ in range(count):
            k = self.recorder.end
            self.recorder.add(step(k, **{"y": 1e-6 * k} | fields), BOUNDS)
            self.recorder.troubled_at = k + 1
            while self.recorder.end >= self.wait:
                self.wait = next(self.machine)
            if until in self.events[-1:]:
                break
        return self

    @property
    def events(self):
        return [event for _, event in self.decisions]

    def submit(self, function, *arguments):
        future, answer = Future(), self.answers[function.__name__](*arguments)
        (future.set_exception if isinstance(answer, Exception) else future.set_result)(answer)
        return future

    def excite(self, dither):
        self.dither = dither

    def announce(self, event, reason, design=None):
        self.decisions.append((self.recorder.end, event))

    def filed(self):
        yield from ()
        return Path(self.design)

    def weigh(self, weights):
        yield from ()
        self.weights = weights

    def keep(self, proposal):
        yield from ()
        return proposal

    def change_over(self, proposal):
        yield from ()
        self.design, self.weights = proposal.file if proposal else "old", {}


def test_a_change_is_learned_from_later_rows_alone_and_the_loop_is_left_clean():
    loop = Script().steps(1000)
    assert loop.events == [*UP_TO_A_DESIGN, "changed_over", "confirmed"]
    assert (loop.design, loop.dither, loop.weights) == ("new", None, {})
    assert loop.learned[0].outputs[0, 0] == pytest.approx(1e-6 * loop.decisions[0][0])


def test_one_sign_or_two_that_disagree_are_not_enough_but_an_alarming_one_is():
    signs = iter([TRIPLED, None, FALLEN, TRIPLED])
    assert Script(look=lambda *_: next(signs, None)).steps(300).events == []
    for suffering in (False, True):
        signs = iter([Change(TRIPLED.gains, TRIPLED.delays, TRIPLED.beyond, evidence=500.0)])
        assert bool(Script(look=lambda *_, s=signs: next(s, None)).steps(30, suffering=suffering).events) == suffering


def test_where_no_detuning_helps_a_suffering_loop_is_rescaled_and_then_designed_from_the_first_design():
    def run(mode):
        bases, stand_in = [], Proposal("scaled", "s", "good", "undecided", 1.0, [])
        loop = Script(mode, detune=lambda *_: {}, rescale=lambda *_: stand_in, compare=lambda *_: Contest(0.0, 1.0))
        loop.answers["renew"] = lambda file, *given: bases.append(file.name) or loop.renew(file, *given)
        return loop.steps(170, suffering=True).events[:4], bases

    assert run("apply") == (["detected", "rescaled", "exciting", "changed_over"], ["old"])
    assert "rescaled" not in run("propose")[0]


def test_an_unsure_model_gets_a_louder_dither():
    tries = iter([Candidate(1.44, None)])
    loop = Script(renew=lambda *given: next(tries, None) or loop.renew(*given)).steps(1000, "exciting")
    first = abs(loop.dither.offsets["u"])
    assert abs(loop.steps(100).dither.offsets["u"]) == pytest.approx(3.6 * first)
    assert loop.steps(1000).design == "new"


def test_failures_are_followed_by_ever_longer_rests_without_dither():
    loop = Script(renew=lambda *_: WorkerError("it crashed")).steps(3000)
    rests = [after[0] - before[0] for before, after in pairwise(loop.decisions) if before[1] == "failed"]
    assert len(rests) > 3 and all(later > 1.7 * earlier for earlier, later in pairwise(rests))
    assert (loop.design, loop.dither, loop.weights) == ("old", None, {"u": 100.0})
    loop.answers["renew"] = loop.renew
    assert loop.steps(5000, "changed_over").design == "new"


@pytest.mark.parametrize(
    "upset",
    [{"frozen": ("y",)}, {"status": "safe"}, {"mode": "track"}, {"command": 1.0, "applied": 1.0}, {"command": 0.5}],
    ids=["sensor", "safe", "track", "saturated", "stuck"],
)
def test_an_upset_stops_the_dither_and_nothing_is_learned_until_it_is_over(upset):
    loop = Script().steps(1000, "exciting").steps(20).steps(500, **upset)
    assert (loop.events, loop.dither, loop.learned) == ([*UP_TO_A_DESIGN, "paused"], None, [])
    over = loop.recorder.end
    assert loop.steps(1000).design == "new"
    assert loop.learned[0].outputs[0, 0] >= 1e-6 * over and not loop.learned[0].saturated.any()


def test_a_fault_that_keeps_coming_back_gets_ever_less_dither():
    loop = Script()
    for _ in range(60):
        loop.steps(60).steps(1, status="safe")
    assert 4 < loop.events.count("exciting") < 12


def test_the_operator_s_dither_is_left_alone_and_the_operator_can_end_ours():
    loop = Script()
    loop.dither = theirs = object()
    assert (loop.steps(1000).design, loop.dither) == ("new", theirs)
    loop = Script().steps(1000, "exciting")
    loop.dither = None
    assert (loop.steps(150).events[3:], loop.dither) == (["paused"], None)


def test_a_design_that_predicts_no_better_is_not_taken():
    loop = Script(compare=lambda *_: Contest(5.0, 1.0)).steps(1000, "failed")
    assert (loop.events[-1], loop.design, loop.weights) == ("failed", "old", {"u": 100.0})
    loop = Script(compare=lambda *_: Contest(5.0, 1.0)).steps(1000, "exciting")
    loop.answers["look"] = lambda *_: None
    assert (loop.steps(1000).events[3:], loop.design, loop.weights) == (["kept"], "old", {})


def test_a_design_that_fresh_rows_contradict_is_not_taken():
    assert Script(look=lambda *_: TRIPLED).steps(170).events == [*UP_TO_A_DESIGN, "failed"]


def test_it_goes_back_with_the_detuning_if_control_is_worse():
    loop = Script().steps(1000, "changed_over").steps(30, y=0.5, suffering=True)
    assert (loop.events[-1], loop.design, loop.weights) == ("went_back", "old", {"u": 100.0})
    assert Script().steps(1000, "changed_over").steps(200, y=0.5).events[-1] == "confirmed"


def test_it_goes_back_if_the_plant_does():
    loop = Script().steps(1000, "changed_over")
    loop.answers["compare"] = lambda *_: Contest(500.0, 0.2)
    loop.answers["look"] = lambda file, *_: FALLEN if file.name == "new" else None
    assert (loop.steps(1000).events[4:], loop.design, loop.weights) == (["went_back"], "old", {})


def test_a_proposal_waits_without_dither_until_it_is_rejected_or_outdated():
    loop = Script("propose").steps(2000)
    assert (loop.events[3:], loop.design, loop.dither) == (["proposed"], "old", None)
    loop.adapter.proposal = None
    assert loop.steps(150).events[4:] == ["rejected"]
    loop = Script("propose").steps(2000, "proposed")
    loop.answers["look"] = lambda *_: TRIPLED
    assert (loop.steps(100, "withdrawn").events[4], loop.adapter.proposal) == ("withdrawn", None)


def test_a_linear_design_for_a_far_from_linear_plant_is_only_proposed():
    partial = Candidate(0.5, Proposal("new", "f", "good", "pass", 1.0, []), partial=True)
    assert Script(renew=lambda *_: partial).steps(500).events[3:] == ["proposed"]
