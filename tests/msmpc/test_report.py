import json

import pytest

from msmpc.commands.report import command
from protocol.errors import InputError
from scripts.studies.lab.processes import msmpc, refusal
from tests.runlogs import TANK, header, rough_steps, step, write_run


@pytest.fixture
def log(tmp_path):
    return write_run(tmp_path / "run.jsonl", [step(n, latency=0.002 if n == 3 else 1e-4) for n in range(10)])


def test_a_log_with_a_cut_last_line_gives_json_and_a_page(log, tmp_path):
    log.write_bytes(log.read_bytes()[:-40])
    result = msmpc("report", log, "--json", "-o", tmp_path / "run.html")
    assert (result.returncode, result.stderr.count("Warning")) == (0, 0)
    (run,) = json.loads(result.stdout)["runs"]
    assert (run["steps"], run["timing"]["missed"], run["timing"]["latency_s"]["max"]) == (9, 1, 0.002)
    assert "Too short to judge" in (tmp_path / "run.html").read_text()


def test_several_runs_stand_side_by_side(log, tmp_path, capsys):
    other = write_run(tmp_path / "\x1b[2J\udcff.jsonl", [step(0, 2.0, latency=0.03)], header(solver="ecos"))
    command([log, other])
    text = capsys.readouterr().out
    rows = [line.split() for line in text.partition("== Compared ==")[2].splitlines()]
    assert ["solver", "native", "ecos"] in rows
    assert ["latency,", "max", "2", "ms", "30", "ms"] in rows
    assert "\x1b" not in text


def test_the_trace_nests_each_steps_phases(log, tmp_path):
    steps = list(rough_steps(TANK, 4200))  # more than one batch
    others = [write_run(tmp_path / "rough.jsonl", steps), write_run(tmp_path / '"empty".jsonl', [])]
    command([log, *others], trace=tmp_path / "trace.json")
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert [e["args"]["name"] for e in events if e["name"] == "process_name"] == list(map(str, [log, *others]))
    assert sum(e["name"] == "budget missed" and e["pid"] == 1 for e in events) == 1
    slices = [e for e in events if e["ph"] == "X" and e["pid"] == 2]
    assert len(slices) == 5 * len(steps)
    for place, logged in enumerate(steps):
        whole, *phases = slices[5 * place : 5 * place + 5]
        assert (whole["args"]["k"], whole["args"]["status"]) == (logged.k, logged.status)
        assert abs(whole["ts"] - 1e6 * logged.received_s) < 0.002
        assert abs(phases[2]["dur"] - 1e6 * logged.solve_s) < 0.002
        starts, ends = ([round(1e3 * (e["ts"] + end * e["dur"])) for e in (whole, *phases)] for end in (0, 1))
        assert starts[1:] == [starts[0], *ends[1:-1]]
        assert ends[-1] == ends[0]


@pytest.mark.parametrize("name", ["run.jsonl", "other.jsonl", "other.log"])
@pytest.mark.parametrize("option", ["out", "trace"])
def test_no_log_is_written_over(log, tmp_path, name, option):
    target = write_run(tmp_path / name, [step(0)])
    before = target.read_bytes()
    with pytest.raises(InputError, match="another name"):
        command([log], **{option: target})
    assert target.read_bytes() == before


def test_bad_input_leaves_the_earlier_page(log, tmp_path):
    page = tmp_path / "run.html"
    page.write_text("earlier")
    with pytest.raises(InputError, match="name the same file"):
        command([log], out=page, trace=page)
    with pytest.raises(InputError, match="not a timing log"):
        command([log], out=page, timing=[log])
    log.write_bytes(log.read_bytes().replace(b'"k":4,', b'"k":four,'))
    assert "line 6" in refusal(msmpc("report", log, "-o", page))
    assert page.read_text() == "earlier"
