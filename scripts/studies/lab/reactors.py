"""The example's reactor as FMUs, and two designs for it."""

import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.studies.lab.devices import require, require_libraries
from scripts.studies.lab.processes import ROOT, Process, Wire, free_port, msmpc, wait_until

EXAMPLE = ROOT / "examples/devices/reactor"
RUNAWAY_SETPOINT = 340

_SLAVE = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real
from reactor import plant


class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.seed, self.coolant, self.T = 0, 295.0, 317.7
        self.register_variable(Integer("seed", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        self.register_variable(Real("coolant", causality=Fmi2Causality.input))
        self.register_variable(Real("T", causality=Fmi2Causality.output))

    def exit_initialization_mode(self):
        self.reactor = plant(self.seed)

    def do_step(self, time, period):
        self.reactor.period = period
        self.reactor.write({"coolant": self.coolant})
        self.T = self.reactor.read()["T"]
        return True
"""
_DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="reactor" instantiationToken="1">
  <CoSimulation modelIdentifier="reactor" canHandleVariableCommunicationStepSize="true"/>
  <DefaultExperiment stepSize="3"/>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="coolant" valueReference="1" causality="input" start="295" min="280" max="320"/>
    <Float64 name="T" valueReference="2" causality="output"/>
    <Float64 name="tank.c" valueReference="3"/>
    <Float64 name="feed" valueReference="4" causality="input" start="350"/>
    <Float64 name="fails_at" valueReference="5" causality="parameter" variability="fixed" start="1e30"/>
    <Float64 name="step" valueReference="6"/>
    <Int32 name="seed" valueReference="7" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="began" valueReference="8"/>
    <Float64 name="clock" valueReference="9"/>
  </ModelVariables>
  <ModelStructure><Output valueReference="2"/><InitialUnknown valueReference="2"/></ModelStructure>
</fmiModelDescription>
"""


def build_fmi2(folder: Path) -> Path:
    """Build an FMI 2 unit with pythonfmu, an exporter that shares nothing with msmpc."""
    require_libraries("fmpy", "pythonfmu")
    (folder / "tank.py").write_text(_SLAVE)
    shutil.copy(EXAMPLE / "reactor.py", folder)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py", "reactor.py"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "Tank.fmu"


def build_fmi3(folder: Path) -> Path:
    """Build an FMI 3 unit from reactor3.c. The functions that it lacks report an error."""
    require_libraries("fmpy")
    require("a C compiler", shutil.which("cc"))
    import fmpy

    headers, source = Path(fmpy.__file__).with_name("c-code"), Path(__file__).with_name("reactor3.c")
    unused = set(re.findall(r"#define (fmi3\w+) +fmi3FullName", (headers / "fmi3Functions.h").read_text()))
    unused -= set(re.findall(r"fmi3\w+", source.read_text()))
    (folder / "unused.c").write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in sorted(unused)))
    command = ["cc", "-shared", "-fPIC", "-I", headers, source, folder / "unused.c", "-lm", "-o", folder / "library"]
    subprocess.run(command, check=True)
    with zipfile.ZipFile(folder / "reactor.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", _DESCRIPTION)
        archive.write(folder / "library", f"binaries/{fmpy.platform_tuple}/reactor{fmpy.sharedLibraryExtension}")
    return folder / "reactor.fmu"


def design_both(folder: Path, wire: Wire) -> tuple[Path, Path]:
    """Make a sound design and one that runs away, from the same log, by the documented commands."""
    problem = (EXAMPLE / "problem.toml").read_text()
    (folder / "sound.toml").write_text(problem)
    (folder / "runaway.toml").write_text(problem.replace("setpoint = 320", f"setpoint = {RUNAWAY_SETPOINT}"))
    with Process("plant", EXAMPLE / "reactor.py", "--lockstep", *wire.flags):
        options = ("--steps", 600, "--centre", 295, "--amplitude", 4, "-o", "log.csv")
        assert msmpc("excite", "sound.toml", *options, *wire.flags, cwd=folder).returncode == 0
    for name in ("sound", "runaway"):
        result = msmpc("design", f"{name}.toml", "-o", f"{name}.npz", cwd=folder)
        assert result.returncode == 0, result.stderr
    return folder / "sound.npz", folder / "runaway.npz"


@contextmanager
def cluster() -> Iterator[str]:
    """Start a Dask scheduler on loopback, with a worker in an empty folder, and give its address."""
    require_libraries("distributed")
    port, dask = free_port(), (sys.executable, "-m", "dask")
    address = f"tcp://127.0.0.1:{port}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with (
        tempfile.TemporaryDirectory() as empty,
        Process("scheduler", "--port", port, *local, program=dask, cwd=empty),
        Process("worker", address, *local, "--no-nanny", "--local-directory", empty, program=dask, cwd=empty) as worker,
    ):
        wait_until(lambda: "Registered to" in worker.stderr, "the worker")
        yield address
