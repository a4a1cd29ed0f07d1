"""A real stall, a real slow pipe and a late network, as `report` names them."""

import json
import os
import signal
import time

from scripts.studies.lab.processes import Process, msmpc, wait_until, whole_lines
from tests.system.records import sources_of, steps_of


def test_report_names_a_stop_a_slow_pipe_and_an_injected_delay(wire, design_file, tmp_path):
    pipe, log, timing, plant_file = (tmp_path / name for name in ("pipe", "run.jsonl", "timing.csv", "plant.toml"))
    os.mkfifo(pipe)
    plant_file.write_text('[[faults]]\nkind = "delay"\nseconds = 10\nrate = 0.03\nduration = 12\n')

    def more_steps(count):
        before = len(sources_of(timing))
        wait_until(lambda: sources_of(timing)[before:].count("command") > count, "answered steps")

    with (
        Process("run", design_file, "--log", pipe, *wire.flags) as controller,
        Process("plant", plant_file, "--speed", 100, "--timing", timing, *wire.flags) as plant,
    ):
        more_steps(10)
        controller.freeze()
        time.sleep(0.3)
        controller.send(signal.SIGCONT)
        more_steps(10)
        wait_until(lambda: "".join(whole_lines(timing)).count("delay of commands") > 30, "the fault")
        more_steps(10)
        with pipe.open("rb") as slow, log.open("wb") as copy:  # the log's first write has waited for this
            assert plant.stop() == 0
            controller.send(signal.SIGTERM)
            copy.write(slow.read())
        assert controller.wait() == 0
    report = msmpc("report", log, "--timing", timing, "--json", "--trace", tmp_path / "trace.json")
    delays = json.loads(report.stdout)["runs"][0]["timing"]["delays"]
    causes = {(one["where"], one["cause"]): one for one in delays["causes"]}
    assert causes["controller", "stopped"]["longest_s"] > 0.15 and causes["controller", "stopped"]["missed_ticks"]
    assert "injected delay of commands" in causes["faults", "network"]["text"]
    assert "was slow" in delays["disk"] and delays["shared_clock"] and len(delays["stops"]) == 1
    assert all(0 <= step["cpu_s"] <= step["latency_s"] + 1e-6 for step in steps_of(log))
    names = {event["name"] for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]}
    assert names >= {"tick", "sample in transit", "solve", "command in transit", "prepare", "log", "housekeeping"}
    assert names >= {"write", "stopped", "simulate", "delay of commands"}
