"""The Arduino library, with its sketch built against a stand-in for a board's core."""

import subprocess
from math import nan
from pathlib import Path

import pytest

import msmpc
from msmpc.drivers.protocols.serial_line import parse_line
from msmpc.formats.devicefile import load_device
from scripts.studies.exported.host import run
from tests.designs import ModelPlant
from tests.export.designs import lag

CORE = Path(__file__).parent / "arduino"
WARNINGS = "-Wall", "-Wextra", "-Wshadow", "-Werror"
LEVEL = 'level: "a", b'  # no line can carry this name, and the input's is that of one of the sketch's own fields


@pytest.fixture(scope="module")
def design():
    return lag({"mode": {"min": -1, "max": 1}}, {LEVEL: {"setpoint": 0.5, "max": 0.6, "shutdown": 5}})


@pytest.fixture(scope="module")
def library(design, tmp_path_factory):
    return msmpc.export(design, tmp_path_factory.mktemp("library"), format="arduino", prefix="tank").folder


def build(library, folder, c, cpp, *flags):
    sketch, includes = library / "examples/serial_lines/serial_lines.ino", ("-I", CORE, "-I", library / "src")
    run(c, *flags, "-c", library / "src/tank.c", "-o", folder / "tank.o")
    run(cpp, *flags, *WARNINGS, *includes, "-std=gnu++11", "-x", "c++", "-c", sketch, "-o", folder / "sketch.o")
    run(cpp, *flags, "-c", CORE / "board.cpp", "-o", folder / "board.o")
    run(c, *flags, *sorted(folder.glob("*.o")), "-lm", "-o", folder / "firmware")
    return folder / "firmware"


def test_the_sketch_gives_the_controllers_inputs_over_lines_that_the_bridge_reads(need, design, library, tmp_path):
    need("cc", "c++")
    device = load_device(library / "examples/serial_lines/device.toml")
    (level,), (flow,) = (
        [table.address for table in group.values()] for group in (device.spec.outputs, device.spec.inputs)
    )
    controller, plant = msmpc.Controller(design), ModelPlant(design.identified.model)
    with subprocess.Popen(
        [build(library, tmp_path, "cc", "c++")], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as board:

        def exchange(line):
            board.stdin.write(f"{line}\n".encode())
            board.stdin.flush()
            return parse_line(board.stdout.readline())

        first = parse_line(board.stdout.readline())
        assert first[flow] == controller.step({LEVEL: nan}).inputs["mode"] and first[device.spec.mode.address] == 0
        for step in range(30):
            (reading,), setpoint = plant.read(), 0.5 if step < 15 else -0.002
            fields = exchange(f"{level}:{reading}, {level}.setpoint:{setpoint}")
            expected = controller.step({LEVEL: reading}, setpoints={LEVEL: setpoint}).inputs["mode"]
            assert fields[flow] == pytest.approx(expected, abs=1e-3) and fields[level] == pytest.approx(
                reading, rel=2e-6
            )
            plant.drive([fields[flow]])
        assert fields["refused"] == 0
        assert exchange(f"{level}:0,mode.max:7,nothing:1,{level}.max:1x,{'9' * 20}")["refused"] == 4
        assert exchange(f"{level}:9{' ' * 500}")["refused"] == 5  # too long, and so no reading at all
        assert [exchange(f"{level}:{fields}")["status"] for fields in ("9", "0")] == [3, 3]
        assert exchange(f"{level}:0,rearm:1")["status"] < 3


def test_the_library_builds_for_a_cortex_m(need, library, tmp_path):
    need("arm-none-eabi-gcc", "arm-none-eabi-g++")
    target = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-fno-exceptions", "-Os"
    firmware = build(library, tmp_path, "arm-none-eabi-gcc", "arm-none-eabi-g++", *target, "--specs=nosys.specs")
    assert " T tank_feedback" in run("arm-none-eabi-nm", firmware)
    properties = dict(line.split("=", 1) for line in (library / "library.properties").read_text().splitlines()[1:])
    assert (library / "src" / properties["includes"]).exists() and properties["name"] == "tank"
