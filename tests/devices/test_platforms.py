"""Windows and systemd, through mocks of what they are documented to do."""

import configparser
import re
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from controller.native import build
from msmpc.formats.devicefile import load_device
from scripts.studies.lab.devices import require, require_libraries
from scripts.studies.lab.processes import PATIENCE, ROOT, Process

DEVICE = 'period = 3600\nurl = "serial://{}"\n[inputs.u]\naddress = "u"\nsafe = 0\n[outputs.y]\naddress = "y"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\LLVM\bin\clang.exe -m64", [r"C:\LLVM\bin\clang.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang.exe" -IC:\x', [r"C:\Program Files\LLVM\clang.exe", r"-IC:\x"]),
    ],
)
def test_on_windows_cc_keeps_its_backslashes_and_no_maths_library_is_linked(tmp_path, monkeypatch, text, words):
    calls = []

    def clang(arguments, **_):
        calls.append(arguments)
        return subprocess.CompletedProcess(arguments, "-lm" in arguments, "", "cannot open input file 'm.lib'")

    with monkeypatch.context() as patch:
        patch.setenv("CC", text)
        patch.setattr(shutil, "which", lambda name: name == words[0])
        patch.setattr(subprocess, "run", clang)
        patch.setattr(sys, "platform", "win32")
        libraries = build.build(tmp_path / "lib")
    assert {path.suffix for path in libraries} == {".dll"} and all(call[:2] == words for call in calls)


@pytest.mark.parametrize("compiler", ["_MSC_VER", "__clang__"])
def test_a_table_can_hold_unknown_where_nan_is_a_call(tmp_path, compiler):
    require("a C compiler", shutil.which("cc"))
    template = (ROOT / "msmpc/exporting/templates/examples/vectors.h").read_text()
    (tmp_path / "math.h").write_text(
        "#define INFINITY ((float)(1e300 * 1e300))\n#define NAN from_bits(0x7FC00000)\nfloat from_bits(int);\n"
        + "".join(f"double {name}(double);\n" for name in ("sqrt", "fabs", "exp", "log"))
    )
    for start in (
        '#include "vector.h"\n',
        f"#include <math.h>\n{re.search('(?s)#if defined.__GNUC__.*?#endif', template)[0]}\n",
    ):
        (tmp_path / "table.c").write_text(
            f"{start}typedef double msmpc_real;\nstatic const double table[] = {{UNKNOWN}};\n"
            "int main(void) { return table[0] == table[0]; }\n"
        )
        flags = ["-U__GNUC__", "-U__clang__", "-D_MSC_VER", f"-D{compiler}", "-I.", f"-I{build.SOURCES}"]
        subprocess.run(["cc", "-w", *flags, "table.c", "-o", "table"], cwd=tmp_path, check=True)
        assert subprocess.run([tmp_path / "table"]).returncode == 0


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "another program has the port"),
        ("FileNotFoundError(2, 'The system cannot find the file specified.', None, 2)", "No such file"),
    ],
)
def test_on_windows_a_port_that_does_not_open_gets_its_cause(tmp_path, monkeypatch, error, cause):
    require_libraries("serial")
    import serial

    def refuse(_):
        raise serial.SerialException(f"could not open port 'COM3': {error}")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    (tmp_path / "device.toml").write_text(DEVICE.format("COM3"))
    with pytest.raises(ConnectionError, match=cause):
        load_device(tmp_path / "device.toml").open(1.0)


def test_the_documented_unit_has_a_watchdog():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(re.search("(?s)```ini(.*?)```", (ROOT / "docs/how-to/deploy.md").read_text())[1])
    service = unit["Service"]
    assert (service["Type"], service["Restart"]) == ("notify", "always") and float(service["WatchdogSec"]) > 0


@pytest.mark.parametrize("command", ["run", "bridge"])
def test_an_idle_loop_feeds_the_watchdog_of_systemd(tmp_path, wire, monkeypatch, command):
    require_libraries("serial")
    (tmp_path / "device.toml").write_text(DEVICE.format(tmp_path / "unplugged"))
    file = tmp_path / "device.toml" if command == "bridge" else ROOT / "tests/formats/design-v4.npz"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}{id(systemd)}")
        systemd.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "200000")
        with Process(command, file, *wire.flags).ready() as service:
            assert [systemd.recv(99) for _ in range(5)] == [b"READY=1", *[b"WATCHDOG=1"] * 4]
            service.send(signal.SIGTERM)
            assert set(iter(lambda: systemd.recv(99), b"STOPPING=1")) <= {b"WATCHDOG=1"}
            assert service.wait() == 0
