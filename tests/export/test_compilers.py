"""Exported code under the compilers and flags that firmware is built with."""

import re
from functools import cache

import pytest

from msmpc.exporting.folder import export_files, write_folder
from scripts.studies.exported.host import run
from tests.export.test_folder import STRICT

CORTEX_M4F = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
LIBM = 200  # bytes of stack and static data that newlib's functions take at most


def deepest_stack(graph):
    """Return the bytes of stack on the deepest path of gcc's call graph. Recursion would raise."""
    frames = {name: int(size) for name, size in re.findall(r'title: "(.+?)".*?(\d+) bytes \(static\)', graph)}
    calls = re.findall(r'sourcename: "(.+?)" targetname: "(.+?)"', graph)
    assert "dynamic" not in graph and "__indirect_call" not in graph

    @cache
    def depth(name):
        return frames.get(name, 0) + max((depth(callee) for caller, callee in calls if caller == name), default=0)

    return max(map(depth, frames))


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_printed_stack_holds_every_call_without_optimisation(need, exported, tmp_path, precision):
    need("arm-none-eabi-gcc")
    write_folder(tmp_path, export_files(export := exported(precision)))
    run("arm-none-eabi-gcc", *CORTEX_M4F, "-fcallgraph-info=su", "-c", tmp_path / "msmpc.c", "-o", tmp_path / "m.o")
    needed = deepest_stack((tmp_path / "m.ci").read_text()) + LIBM
    assert needed <= export.cost.stack <= 1.5 * needed


def test_clang_builds_it_cleanly_but_not_if_told_to_ignore_missing_readings(need, exported, tmp_path):
    need("clang")
    write_folder(tmp_path, export_files(exported("single")))
    run(
        "clang",
        "-std=c99",
        *STRICT,
        tmp_path / "msmpc.c",
        tmp_path / "examples/selftest.c",
        "-lm",
        "-o",
        tmp_path / "t",
    )
    assert run(tmp_path / "t").startswith("passed")
    # Only the start is kept, which makes the optimiser's work short.
    (tmp_path / "start.c").write_text(
        '#pragma clang attribute push(__attribute__((internal_linkage)), apply_to = function)\n#include "msmpc.h"\n'
        '#pragma clang attribute pop\n#include "msmpc.c"\nvoid start(msmpc_state *state) { msmpc_init(state); }\n'
    )
    build = "clang", "-O1", "-c", tmp_path / "start.c", "-o", tmp_path / "start.o"
    run(*build)
    for flag in ("-fno-honor-nans", "-fno-honor-infinities"):
        with pytest.raises(RuntimeError, match="needs NAN and INFINITY"):
            run(*build, flag)
