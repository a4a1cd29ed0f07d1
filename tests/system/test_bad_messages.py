import random
from itertools import count

import msgpack
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import msmpc
from scripts.studies.lab.processes import Process, refusal, wait_until
from scripts.studies.lab.processes import msmpc as command
from tests.bad_messages import bad_samples, mutated
from tests.peers import BarePlant, sample
from tests.system.records import check_inputs, steps_of

BATCH, BATCHES = 25, 400


class Twins:
    """The daemon, and a controller without sockets that is shown only the good samples."""

    def __init__(self, plant, design_file, run):
        self.plant, self.run, self.k, self.force = plant, run, 0, 0.0
        self.controller, self.random = msmpc.Controller(msmpc.load_design(design_file)), random.Random(0)

    def step(self):
        measured = {name: self.random.gauss(0.1 * i * self.force, 0.03) for i, name in enumerate(("x1", "x2", "x3"), 1)}
        applied = {"force": self.force}
        answer = self.plant.ask(sample(self.k, run=self.run, measured=measured, applied=applied, lockstep=True))
        self.k, self.force = self.k + 1, answer["inputs"]["force"]
        assert self.force == pytest.approx(self.controller.step(measured, applied).inputs["force"], abs=1e-9)


def test_ten_thousand_bad_messages_change_no_answer(wire, design_file, tmp_path):
    log = tmp_path / "run.jsonl"
    with BarePlant(wire) as plant, Process("run", design_file, "--log", log, *wire.flags) as daemon:
        twins, sent = Twins(plant, design_file, "r"), []
        twins.step()

        @settings(
            max_examples=BATCHES,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
            deadline=None,
            derandomize=True,
            database=None,
        )
        @given(st.lists(bad_samples(sample(run="would reset")), min_size=BATCH, max_size=BATCH))
        def send_a_batch(frames):
            for frame in frames:
                plant.send(frame)
            sent.extend(frames)
            twins.step()

        send_a_batch()
        plant.send(bytes(20_000_000))
        twins.step()
        assert len(sent) >= 10_000
        assert daemon.stop() == 0
        counts = daemon.stdout.partition("dropped messages: ")[2].splitlines()[0]
        assert sum(int(part.split()[0]) for part in counts.split(", ")) == len(sent) + 1
        assert len(daemon.stderr.splitlines()) < 50
    check_inputs(steps_of(log))


def test_mutants_of_a_sample_get_only_allowed_inputs_and_leave_no_trace(wire, design_file):
    """Some mutants are valid, with wild readings, steps or set-points."""
    source, answers = random.Random(0), []

    def send_mutants(k):
        good = sample(k, measured={"x1": 0.1, "x2": -0.2, "x3": 0.3}, setpoints={"x3": -0.1})
        for _ in range(10):
            plant.send(mutated(msgpack.packb(good), source))
        answers.extend(iter(lambda: plant.receive(0.001), None))

    with BarePlant(wire) as plant, Process("run", design_file, *wire.flags) as daemon:
        plant.ask(sample())
        for k in range(600):
            send_mutants(k)
        later = count(600)  # a busy daemon answers only the newest sample
        wait_until(lambda: len(answers) > 20 or send_mutants(next(later)), "answers to mutants")
        twins = Twins(plant, design_file, "afterwards")
        for _ in range(20):
            twins.step()
        assert daemon.stop() == 0 and "Warning" not in daemon.stderr
    assert all(abs(u) <= 2.5 for answer in answers for u in (answer["inputs"]["force"], *answer["plan"]["force"]))


def test_a_damaged_design_is_refused(wire, design_file, tmp_path):
    data = design_file.read_bytes()
    middle = len(data) // 2
    for damaged in (
        data[:middle],
        data[:middle] + bytes(byte ^ 1 for byte in data[middle:][:999]) + data[middle + 999 :],
    ):
        (tmp_path / "damaged.npz").write_bytes(damaged)
        assert "damaged.npz: the design is damaged" in refusal(command("run", tmp_path / "damaged.npz", *wire.flags))
