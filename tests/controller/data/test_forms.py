"""The same samples in any tool's form read as the clean file does, and a damaged file gets a clear error."""

import contextlib
import gzip
import os
import sys

import numpy as np
import pytest

import msmpc
from controller.data.load import load_log
from controller.problem import size_limits
from msmpc.formats.problemfile import load_problem
from msmpc.formats.starter import start_problem
from protocol.errors import InputError
from tests.controller.data.forms import FORMS, experiment, written
from tests.controller.data.samples import problem, read

SCRAPS = [
    b"",
    b"\n",
    b'"',
    b",",
    b";",
    b"\t",
    b" ",
    b":",
    b"=",
    b"->",
    b"[",
    b"{",
    b"-",
    b"1e999",
    b"9" * 30,
    b"\xff",
    b"Bad",
]


def tables(path):
    return {"data": {"file": str(path)}, "inputs": {"heater": {}}, "outputs": {"temp": {}}}


def assert_same(log, t, u, y):
    assert log.period == pytest.approx(t[1], rel=1e-9)
    np.testing.assert_allclose(np.c_[log.drives, log.outputs], np.c_[u, y], rtol=1e-12)
    assert [found for found in log.findings if found.level == "warning" or found.code == "gaps"] == []


@pytest.mark.parametrize("name", FORMS)
def test_any_samples_in_any_form_read_as_they_were(tmp_path, name):
    for seed, period in enumerate((1.0, 10.0)):
        samples = experiment(seed, 150 + 70 * seed, period)
        assert_same(read(tmp_path, FORMS[name](*samples), {}, u="heater", y="temp"), *samples)


@pytest.mark.parametrize("name", FORMS)
def test_init_alone_finds_the_signals_and_the_time(tmp_path, name):
    samples = experiment(2)
    starter = start_problem(written(tmp_path, FORMS[name](*samples)), tmp_path)
    assert_same(load_log(load_problem(written(tmp_path, starter.text, "p.toml"))), *samples)
    assert starter.warnings == ()


def test_the_design_is_that_of_the_clean_file(tmp_path):
    names = ["clean", *np.random.default_rng(0).choice(list(FORMS), 3)]
    models = [msmpc.design(tables(written(tmp_path, FORMS[name](*experiment(3))))).identified.model for name in names]
    for model in models[1:]:
        np.testing.assert_allclose(np.c_[model.A, model.B, model.K], np.c_[models[0].A, models[0].B, models[0].K])


def damaged(content, rng):
    content = content if isinstance(content, bytes) else content.encode()
    for _ in range(rng.integers(1, 5)):
        start, scrap = int(len(content) * rng.random() ** 2), SCRAPS[rng.integers(len(SCRAPS))]
        length = len(scrap) if b"\0" in content else rng.integers(8)
        content = content[:start] + scrap + content[start + length :]
    return content


def survives(folder, name, seed):
    rng = np.random.default_rng(seed)
    path = written(folder, damaged(FORMS[name](*experiment(0, 40)), rng))
    with contextlib.suppress(InputError):
        log = load_log(problem({"file": str(path), "on_change": bool(seed % 3 == 0)}, u="heater", y="temp"))
        assert len(log.drives) == len(log.outputs) and not np.isinf(log.outputs).any()
    with contextlib.suppress(InputError):
        start_problem(path, folder)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMS)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, name):
    for seed in range(int(os.environ.get("MSMPC_FUZZ_ROUNDS", "1"))):
        survives(tmp_path, name, seed * len(FORMS) + list(FORMS).index(name))


@pytest.mark.parametrize("name", ["gzip", "bz2", "lzma", "zip archive", "Parquet", "MAT version 7 3"])
def test_a_packed_file_is_held_to_the_size_limit_once_unpacked(tmp_path, monkeypatch, name):
    t = np.arange(20_000.0)
    content = FORMS[name](t, t % 2, t % 3)
    if name == "Parquet":
        content = FORMS[name](t, t / 7, t / 3)
    if name == "MAT version 7 3":
        content = gzip.compress(content)
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", len(content) + 1)
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        read(tmp_path, content, {}, u="heater", y="temp")


@pytest.mark.parametrize(("name", "module"), [("Parquet", "pyarrow"), ("MAT version 7 3", "h5py")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    content = FORMS[name](*experiment(0))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"need {module}.*msmpc\[logs\]"):
        read(tmp_path, content)
