"""The causes that `report` names, on made-up pairs of logs in which the true cause is known."""

import json
import math
import re
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest

from msmpc.reports.run.clocks import clock_offset
from msmpc.reports.run.data import load_run
from msmpc.reports.run.page import run_page
from msmpc.reports.run.spans import sorted_spans
from msmpc.reports.run.summary import summarise_run
from msmpc.reports.run.text import run_text
from msmpc.reports.run.timing import load_timings
from msmpc.reports.run.trace import chrome_trace
from protocol.errors import InputError
from protocol.process.activity import Span
from tests.runlogs import header, step, write_run, write_timing

PERIOD, WAY, LATENCY, READY = 0.01, 1e-4, 1e-4, 500.0


def logs(folder, trouble, length=0.035, at=100, steps=400, ahead=0.0, drift=0.0):
    """Write both logs of a loop at 100 Hz with one trouble at step ``at``. The plant's clock may differ."""
    ticks = 1 + PERIOD * np.arange(steps)
    during, begins = (np.arange(steps) >= at) & (np.arange(steps) < at + 20), ticks[at] - 0.002
    due, extra = ticks.copy(), defaultdict(lambda: np.zeros(steps), {trouble: length * during})
    if trouble == "plant stopped":
        ticks = np.where(ticks > begins, np.maximum(ticks, begins + length + 1e-3 * (np.arange(steps) - at)), ticks)
    published = ticks + extra["injected samples"]
    arrives = published + WAY + extra["late samples"] + (length if trouble == "steady" else 0)
    if trouble in ("stopped", "paused", "descheduled"):
        arrives[(arrives > begins) & (arrives < begins + length)] = begins + length
    answered = [k for k in range(steps) if arrives[k] < arrives[k + 1 :].min(initial=np.inf)]
    lines, events = [], defaultdict(list)
    for n, k in enumerate(answered):
        latency, spans = LATENCY, [Span("prepare", arrives[k] + 3e-4, arrives[k] + 4e-4, 1e-4)]
        if trouble in ("stopped", "paused", "descheduled") and arrives[k] == begins + length:
            spans.insert(0, Span(trouble, begins, begins + length, length))
        if trouble in ("computing", "page_faults") and k == at:
            latency = 0.006
            spans[:0] = [Span(trouble, arrives[k], arrives[k] + latency, 0.0059)] * (trouble != "computing")
        cpu = latency if trouble == "computing" else LATENCY
        written = Span("write", begins, begins + length, length) if k == at + 30 else None
        fields = {"received_s": arrives[k], "cpu_s": cpu, "spans": spans, "page_faults": 2 * (latency > cpu)}
        lines.append(
            step(n, latency=latency, k=k, written=written if trouble in ("disk", "stopped") else None, **fields)
        )
        read = arrives[k] + latency + WAY + extra["late commands"][k]
        events[k] += [("held", read)] * trouble.startswith("injected")
        events[k] += [("taken", read + extra["injected commands"][k])] * (trouble != "injected loss" or not during[k])
    rows, scale = [], 1 + drift
    for k, tick in enumerate(ticks):
        trip = dict(events[k]).get("taken", np.inf) - tick
        passages = ";".join(f"{kind} {k} {(t - tick) * scale:.6f}" for kind, t in [("sent", published[k]), *events[k]])
        fault = {"injected loss": "loss of commands"}.get(trouble, trouble.replace("injected", "delay of"))
        stop = f"stopped {-length} 0 {length}" * (trouble == "plant stopped" and k == at)
        answer = ("command", trip) if trip < 0.8 * PERIOD else ("plan", "")
        faults = fault * (trouble.startswith("injected") and bool(during[k]))
        rows.append(("a", k, *answer, tick - due[k], READY + ahead + tick * scale, faults, passages, stop))
    return write_run(folder / "run.jsonl", lines, header(clock_s=READY)), write_timing(folder / "timing.csv", rows)


def loaded(run_file, timing_file=None):
    run = load_run(run_file)
    (timing,) = load_timings([timing_file] if timing_file else [], [run])
    return run, timing, summarise_run(run, timing)


TROUBLES = {
    "stopped": ("controller", "stopped", "sample"),
    "paused": ("controller", "paused", "sample"),
    "descheduled": ("controller", "descheduled", "sample"),
    "computing": ("controller", "computing", "send"),
    "page_faults": ("controller", "page_faults", "send"),
    "late samples": ("wire", "network", "sample"),
    "late commands": ("wire", "network", "command"),
    "injected samples": ("faults", "network", "sample"),
    "injected commands": ("faults", "network", "command"),
    "injected loss": ("faults", "network", "command"),
    "plant stopped": ("plant", "stopped", "tick"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("seed", range(3))
def test_a_trouble_is_named_and_nothing_else_is_blamed(tmp_path, trouble, seed):
    rng = np.random.default_rng(seed)
    clock = {"ahead": rng.uniform(-400, 1e6), "drift": rng.uniform(-1e-4, 1e-4)} if seed else {}
    at = int(rng.integers(20, 300))
    delays = loaded(*logs(tmp_path, trouble, rng.uniform(0.015, 0.06), at, **clock))[2].timing.delays
    where, cause, part = TROUBLES[trouble]
    assert [(one.where, one.cause) for one in delays.causes] == [(where, cause)]
    longest = delays.longest[0]
    assert (longest.where, longest.cause) == (where, cause) and at <= longest.first_k <= at + 20
    assert max(longest.parts_s, key=longest.parts_s.get) == part
    assert sum(longest.parts_s.values()) == pytest.approx(longest.delay_s) == sum(longest.causes_s.values())
    assert (delays.shared_clock, delays.disk, bool(delays.stops)) == (not seed, None, "stopped" in trouble)


def test_the_words_give_the_cause_its_size_and_the_plants_missed_steps(tmp_path):
    run, timing, summary = loaded(*logs(tmp_path, "stopped"))
    words = "was stopped by a signal: 1 step took 33.2 ms (k = 100), and the plant had no command in time on 3 steps"
    assert words in run_text(summary) and words in run_page([run], [timing], [summary])
    assert "k = 100 to 103" in run_text(summary) and "network" not in run_text(summary)


def test_a_slow_disk_is_named_and_delays_no_step(tmp_path):
    summary = loaded(*logs(tmp_path, "disk", 0.4))[2]
    assert not summary.timing.delays.causes
    assert "disk or pipe was slow: 1 write took 400 ms" in run_text(summary)


def test_a_log_that_ends_long_before_the_commands_do_is_pointed_out(tmp_path):
    run_file, timing_file = logs(tmp_path, "none")
    lines = run_file.read_text().replace('"end":"closed"', '"end":null').splitlines(keepends=True)
    for kept, unlogged in ((395, 0), (100, 300)):
        run_file.write_text("".join(lines[: kept + 1]))
        summary = loaded(run_file, timing_file)[2]
        assert summary.timing.delays.unlogged_ticks == unlogged
    assert "got 300 more commands after the log's last line" in run_text(summary)


@pytest.mark.parametrize(("lost", "causes"), [("[0-4]", []), ("[1-5]", ["network"])])
def test_commands_that_are_lost_before_the_sockets_have_connected_are_not_the_networks(tmp_path, lost, causes):
    run_file, timing_file = logs(tmp_path, "none")
    timing_file.write_text(re.sub(rf";taken {lost} [0-9.]+", "", timing_file.read_text()))
    assert [one.cause for one in loaded(run_file, timing_file)[2].timing.delays.causes] == causes


def test_a_short_delay_is_the_networks_only_if_it_lasts(tmp_path):
    assert [one.cause for one in loaded(*logs(tmp_path, "steady", 0.003))[2].timing.delays.causes] == ["network"]
    (once,) = loaded(*logs(tmp_path, "late samples", 0.003, at=399))[2].timing.delays.causes
    assert once.cause == "transit" and "cannot tell" in once.text


def test_without_the_plants_log_a_stall_is_named_and_a_late_sample_is_not_explained(tmp_path):
    assert [one.cause for one in loaded(logs(tmp_path, "stopped")[0])[2].timing.delays.causes] == ["stopped"]
    for trouble in ("late samples", "plant stopped"):
        (late,) = loaded(logs(tmp_path, trouble)[0])[2].timing.delays.causes
        assert late.cause == "unknown" and "cannot tell the plant from the network" in late.text


def test_the_logs_of_an_earlier_release_open_and_blame_nothing(tmp_path):
    steps = [step(n, latency=0.03 if n == 5 else 1e-4, received_s=0.5 * n + 0.04 * (n == 9)) for n in range(20)]
    (timing := tmp_path / "timing.csv").write_text("run,k,source,round_trip_s,tick_jitter_s\na,5,command,0.031,0\n")
    run, timing, summary = loaded(write_run(tmp_path / "run.jsonl", steps), timing)
    causes, worst = summary.timing.delays.causes, summary.timing.worst_steps[0]
    assert [(one.cause, one.longest_k, "cannot tell" in one.text) for one in causes] == [
        ("unknown", 9, True),
        ("unknown", 5, True),
    ]
    assert (worst.k, worst.cause, worst.page_faults, summary.timing.plant.round_trip_s.max) == (
        5,
        "unknown",
        None,
        0.031,
    )
    assert json.loads(chrome_trace([run], [timing]))


def test_a_slow_step_has_its_cpu_time_and_page_faults(tmp_path):
    worst = loaded(*logs(tmp_path, "page_faults"))[2].timing.worst_steps[0]
    assert (worst.k, worst.cause, worst.cpu_s, worst.page_faults) == (100, "page_faults", LATENCY, 2)


@pytest.mark.parametrize("ahead", [0.0, 86_400.0])
def test_the_trace_has_the_whole_period_in_order_whatever_the_plants_clock(tmp_path, ahead):
    run, timing, _ = loaded(*logs(tmp_path, "injected commands", ahead=ahead, drift=1e-4 * bool(ahead)))
    events = [e for e in json.loads(chrome_trace([run], [timing]))["traceEvents"] if e["ph"] == "X"]
    own = {e["name"]: (e["ts"], e["ts"] + e["dur"]) for e in events if e.get("args", {}).get("k") == 105}
    way = [own[name] for name in ("tick", "sample in transit", "step", "command in transit", "command held by a fault")]
    assert [first[1] for first in way[:-1]] == pytest.approx([then[0] for then in way[1:]], abs=2)
    error = 1 + 25 * bool(ahead)  # the command leaves somewhere in its send phase of 40 µs
    assert [end - start for start, end in way] == pytest.approx([0, 100, 100, 100, 35_000], abs=error)
    (fault,) = (e for e in events if e["name"] == "delay of commands")
    assert (fault["ts"], fault["dur"]) == pytest.approx((2e6, 2e5), abs=error)
    assert sum(e["name"] == "prepare" for e in events) == run.steps
    for thread in {e["tid"] for e in events} - {1}:
        slices = [e for e in events if e["tid"] == thread]
        assert all(first["ts"] + first["dur"] <= then["ts"] + 1e-3 for first, then in pairwise(slices))


def test_the_clocks_offset_is_found_from_noisy_round_trips():
    rng, times = np.random.default_rng(0), np.arange(0, 100, 0.01)
    truth = 1e5 + 5e-5 * times + 2e-4 * np.sin(times / 10)
    outward, inward = 1e-4 + rng.exponential(3e-4, (2, times.size))
    inward[2000:3000] += 0.02
    clock = clock_offset(times, truth - inward, truth + outward, -3.0)
    assert not clock.shared and np.abs(clock(times) - times - truth).max() < 1e-4


def test_the_time_that_spans_take_of_an_interval_is_that_of_a_plain_count():
    rng = np.random.default_rng(0)
    edges = np.sort(rng.uniform(0, 1, 60)).reshape(-1, 2)
    spans = sorted_spans(np.column_stack([edges, np.diff(edges)])[::-1])
    start, end = np.sort(rng.uniform(-0.1, 1.1, (2, 200)), axis=0)
    plain = (np.minimum(edges[:, 1], end[:, None]) - np.maximum(edges[:, 0], start[:, None])).clip(0).sum(axis=1)
    assert spans.within(start, end) == pytest.approx(plain)


@pytest.mark.parametrize(
    "cells", [("x", "", "", ""), (1, "", "sent 0", ""), (1, "", "sent -1 0", ""), (1, "", "", "a b")]
)
def test_a_damaged_cell_of_the_timing_log_is_refused(tmp_path, cells):
    with pytest.raises(InputError, match="line 2"):
        loaded(
            write_run(tmp_path / "run.jsonl", [step(0)]),
            write_timing(tmp_path / "t", [("a", 0, "plan", "", 0, *cells)]),
        )


def test_absurd_and_unknown_spans_are_passed_over(tmp_path):
    spans = [Span("stopped", 1e300, -1e300, 1e300), Span("later", 0, 1, 1), Span("paused", 2, 1, -1)]
    steps = [step(n, cpu_s=1e308, listened_s=-1e308, page_faults=10**30, spans=spans) for n in range(3)]
    rows = [
        ("a", k, "command", 1e-3, 0, 5, "<b>", f"sent {k} nan;taken {k} 1e300", "stopped nan inf 1") for k in range(3)
    ]
    run, timing, summary = loaded(write_run(tmp_path / "run.jsonl", steps), write_timing(tmp_path / "t", rows))
    assert not summary.timing.delays.causes and math.isfinite(summary.timing.delays.longest[0].delay_s)
    assert json.loads(chrome_trace([run], [timing]), parse_constant=pytest.fail)
