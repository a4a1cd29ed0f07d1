import io
import sys
import time

from msmpc.terminal.progress import progress_bar


def test_without_a_terminal_only_long_work_writes_a_line(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    with progress_bar("Reading") as progress:
        for now[0] in (1.0, 6.0, 7.0):
            progress("Fitting", now[0] / 10)
    assert capsys.readouterr() == ("", " 60% Fitting\n")


def test_on_a_terminal_a_name_is_not_taken_for_markup(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress_bar("Reading") as progress:
        progress("Fitting [/x]", 0.5)
    assert "Fitting [/x]" in terminal.getvalue() and "50%" in terminal.getvalue()
