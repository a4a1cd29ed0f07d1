"""The entries of quick.txt, which lists the tests for daily work."""

from pathlib import Path

_LINES = Path(__file__).with_name("quick.txt").read_text(encoding="utf-8").splitlines()
QUICK = [line for line in _LINES if line and not line.startswith("#")]
