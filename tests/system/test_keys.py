import os
from types import SimpleNamespace

import zmq.auth

from scripts.studies.lab.processes import Process, free_port, msmpc, read_csv, refusal, wait_until
from tests.peers import BareController
from tests.system.records import sources_of


def test_only_an_allowed_key_reads_samples_or_moves_an_input(design_file, tmp_path):
    assert msmpc("keys", "plant", "clients/run", "stranger", cwd=tmp_path).returncode == 0
    plant_key = zmq.auth.load_certificate(tmp_path / "plant.key")[0]
    friend_keys, stranger_keys = (
        (*zmq.auth.load_certificate(tmp_path / f"{name}.key_secret"), plant_key) for name in ("clients/run", "stranger")
    )
    ports = free_port(), free_port()
    wire = SimpleNamespace(samples=f"tcp://127.0.0.1:{ports[0]}", commands=f"tcp://127.0.0.1:{ports[1]}")
    flags, timing = ("--samples", wire.samples, "--commands", wire.commands), tmp_path / "timing.csv"
    secured = ("--key", "plant.key_secret", "--allow", "clients", "--log", "log.csv", "--timing", timing)
    with (
        Process("plant", "--speed", 50, *flags, *secured, cwd=tmp_path).ready() as plant,
        BareController(wire, friend_keys) as friend,
        BareController(wire, stranger_keys) as stranger,
        BareController(wire) as keyless,
    ):

        def answer_without_leave():
            message = friend.receive()  # the others are even told the run and the step
            for other in (stranger, keyless):
                other.answer(message, 99.0, [99.0] * 3)
                assert other.receive(0) is None

        wait_until(lambda: answer_without_leave() or "not in --allow" in plant.stderr, "the refusal")
        for _ in range(40):
            answer_without_leave()
        assert set(sources_of(timing)) <= {"safe"}
        own = ("--key", "clients/run.key_secret", "--server-key", "plant.key")
        with Process("run", design_file, *flags, *own, cwd=tmp_path):
            wait_until(lambda: "command" in sources_of(timing))
        assert plant.stop() == 0
    assert max(row["force"] for row in read_csv(tmp_path / "log.csv")) <= 2.5


def test_keys_makes_all_of_its_keys_or_none(tmp_path):
    (tmp_path / "b.key_secret").write_text("kept")
    assert "exists already" in refusal(msmpc("keys", "a", "b", cwd=tmp_path))
    assert os.listdir(tmp_path) == ["b.key_secret"]
