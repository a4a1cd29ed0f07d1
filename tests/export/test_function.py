"""``export`` as a Python program calls it."""

import numpy as np
import pytest

import msmpc
from controller.assess.assessment import assess
from msmpc.commands.export import command
from msmpc.exporting.exporter import export
from protocol.errors import InputError
from tests.controller.assess.test_fitness import unstable_design
from tests.export.designs import lag


def texts(folder):
    return {path.relative_to(folder): path.read_text() for path in folder.rglob("*") if path.is_file()}


def test_it_writes_what_the_command_writes_and_returns_what_that_prints(tmp_path, capsys):
    msmpc.save_design(lag(), stored := tmp_path / "design.npz")
    options = {"precision": "double", "prefix": "tank", "budget": 1, "preview": 7}
    result = export(msmpc.load_design(stored), str(tmp_path / "a"), **options | {"preview": np.int64(7)})
    assert capsys.readouterr() == ("", "")
    written = texts(tmp_path / "a")
    assert sorted(result.files) == sorted(result.folder / name for name in written)
    assert "#define TANK_LONGEST_PREVIEW 7" in (result.folder / "tank.h").read_text()

    command(stored, tmp_path / "a", **options)
    printed = capsys.readouterr()
    assert texts(tmp_path / "a") == written
    assert printed.out + printed.err == f"{result!r}\n"
    assert f"{result.flash:,} bytes: {result.table_bytes:,} of tables and about {result.code_bytes:,} " in printed.out
    assert f"{result.ram:,} bytes: {result.state_bytes:,} of state and up to {result.stack_bytes:,} " in printed.out
    assert f"{result.instructions:,} instructions a step on a Cortex-M4F ({result.operations:,} " in printed.out
    assert f"median {result.median_work:,}, most {result.most_work:,}\n" in printed.out
    assert f"within {result.difference:.1e} " in printed.out and f"over {result.trial_steps:,} " in printed.out
    assert result.budget == 1 and "Raise --budget" in result.warnings[-1]


def test_an_unstable_loop_is_refused_unless_forced(tmp_path):
    design = assess(unstable_design()).design
    with pytest.raises(InputError, match=r"unstable.*force"):
        export(design, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert "unstable" in export(design, tmp_path / "out", force=True).warnings[0]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("precision", value) for value in ("half", None)),
        *(("prefix", value) for value in ("Oven", None)),
        *(("budget", value) for value in (0, 2**30 + 1, 1.5, True, "9")),
        *(("preview", value) for value in (-1, 10**6)),
        *(("design", value) for value in (None, "no-such-design.npz")),
        ("folder", None),
    ],
)
def test_a_bad_argument_is_named_and_nothing_is_written(tmp_path, name, value):
    with pytest.raises(InputError, match=name):
        export(**{"design": lag(), "folder": tmp_path / "out", name: value})
    assert not list(tmp_path.iterdir())
