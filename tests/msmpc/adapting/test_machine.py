"""The state machine's decisions, with a loop and a worker that do as they are told."""

from concurrent.futures import Future
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from controller.daemon.operator.messages import Proposal
from msmpc.adapting.jobs import Candidate, Stretches
from msmpc.adapting.judging import Contest, PlantChange
from msmpc.adapting.machine import Adapter
from msmpc.adapting.rows import RowRecorder
from msmpc.adapting.weighing import GainEvidence
from msmpc.learning.worker import WorkerError
from protocol.errors import InputError
from tests.msmpc.adapting.test_rows import BOUNDS, PROBLEM, step

TRIPLED = PlantChange(np.array([[3.0]]), np.array([[0]]), np.array([[True]]), evidence=50.0)
FALLEN = PlantChange(np.array([[0.4]]), np.array([[0]]), np.array([[True]]), evidence=50.0)
UP_TO_A_DESIGN = ["detected", "detuned", "exciting"]


def weakness(evidence):
    return GainEvidence(np.array([evidence]), FALLEN.gains)


class Script:
    """A ``AdaptedLoop``. The design "old" is wrong and "new" is right, unless a job's answer is replaced."""

    def __init__(self, mode="apply", known=None, **answers):
        self.controller = SimpleNamespace(design=SimpleNamespace(problem=PROBLEM, period=1.0), setpoints={})
        self.dither, self.weights, self.design, self.decisions, self.learned = None, {}, "old", [], []
        self.live_weights, self.remembered = {}, known
        self.answers = {
            "stretches_of": lambda file: Stretches(10, 5, 60, 90, 30, 8),
            "look": lambda file, rows, first: TRIPLED if file.name == "old" else None,
            "weigh_gain": lambda *_: weakness(0.0),
            "fits": lambda *_: True,
            "detune": lambda *_: {"u": 100.0},
            "rescale": lambda *_: None,
            "aim": lambda file, change, rows, loudness: np.array([[0.01 * loudness]]),
            "renew": self.renew,
            "compare": lambda present, challenger, *_: Contest(500.0 if challenger.name == "new" else -500.0, 0.2),
        } | answers
        self.recorder, self.wait = RowRecorder(PROBLEM), 0
        self.adapter = Adapter(self, self.recorder, mode)
        self.machine = self.adapter.run(known)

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

    def remember(self, change):
        self.remembered = change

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
        self.design, self.weights, self.remembered = proposal.file if proposal else "old", {}, None


def test_a_change_is_learned_from_later_rows_alone_and_the_loop_is_left_clean():
    loop = Script().steps(1000)
    assert loop.events == [*UP_TO_A_DESIGN, "changed_over", "confirmed"]
    assert (loop.design, loop.dither, loop.weights) == ("new", None, {})
    assert loop.learned[0].outputs[0, 0] == pytest.approx(1e-6 * loop.decisions[0][0])


def test_one_sign_or_two_that_disagree_are_not_enough_but_an_alarming_one_is():
    signs = iter([TRIPLED, None, FALLEN, TRIPLED])
    assert Script(look=lambda *_: next(signs, None)).steps(300).events == []
    for suffering in (False, True):
        signs = iter([PlantChange(TRIPLED.gains, TRIPLED.delays, TRIPLED.beyond, evidence=500.0)])
        assert bool(Script(look=lambda *_, s=signs: next(s, None)).steps(30, suffering=suffering).events) == suffering


def test_where_no_detuning_helps_a_suffering_loop_is_rescaled_and_then_designed_from_the_first_design():
    def run(mode):
        bases, stand_in = [], Proposal("scaled", "s", "good", "undecided", 1.0, [])
        loop = Script(mode, detune=lambda *_: {}, rescale=lambda *_: stand_in, compare=lambda *_: Contest(0.0, 1.0))
        loop.answers["renew"] = lambda file, *given: bases.append(file.name) or loop.renew(file, *given)
        return loop.steps(170, suffering=True).events[:4], bases

    assert run("apply") == (["detected", "rescaled", "exciting", "changed_over"], ["old"])
    assert "rescaled" not in run("propose")[0]


def test_a_stand_in_that_is_refused_is_neither_used_nor_tried_again():
    loop = Script(detune=lambda *_: {}, rescale=lambda *_: InputError("it fails `verify`")).steps(99, suffering=True)
    assert (loop.events, loop.design) == (["detected", "failed", "exciting"], "old")


def sluggish(*evidence, then=0.0):
    """A loop in which no look finds a change, and whose windows give this evidence of a weaker plant."""
    signs = iter(evidence)
    weighed = lambda *given: weakness(0.0 if given[-1] else next(signs, then))  # noqa: E731
    return Script(look=lambda *_: None, detune=lambda *_: {}, weigh_gain=weighed)


def test_slow_recoveries_add_up_unless_quick_ones_come_between():
    assert sluggish(12.0, 0.0, 12.0, -2.0, 14.0).steps(1000).events[:3] == ["detected", "exciting", "changed_over"]
    assert sluggish(12.0, 12.0, -40.0, 12.0, 12.0).steps(1000).events == sluggish(500.0).steps(1000).events == []
    assert sluggish(then=0.9).steps(3000).events == []


@pytest.mark.parametrize("upset", [{"setpoint": 1.0}, {"command": 1.0, "applied": 1.0}], ids=["aim", "saturated"])
def test_a_window_with_a_new_set_point_or_a_saturated_input_is_no_sign_of_a_weaker_plant(upset):
    loop = sluggish(then=20.0)
    for _ in range(20):
        loop.steps(50).steps(2, **upset)
    assert loop.events == []
    assert loop.steps(200).events[:1] == ["detected"]


def test_ringing_adds_up_over_longer_stretches():
    def weighed(file, rows, first, stronger):
        return GainEvidence(np.array([25.0 * stronger * (len(rows.outputs) > 150)]), TRIPLED.gains)

    assert Script(look=lambda *_: None, weigh_gain=weighed).steps(400).events == UP_TO_A_DESIGN


def test_a_short_dither_clears_a_plant_that_only_seemed_weaker():
    loop = sluggish(20.0, 20.0, then=-100.0).steps(1000)
    assert (loop.events, loop.dither, loop.learned) == (["detected", "exciting", "kept"], None, [])
    assert loop.decisions[2][0] - loop.decisions[1][0] < 45 and loop.remembered is None


def test_a_change_is_remembered_until_it_is_learned_and_a_restart_detunes_at_once():
    loop = Script(known=Script().steps(1000, "exciting").remembered, look=lambda *_: None).steps(1)
    assert (loop.events, loop.weights) == (["detected", "detuned"], {"u": 100.0})
    assert (loop.steps(1000).design, loop.remembered) == ("new", None)


def test_looks_that_keep_failing_are_reported_once():
    crash = {name: lambda *_: WorkerError("it crashed") for name in ("look", "weigh_gain")}
    assert Script(**crash).steps(500).events == ["failed"]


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


def test_a_design_that_some_rows_contradict_is_not_taken():
    assert Script(fits=lambda *_: False).steps(170).events == [*UP_TO_A_DESIGN, "failed"]


def test_it_goes_back_with_the_detuning_if_control_is_worse():
    loop = Script().steps(1000, "changed_over").steps(30, y=0.5, suffering=True)
    assert (loop.events[-1], loop.design, loop.weights) == ("went_back", "old", {"u": 100.0})
    assert Script().steps(1000, "changed_over").steps(200, y=0.5).events[-1] == "confirmed"


def test_it_goes_back_if_the_plant_does():
    loop = Script().steps(1000, "changed_over")
    loop.answers["compare"] = lambda *_: Contest(500.0, 0.2)
    loop.answers["look"] = lambda file, *_: FALLEN if file.name == "new" else None
    assert (loop.steps(1000).events[4:], loop.design, loop.weights) == (["went_back"], "old", {})


def test_it_does_not_go_back_if_the_plant_has_gone_further():
    loop = Script().steps(1000, "changed_over")
    loop.answers["look"] = lambda *_: PlantChange(TRIPLED.gains, TRIPLED.delays, TRIPLED.beyond, evidence=500.0)
    loop.steps(30, y=0.5, suffering=True)
    assert (loop.events[4:], loop.design) == (["detected", "detuned", "paused", "exciting"], "new")


def test_a_proposal_waits_without_dither_until_it_is_rejected_or_outdated():
    loop = Script("propose").steps(2000)
    assert (loop.events[3:], loop.design, loop.dither) == (["proposed"], "old", None)
    loop.adapter.proposal = None
    assert loop.steps(150).events[4:] == ["rejected"]
    loop = Script("propose").steps(2000, "proposed")
    loop.answers["look"] = lambda *_: TRIPLED
    assert (loop.steps(100, "withdrawn").events[4], loop.adapter.proposal) == ("withdrawn", None)


def test_a_design_with_a_caveat_is_only_proposed():
    doubtful = Candidate(0.5, Proposal("new", "f", "good", "fail", 1.0, []), "It fails `verify`.")
    assert Script(renew=lambda *_: doubtful).steps(500).events[3:] == ["proposed"]
