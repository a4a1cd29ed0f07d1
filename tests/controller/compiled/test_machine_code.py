"""The compiled code's cache, on a kernel that is small enough to compile here."""

import shutil
import subprocess
import sys

from tests.processes import ROOT, environment

KERNEL = """
from controller.compiled.lanes import dot, kernel

@kernel
def run(w, flag):
    return int(dot(w.values, w.values, w.count)) + {extra}
"""
CALLER = """
import sys, collections, numpy as np
from controller.compiled.machine_code import Compiled
from controller.compiled.memory import padded_copy
compiled = Compiled("toy.square.run", collections.namedtuple("W", "values count")(padded_copy(np.arange(11.0)), 11))
compiled.call(True)
print(compiled.result[0], "numba" in sys.modules)
"""


def test_code_is_compiled_once_and_again_when_it_is_damaged_or_its_source_changes(tmp_path):
    shutil.copytree(ROOT / "controller", tmp_path / "controller", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "toy").mkdir()

    def run(extra):
        (tmp_path / "toy/square.py").write_text(KERNEL.format(extra=extra))
        variables = environment() | {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", CALLER], cwd=tmp_path, env=variables, text=True
        ).split()

    assert [run(0), run(0)] == [["385", "True"], ["385", "False"]]
    (kept,) = tmp_path.rglob("*.bin")
    kept.write_bytes(kept.read_bytes()[:-9])
    assert [run(0), run(1)] == [["385", "True"], ["386", "True"]]
