"""Files that claim or hold far more than they may are refused in little memory, and the largest sound ones open."""

import gzip
import io
import json
import os
import shutil
import struct
import tracemalloc
import zipfile
import zlib
from dataclasses import fields

import numpy as np
import pytest

import msmpc
from controller.data.formats.binary import packed
from controller.data.formats.sources import read_tables
from controller.identify.model import ModelJacobian
from controller.identify.nonlinear.fit.local import KNOTS
from controller.identify.predictors.model_error import MOST_TERMS
from controller.problem import size_limits
from controller.runlog import find_runs, reading
from controller.storage import designfile
from controller.storage import shapes as design_shapes
from controller.storage.npz import Archive
from scripts.studies.lab.processes import ROOT

FORMATS = ROOT / "tests/formats"
DESIGNS = ("design-v1.npz", "design-v2.npz", "design-v2-ols.npz", "design-v3.npz", "design-v4.npz")


def refusal_and_peak(read, path):
    """Return the message with which the file is refused, and the most megabytes that were allocated meanwhile."""
    tracemalloc.start()
    try:
        with pytest.raises(msmpc.InputError) as caught:
            read(path)
        return str(caught.value), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def claim(shape, kind="<f8"):
    """Return the header of an array, without its values."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": kind, "fortran_order": False, "shape": shape})
    return header.getvalue()


def with_members(design, path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(FORMATS / design) as old, zipfile.ZipFile(path, "w", compression) as new:
        contents = {name.removesuffix(".npy"): old.read(name) for name in old.namelist()} | members
        for name, content in contents.items():
            new.writestr(f"{name}.npy", content)
    return path


def model_claims(order, parameters, drives=2, outputs=1):
    """Return the headers of a model and its Jacobian whose shapes all agree."""
    model = {"A": (order, order), "B": (order, drives), "C": (outputs, order), "drift": (order,)}
    jacobian = model | {"advance": (order, order), "offset": (order,)}
    model |= {"K": (order, outputs), "readout": (order, order + outputs)}
    assert set(jacobian) == {field.name for field in fields(ModelJacobian)}
    return {f"model.{name}": claim(shape) for name, shape in model.items()} | {
        f"jacobian.{name}": claim((parameters, *shape)) for name, shape in jacobian.items()
    }


@pytest.mark.parametrize("design", DESIGNS)
def test_no_array_of_numbers_is_unpacked_if_any_one_claims_too_much(design, tmp_path, monkeypatch):
    unpacked, read = set(), Archive._read
    monkeypatch.setattr(Archive, "_read", lambda archive, name: unpacked.add(name) or read(archive, name))
    for name, array in np.load(FORMATS / design).items():
        if name.startswith("step") and not name.startswith("step2."):
            continue
        for axis in range(max(array.ndim, 1)):
            shape = (*array.shape[:axis], 10**8, *array.shape[axis + 1 :])
            with pytest.raises(msmpc.InputError, match="damaged"):
                msmpc.load_design(with_members(design, tmp_path / "d.npz", {name: claim(shape, array.dtype.str)}))
    assert unpacked == {"format_version", "description"}


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        (model_claims(2**14, 1), "16,384 states, and the limit is 2,500"),
        (model_claims(1, 10**8), "100,000,000 parameters"),
        (model_claims(1000, 1000), "1,000,000,000 numbers in a derivative"),
        ({"description": claim((), "<U500000000")}, "500,000,000 characters"),
        ({"model.A": claim((1, 1), "<U500000000")}, "model.A is not an array of numbers"),
        ({"model.A": b"\x93NUMPY\x02\x00\xff\xff\xff\xff" + bytes(2**24)}, "damaged"),
        ({"sample.innovations": claim((10**8, 1)), "sample.disturbances": claim((10**8, 1))}, "100,000,000 rows"),
        ({f"{j:060000}": b"" for j in range(40)}, "list of arrays"),
    ],
)
def test_a_design_beyond_a_limit_is_refused_in_little_memory(members, cause, tmp_path):
    message, peak = refusal_and_peak(msmpc.load_design, with_members("design-v2.npz", tmp_path / "d.npz", members))
    assert cause in message and peak < 5


def test_a_compression_whose_output_cannot_be_bounded_is_refused(tmp_path):
    with pytest.raises(msmpc.InputError, match="compressed in a way"):
        msmpc.load_design(with_members("design-v2.npz", tmp_path / "d.npz", {}, zipfile.ZIP_BZIP2))


def test_an_array_that_a_design_does_not_use_is_not_unpacked(tmp_path):
    members = dict.fromkeys(("extra", "nonlinear.extra", "nonlinear.local.extra"), claim((10**12,)))
    design = msmpc.load_design(with_members("design-v3.npz", tmp_path / "d.npz", members))
    assert designfile.fingerprint(design) == designfile.fingerprint(msmpc.load_design(FORMATS / "design-v3.npz"))


def test_a_lack_of_memory_is_not_called_damage(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(designfile, "read_identified", exhausted)
    with pytest.raises(msmpc.MsmpcError, match="not enough memory") as caught:
        msmpc.load_design(FORMATS / "design-v2.npz")
    assert not isinstance(caught.value, msmpc.InputError)


def shapes_of(tmp_path, members, drives, outputs, horizon):
    with zipfile.ZipFile(tmp_path / "d.npz", "w") as file:
        for name, content in members.items():
            file.writestr(f"{name}.npy", content)
    with io.FileIO(tmp_path / "d.npz") as file:
        return design_shapes.identified_shapes(Archive(file), design_shapes.Sizes(drives, 0, outputs, horizon))


@pytest.mark.parametrize(("drives", "outputs"), [(1, 1), (9, 1), (40, 1), (1, 30), (4, 6), (40, 30)])
def test_the_largest_models_that_design_accepts_are_within_the_limits(drives, outputs, tmp_path):
    each, horizon = 2 * outputs + drives + 1, size_limits.longest_horizon(drives, outputs)
    for core in (1, min(size_limits.MAX_ORDER, size_limits.MAX_PARAMETERS // each)):
        order = min(int(np.sqrt(size_limits.MAX_DERIVATIVES / (core * each))), core + 200 * drives)
        members = model_claims(order, core * each, drives, outputs) | {"correction": claim((MOST_TERMS,))}
        assert shapes_of(tmp_path, members, drives, outputs, horizon)["jacobian.A"] == (core * each, order, order)
    assert KNOTS + 2 <= design_shapes.MOST_KNOTS


def test_full_covariances_may_be_as_large_as_design_makes_them(tmp_path):
    members = model_claims(4, 68, 4, 6) | {"step1.covariance.lower": b""}
    assert shapes_of(tmp_path, members, 4, 6, 84)["step84.covariance"] == (2046, 2046)
    with pytest.raises(ValueError, match="bytes of covariances"):
        shapes_of(tmp_path, members, 4, 6, 85)


def steps_of(path):
    return list(find_runs([path])[0].steps())


def test_a_run_log_with_a_tail_of_zeros_is_read_or_refused_in_little_memory(tmp_path):
    path, steps = tmp_path / "run.jsonl", steps_of(FORMATS / "run-v2.jsonl")
    shutil.copy(FORMATS / "run-v2.jsonl", path)
    os.truncate(path, 2**20)
    assert steps_of(path) == steps
    os.truncate(path, 2**30)
    message, peak = refusal_and_peak(steps_of, path)
    assert f"line {len(steps) + 2}:" in message and "zero bytes" in message and peak < 100


def test_a_step_with_too_many_values_is_not_decoded(tmp_path):
    header, line = (FORMATS / "run-v2.jsonl").read_text().splitlines()[:2]
    step = json.loads(line) | {"parameters": {"y": {"value": [0] * reading.MOST_VALUES, "source": "plant"}}}
    (tmp_path / "run.jsonl").write_text(f"{header}\n{json.dumps(step)}\n")
    message, peak = refusal_and_peak(steps_of, tmp_path / "run.jsonl")
    assert "line 2:" in message and "500,000 values" in message and peak < 10


@pytest.mark.parametrize("kind", ["gzip", "zip"])
def test_a_compressed_log_is_measured_before_much_of_it_is_kept(kind, tmp_path, monkeypatch):
    def pack(content):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("log.csv", content if kind == "zip" else b"")
        if kind == "gzip":
            path.write_bytes(gzip.compress(content, 1))
        return path

    path, text = tmp_path / "log", b"u,y\n" + b"1,2\n" * 1000
    monkeypatch.setattr(packed, "_UNMEASURED", 1000)
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 90_000_000)
    assert packed.unpacked(pack(text).read_bytes(), "log") == text
    message, peak = refusal_and_peak(read_tables, pack(bytes(90_000_001)))
    assert "limit of 90 MB" in message and peak < 70


@pytest.mark.parametrize(("declared", "cause"), [(2**31, "larger than the limit"), (64, "longer than its tag says")])
def test_a_compressed_variable_of_a_mat_file_is_held_to_its_declared_size(declared, cause, tmp_path):
    body = zlib.compress(struct.pack("<II", 14, declared) + bytes(40_000_000), 1)
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    (tmp_path / "log.mat").write_bytes(head + struct.pack("<II", 15, len(body)) + body)
    message, peak = refusal_and_peak(read_tables, tmp_path / "log.mat")
    assert cause in message and peak < 30
