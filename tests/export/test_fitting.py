"""``--flash``, ``--ram`` and ``--clock``: the verdict, and remedies that do what they say."""

import re
import subprocess
import sys
from math import inf

import pytest

import msmpc
from msmpc.exporting.build import Firmware
from msmpc.exporting.fitting.comparison import Yardstick
from msmpc.exporting.fitting.hardware import Hardware
from protocol.errors import InputError, MsmpcError
from tests.designs import design_of, innovation_model
from tests.export.designs import lag


def two_lags(horizon=24, gain=0.2, **control):
    tables = {
        "inputs": {"u": {"min": -2, "max": 2}},
        "outputs": {"y": {"setpoint": 0.5, "max": 0.6}},
        "control": {"horizon": horizon, **control},
    }
    return design_of(innovation_model([[0.9, 0.1], [0, 0.8]], [[0], [gain]], [[1, 0]]), tables)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        *((text, 98_304) for text in (98_304, "98304", "96KiB", "96kiB", " 96 Ki ")),
        *((text, 96_000) for text in ("96k", "96K", "96 kB", "96e3", 96e3)),
        *((text, 524_288) for text in ("0.5Mi", "0.5 MiB")),
        (None, inf),
    ],
)
def test_a_size_is_read_as_people_write_it(text, size):
    assert Hardware.of(text, text, None, 1.0) == Hardware(size, size)


@pytest.mark.parametrize("text", [168e6, "168000000", "168e6", "1.68E+8", "168M", "168 MHz", "168mhz", "0.168GHz"])
def test_a_clock_is_read_as_people_write_it(text):
    assert Hardware.of(None, None, text, 0.001).cycles == pytest.approx(168_000)


@pytest.mark.parametrize("option", ["flash", "ram", "clock"])
def test_an_amount_that_is_none_is_refused(tmp_path, option):
    design = lag()
    for given in ("", "big", "-1", "0", "96,5K", "96X", "1e999", "nan", "9" * 5000, 0, -1, True, float("nan"), [1]):
        with pytest.raises(InputError, match=f"--{option}"):
            msmpc.export(design, tmp_path / "out", **{option: given})
    assert not (tmp_path / "out").exists()


def test_it_fits_to_the_byte_and_a_named_horizon_makes_it_fit(tmp_path):
    design = two_lags()
    cost = Firmware(design, "single", None).footprint(1)
    assert "it fits" in msmpc.export(design, tmp_path / "a", flash=cost.flash, ram=cost.ram).summary
    with pytest.raises(MsmpcError, match=f"needs {cost.flash:,} bytes of flash") as caught:
        msmpc.export(design, tmp_path / "b", flash=cost.flash - 1)
    assert not isinstance(caught.value, InputError) and not (tmp_path / "b").exists()
    horizon, factor = re.search(r"control.horizon = (\d+): ([\d.]+) times", str(caught.value)).groups()
    assert 0.9 < float(factor) < 1.1
    assert Firmware(two_lags(int(horizon)), "single", None).footprint(1).flash < cost.flash


def test_the_clock_lowers_the_budget_but_not_one_that_was_given(tmp_path):
    design = two_lags()
    ample = msmpc.export(design, tmp_path / "a")
    clock = (ample.instructions - 1) / design.period
    lowered = msmpc.export(design, tmp_path / "a", clock=clock)
    assert lowered.budget < ample.budget and lowered.instructions < ample.instructions
    assert "times the closed-loop cost" in lowered.summary
    with pytest.raises(MsmpcError, match=f"export with --budget {lowered.budget}: "):
        msmpc.export(design, tmp_path / "a", clock=clock, budget=ample.budget)


def test_the_command_exits_with_1_and_keeps_the_last_export_when_nothing_fits(tmp_path):
    msmpc.save_design(lag(), tmp_path / "design.npz")
    header = msmpc.export(lag(), tmp_path / "out", precision="double").folder / "msmpc.h"
    command = sys.executable, "-m", "msmpc", "export", tmp_path / "design.npz", "-o", tmp_path / "out"
    done = subprocess.run([*command, "--ram", "2KiB", "--clock", "1kHz"], capture_output=True, text=True)
    assert done.returncode == 1 and "RAM, of 2,048" in done.stderr and "No setting makes it fit" in done.stderr
    assert "Traceback" not in done.stderr and "typedef double" in header.read_text()


def test_the_comparison_tells_a_poor_controller_from_an_equal_one():
    yardstick = Yardstick(two_lags(8))
    same, weak = (yardstick.compare(msmpc.Controller(two_lags(8, gain))) for gain in (0.2, 5.0))
    assert same.factor == 1 and same.is_as_good and 0 < same.lean.violations < 0.1
    assert weak.factor > 1.2 and not weak.is_as_good
