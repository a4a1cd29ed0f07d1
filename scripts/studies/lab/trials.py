"""Whole runs through ``msmpc bridge``. The tests judge what happened, and the devices study also how soon."""

import signal
import statistics
import time
from itertools import pairwise
from typing import Any

from scripts.studies.lab.devices import Lab, Message, Recorder, is_blind
from scripts.studies.lab.processes import Process, Wire, msmpc, wait_until, whole_lines

SETPOINT = 50.0
PROBLEM = """
[data]
file = "log.csv"
period = {period}
[inputs.heat]
min = 0
max = 100
[outputs.T]
setpoint = {setpoint}
max = 60
[model]
order = 2
"""


def commission(lab: Lab, wire: Wire, rows: int, steps: int) -> dict[str, float]:
    """Excite the oven, design, run, and kill the controller. Return the figures of the run and of its end."""
    folder, figures = lab.folder, {}
    (folder / "problem.toml").write_text(PROBLEM.format(period=lab.period, setpoint=SETPOINT))
    with Process("bridge", lab.file, *wire.flags).ready() as bridge:
        for command in (
            ("excite", "problem.toml", "--steps", rows, "-o", "log.csv", *wire.flags),
            ("design", "problem.toml", "-o", "design.npz"),
        ):
            result = msmpc(*command, cwd=folder)
            assert result.returncode == 0, result.stderr
        with Process("run", "design.npz", "--log", "run.jsonl", *wire.flags, cwd=folder).ready() as controller:
            wait_until(lambda: len(whole_lines(folder / "run.jsonl")) > steps, "the run")
            controller.send(signal.SIGKILL)
            killed = time.monotonic()
        settled = [value for at, value in lab.events("T", killed - steps / 2 * lab.period) if at < killed]
        figures["median"] = statistics.median(settled)
        figures["rms"] = statistics.fmean((value - SETPOINT) ** 2 for value in settled) ** 0.5
        wait_until(lambda: 0.0 in lab.values("heat", killed), "the safe input")
        wait_until(lambda: lab.events("T", killed + 10 * lab.period), "any further heartbeat")
        figures["steps to safe"] = (min(at for at, v in lab.events("heat", killed) if v == 0) - killed) / lab.period
        figures["later beats"] = len(lab.events("beat", killed))
        assert bridge.stop() == 0
    return figures


def _numbered(sample: Message) -> Message:
    """Return a command whose value shows its step, or now and then one far outside the limits."""
    k = sample["k"]
    return {"inputs": {"heat": {3: 1e6, 7: -4e4}.get(k % 10, 1 + k % 980 / 10)}, "plan": {}}


def endure(lab: Lab, wire: Wire, outage: int = 8) -> dict[str, Any]:
    """Freeze the server, make it send garbage, and kill it, each for ``outage`` samples without a reading."""
    faults = {
        "frozen": (lab.freeze, lab.thaw),
        "garbage": (lambda: lab.panel(noisy=True), lab.panel),
        "killed": (lab.kill, lab.start),
    }
    figures, unheard = {}, []
    with Process("bridge", lab.file, *wire.flags).ready() as bridge, Recorder(_numbered).on(wire) as controller:

        def first_good_write(since: float) -> tuple[float, float] | None:
            """Return when the oven first got the answer to a reading made after ``since``, and when that was read."""
            fresh = [s for s in list(controller.samples) if s["at"] > since and not is_blind(s)]
            for at, value in lab.events("heat", since):
                for sample in fresh:
                    wanted = min(max(_numbered(sample)["inputs"]["heat"], 0), 100)
                    if wanted and sample["at"] < at and abs(value - wanted) < 0.01:
                        return at, sample["at"]
            return None

        wait_until(lambda: first_good_write(0.0), "control")
        for name, (begin, end) in faults.items():
            controller.next(10)
            begin()
            controller.until(is_blind)
            controller.next(2)  # a read that was only late may have been taken for the start
            blind = controller.next(outage)
            assert all(map(is_blind, blind)), name
            unheard += blind[: outage // 2]  # the last ones may be answered once the server is back
            back = end()
            written, _ = wait_until(lambda back=back: first_good_write(back), "control")
            figures[name] = (written - back) / lab.period
        controller.next(3)
        assert bridge.stop() == 0 and "Traceback" not in bridge.stderr
        figures["summary"], figures["warnings"] = bridge.stdout, bridge.stderr
    samples = controller.samples
    # The commands of an outage must never reach the oven. Their values repeat only after 980 steps.
    stale = {round(_numbered(sample)["inputs"]["heat"], 1): sample["at"] for sample in unheard}
    ages = [at - stale[round(value, 1)] for at, value in lab.events("heat") if round(value, 1) in stale]
    figures["old writes"] = sum(0 < age < 490 * lab.period for age in ages)
    figures["range"] = min(lab.values("heat")), max(lab.values("heat"))
    figures["skipped ticks"] = sum(b["k"] - a["k"] - 1 for a, b in pairwise(samples))
    return figures
