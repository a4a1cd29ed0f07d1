"""The command, and the folder that it writes, as a firmware engineer meets them."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import msmpc
from controller.identify.model import Scaling
from controller.synthesis.design import assemble
from msmpc.commands.export import command
from msmpc.exporting.build import build_export
from msmpc.exporting.folder import export_files, write_folder
from protocol.errors import InputError
from scripts.studies.exported.host import run
from tests.export.designs import lag

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stored(tmp_path):
    msmpc.save_design(lag(), tmp_path / "design.npz")
    return tmp_path / "design.npz"


def test_the_command_writes_a_folder_whose_self_test_passes_and_can_fail(need, stored, tmp_path):
    need("cc", "cmake")
    folder = tmp_path / "a folder"
    printed = run(sys.executable, "-m", "msmpc", "export", stored, "-o", folder)
    assert all(re.search(rf"^{figure}: +[\d,]+ ", printed, re.M) for figure in ("Flash", "RAM", "Bound"))
    assert sorted(path.name for path in folder.glob("*.[ch]")) == ["msmpc.c", "msmpc.h"]
    run("cmake", "-S", folder, "-B", folder / "build")
    run("cmake", "--build", folder / "build")
    assert run(folder / "build" / "msmpc_selftest").startswith("passed")

    vectors = folder / "examples" / "vectors.h"
    vectors.write_text(re.sub(r"(recorded_inputs.*\n +)[^,]+", r"\g<1>7", vectors.read_text()))
    library = folder / "build" / "libmsmpc.a"
    run("cc", folder / "examples" / "selftest.c", library, "-lm", "-o", folder / "spoiled")
    done = subprocess.run([folder / "spoiled"], capture_output=True, text=True)
    assert done.returncode == 1 and "at step 1 " in done.stdout

    symbols = [line.split()[-2:] for line in run("nm", library).splitlines() if len(line.split()) > 1]
    needed = {name.lstrip("_") for kind, name in symbols if kind == "U"}
    assert needed <= {"sqrtf", "floorf", "expf", "logf", "memset", "memcpy", "memmove", "stack_chk_fail"}
    assert all(name.lstrip("_").startswith("msmpc_") for kind, name in symbols if kind.isupper() and kind != "U")


def test_two_prefixes_share_a_program_in_c_and_cpp_with_no_warning(need, exported, tmp_path):
    need("cc", "c++")
    write_folder(tmp_path / "a", export_files(replace(exported("double"), prefix="oven")))
    write_folder(tmp_path / "b", export_files(build_export(lag(), prefix="tank_2")))
    (tmp_path / "main.cpp").write_text("""
        #include "a/oven.h"
        #include "b/tank_2.h"
        typedef char real; /* the headers leave such names to the user */
        static oven_state oven;
        static tank_2_state tank;
        int main() {
            oven_real warm[OVEN_MEASURED] = {0}, heat[OVEN_INPUTS];
            tank_2_real level[TANK_2_MEASURED] = {0}, flow[TANK_2_INPUTS];
            oven_init(&oven);
            tank_2_init(&tank);
            if (tank_2_set(&tank, TANK_2_PARAMETER_Y_SETPOINT, -0.5f)) return 1;
            if (oven_step(&oven, warm, 0, 0, heat) || tank_2_step(&tank, level, 0, 0, flow)) return 2;
            return !(heat[OVEN_INPUT_HEAT] > 0 && flow[TANK_2_INPUT_U] < 0 && sizeof *heat == 2 * sizeof *flow);
        }
    """)
    run("cc", "-std=c99", "-O2", *STRICT, "-c", tmp_path / "b/tank_2.c", "-o", tmp_path / "tank.o")
    sources = tmp_path / "tank.o", "-x", "c++", tmp_path / "a/oven.c", tmp_path / "main.cpp"
    run("c++", "-std=c++11", *STRICT, *sources, "-o", tmp_path / "both")
    run(tmp_path / "both")
    assert not re.search(r"msmpc_", (tmp_path / "a/oven.h").read_text(), re.I)
    with pytest.raises(RuntimeError, match="without -ffast-math"):
        run("cc", "-ffast-math", "-fsyntax-only", tmp_path / "a/oven.c")


def test_the_self_test_touches_no_memory_that_is_not_its_own(need, exported, tmp_path):
    need("cc")
    write_folder(tmp_path, export_files(exported("single")))
    checks = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    run("cc", "-std=c99", *checks, tmp_path / "msmpc.c", tmp_path / "examples/selftest.c", "-lm", "-o", tmp_path / "t")
    assert run(tmp_path / "t").startswith("passed")


@pytest.mark.parametrize(
    "names",
    [('*/ #error x /*"', "a\\"), ("??/", "{{ 7 }}<b>|`"), ("T°", "t"), ("温度", "msmpc_step"), ("x" * 60, "x" * 59)],
)
def test_any_signal_names_compile_and_stay_text(need, tmp_path, names):
    need("cc")
    design = lag({names[0]: {"min": -1, "max": 1}}, {names[1]: {"setpoint": 0.5, "max": 0.6}})
    write_folder(tmp_path, export_files(build_export(design, prefix="p")))
    assert "<b>" not in (tmp_path / "README.md").read_text(encoding="utf-8")
    (tmp_path / "main.c").write_text('#include "p.c"\nint main(int n, char **w) { return p_find(w[n - 1]) < 0; }\n')
    run("cc", "-std=c99", *STRICT, tmp_path / "main.c", "-lm", "-o", tmp_path / "find")
    for name in names:
        run(tmp_path / "find", f"{name}.max")


@pytest.mark.parametrize("prefix", ["", "2a", "a-b", "a;int x", "Oven", "_a", "math", "begin", "x" * 25])
def test_a_prefix_that_would_not_compile_is_refused(stored, tmp_path, prefix):
    with pytest.raises(InputError, match="--prefix"):
        command(stored, tmp_path / "out", prefix=prefix)
    assert not (tmp_path / "out").exists()


def test_an_export_replaces_an_earlier_one_but_never_the_user_s_work(exported, tmp_path):
    write_folder(tmp_path, export_files(exported("single")))
    (tmp_path / "notes.txt").write_text("mine")
    write_folder(tmp_path, export_files(exported("double")))
    assert "typedef double" in (tmp_path / "msmpc.h").read_text() and (tmp_path / "notes.txt").exists()
    main = tmp_path / "examples/cortex_m4/main.c"
    for text, cause in [(main.read_text() + "/* mine */", "edited"), ("mine", "not from an earlier export")]:
        main.write_text(text)
        before = contents(tmp_path)
        with pytest.raises(InputError, match=cause):
            write_folder(tmp_path, export_files(exported("single")))
        assert contents(tmp_path) == before
    with pytest.raises(InputError, match="this is a file"):
        write_folder(tmp_path / "notes.txt", export_files(exported("single")))


def test_a_loop_that_single_precision_cannot_reproduce_is_named(tmp_path, capsys):
    """A float resolves a reading near ten million to 1, and this one's noise is 0.05."""
    plain, level = lag(outputs={"y": {"setpoint": 1e7 + 0.5}}), np.full(1, 1e7)
    far = replace(plain.identified, outputs=Scaling(level, np.ones(1), level - 1, level + 1))
    msmpc.save_design(assemble(plain.problem, far), tmp_path / "design.npz")
    command(tmp_path / "design.npz", tmp_path / "out")
    assert "--precision double" in capsys.readouterr().err
    assert "Warning" in (tmp_path / "out/README.md").read_text()
    command(tmp_path / "design.npz", tmp_path / "out", "double")
    assert not capsys.readouterr().err


def test_a_budget_that_runs_out_is_named_and_the_self_test_still_passes(need, stored, tmp_path, capsys):
    need("cc")
    command(stored, folder := tmp_path / "out", budget=1)
    assert "Raise --budget" in capsys.readouterr().err
    run("cc", folder / "msmpc.c", folder / "examples" / "selftest.c", "-lm", "-o", folder / "test")
    assert run(folder / "test").startswith("passed")
