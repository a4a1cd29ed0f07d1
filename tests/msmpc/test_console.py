import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr

import pytest

from controller.storage.designfile import save_design
from msmpc.terminal.console import say
from protocol.process.diagnostics import logger, warnings_to_stderr
from scripts.studies.lab.processes import MSMPC, PATIENCE, ROOT, environment, msmpc, refusal, wait_until
from tests.operating import served_loop, small_design
from tests.runlogs import step, write_run

SAY = [sys.executable, "-c", "from msmpc.terminal.console import say; say('温度 ok'); say('more')"]


def test_a_closed_pipe_is_no_failure():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(SAY, stdout=writer, stderr=subprocess.PIPE, env=environment())
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_name_that_the_terminal_cannot_show_is_escaped():
    done = subprocess.run(SAY, capture_output=True, env=environment() | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout) == (0, b"\\u6e29\\u5ea6 ok\nmore\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that plays a full disk")
@pytest.mark.parametrize("command", ["report", "verify", "watch", "watch --once"])
@pytest.mark.parametrize("style", [[], ["--json"]], ids=["text", "json"])
def test_a_result_that_does_not_fit_the_disk_is_an_error(command, style, tmp_path):
    save_design(small_design(), tmp_path / "small.npz")
    with open("/dev/full", "wb") as full, served_loop() as loop:
        arguments = {
            "report": [write_run(tmp_path / "run.jsonl", map(step, range(5)))],
            "verify": [tmp_path / "small.npz", "--trials=2", "--steps=20", "--jobs=1"],
        }.get(command, ["--operator", loop.address])
        line = [*MSMPC, *command.split(), *arguments, *style]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, env=environment(), timeout=PATIENCE)
    assert done.returncode == 1 and b"cannot write to standard output" in done.stderr
    assert b"Traceback" not in done.stderr


HOSTILE = "a\x1b]0;title\x07\x9b2J\r\u202e.npz"
SPELLED = r"a\u001b]0;title\u0007\u009b2J\u000d\u202e.npz"


def test_escape_codes_in_a_file_name_are_spelled_out_in_an_error(tmp_path):
    assert f"error: {SPELLED}: cannot read the run log" in refusal(
        msmpc("replay", ROOT / "tests/formats/design-v2.npz", HOSTILE, cwd=tmp_path)
    )


def test_escape_codes_are_spelled_out_in_results_and_warnings(capsys):
    say(f"Saved {HOSTILE}\n\tin 温度")
    assert capsys.readouterr().out == f"Saved {SPELLED}\n\tin 温度\n"
    with warnings_to_stderr(), redirect_stderr(io.StringIO()) as errors:
        logger.warning("%s is gone", HOSTILE)
        warned = wait_until(errors.getvalue)
    assert warned == f"warning: {SPELLED} is gone\n"


def test_json_keeps_its_meaning_when_escape_codes_are_spelled_out(capsys):
    say(json.dumps({"file": HOSTILE}, ensure_ascii=False))
    printed = capsys.readouterr().out
    assert printed.strip().isprintable() and json.loads(printed) == {"file": HOSTILE}
