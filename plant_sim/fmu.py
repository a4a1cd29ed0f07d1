"""A co-simulation FMU, of FMI 2 or 3, through FMPy."""

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from math import ceil, isfinite, isqrt
from pathlib import Path
from typing import Any

import fmpy
from fmpy.fmi1 import FMICallException

from plant_sim.external import Outline
from plant_sim.spec import TIME_ROUNDING, PlantInput
from protocol.errors import InputError, MsmpcError

_REAL = ("Real", "Float32", "Float64")
_WHOLE = ("Integer", "Enumeration", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
_NUMERIC = (*_REAL, *_WHOLE, "Boolean")
_WARNING = 1  # FMI's status


@dataclass(frozen=True)
class FmuFile:
    """An FMU with its archive's content, so that a worker needs no copy of the file."""

    path: Path
    content: bytes = field(repr=False)
    parameters: dict[str, Any]
    step: float | None  # the longest communication step

    def open(self, seed: int, period: float, outputs: Collection[str]) -> "FmuModel":
        return FmuModel(self, seed, period, outputs)

    def settable(self) -> dict[str, str]:
        """Return the FMI type of each variable that can be given a start value."""
        return {v.name: v.type for v in self.description().modelVariables if v.start is not None and not v.dimensions}

    def description(self) -> Any:
        try:
            description = fmpy.read_model_description(io.BytesIO(self.content), validate=False)
        except Exception as error:
            raise InputError(f"{self.path}: this is not an FMU ({_sentence(error)}). Export it again.") from None
        if description.fmiVersion[0] not in "23" or description.coSimulation is None:
            raise InputError(f"{self.path}: this FMU cannot be run. Export it for co-simulation, with FMI 2 or 3.")
        return description


class FmuModel:
    """One run of an FMU. It has its own copy of the library, so that no run sees another's global state."""

    def __init__(self, file: FmuFile, seed: int, period: float, outputs: Collection[str]) -> None:
        self._file, self._path, description = file, file.path, file.description()
        step = _number(getattr(description.defaultExperiment, "stepSize", None))
        self._default_step = step if step and step > 0 else None
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._outputs, self._fmi3 = outputs, description.fmiVersion[0] == "3"
        fixed = not description.coSimulation.canHandleVariableCommunicationStepSize
        self._internal_step = max(_number(description.coSimulation.fixedInternalStepSize) or 0.0, 0.0) or None
        self._usual_step = self._default_step if fixed and not (file.step or self._internal_step) else None
        self._substeps = _substeps(period, file.step or (self._default_step if fixed else None), self._internal_step)
        self._start_time = _number(getattr(description.defaultExperiment, "startTime", None)) or 0.0
        self._step, self._steps_done = period / self._substeps, 0
        self._complaint = ""
        self._fmu: Any = None
        self._folder = tempfile.mkdtemp(prefix="msmpc-fmu-")
        seeded = {"seed": seed} if getattr(self._variables.get("seed"), "causality", "") == "parameter" else {}
        try:
            self._start(description, seeded | file.parameters)
        except BaseException:
            self.close()
            raise

    def outline(self) -> Outline:
        numbers = {name: v for name, v in self._variables.items() if v.type in _NUMERIC and not v.dimensions}
        inputs = {name: variable for name, variable in numbers.items() if variable.causality == "input"}
        start = {name: _number(self._file.parameters.get(name, v.start)) or 0.0 for name, v in inputs.items()}
        signals = {name: _input(variable, start[name]) for name, variable in inputs.items()}
        outputs = [name for name, variable in numbers.items() if variable.causality == "output"]
        period, steps = self._default_step or self._internal_step, (self._internal_step, self._usual_step)
        return Outline(signals, start, outputs, numbers.keys(), period, False, *steps)

    def read(self) -> dict[str, float | None]:
        with self._calling():
            return {name: float(self._access("get", name)[0]) for name in self._outputs}

    def write(self, inputs: dict[str, float]) -> None:
        with self._calling():
            for name, value in inputs.items():
                self._set(name, value)
            for _ in range(self._substeps):
                self._steps_done += 1
                outcome = self._fmu.doStep(self._step_began, self._step)
                if self._fmi3 and outcome[1]:
                    raise MsmpcError(f"{self._path}: the FMU ended the simulation at {outcome[3]:g} s.")

    def close(self) -> None:
        if self._fmu is not None:
            with suppress(Exception):
                self._fmu.terminate()
            with suppress(Exception):
                self._fmu.freeInstance()
        self._fmu = None
        shutil.rmtree(self._folder, ignore_errors=True)

    @property
    def _step_began(self) -> float:
        """The FMU's own time at the start of the last step."""
        return self._start_time + (self._steps_done - 1) * self._step

    def _start(self, description: Any, parameters: dict[str, Any]) -> None:
        here = os.getcwd()
        try:
            with zipfile.ZipFile(io.BytesIO(self._file.content)) as archive:
                archive.extractall(self._folder)
            if not Path(self._folder, "binaries", fmpy.platform_tuple if self._fmi3 else fmpy.platform).is_dir():
                raise InputError(f"it has no binary for {fmpy.platform_tuple}")
            self._fmu = fmpy.instantiate_fmu(self._folder, description, "CoSimulation", logger=self._log)
        except Exception as error:
            raise InputError(
                f"{self._path}: the FMU cannot be loaded ({self._complaint or _sentence(error)}). Export it for this "
                "system, and install what it needs."
            ) from None
        finally:
            os.chdir(here)  # FMPy stays in the library's folder if loading fails
        with self._calling():
            for name, value in parameters.items():
                self._set(name, value)
            if self._fmi3:
                self._fmu.enterInitializationMode(startTime=self._start_time)
            else:
                self._fmu.setupExperiment(startTime=self._start_time)
                self._fmu.enterInitializationMode()
            self._fmu.exitInitializationMode()

    def _set(self, name: str, value: Any) -> None:
        kind = self._variables[name].type
        self._access("set", name, [value >= 0.5 if kind == "Boolean" else round(value) if kind in _WHOLE else value])

    def _access(self, verb: str, name: str, *values: list[Any]) -> Any:
        variable = self._variables[name]
        kind = variable.type if variable.type != "Enumeration" else "Int64" if self._fmi3 else "Integer"
        return getattr(self._fmu, verb + kind)([variable.valueReference], *values)

    def _log(self, *arguments: Any) -> None:
        """Keep the FMU's last warning or error. The last three arguments are the same in FMI 2 and 3."""
        status, _, message = arguments[-3:]
        if status >= _WARNING and message:
            self._complaint = message.decode(errors="replace").strip()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except FMICallException as error:
            cause = f"{_sentence(error)}: {self._complaint}" if self._complaint else _sentence(error)
            if not self._steps_done:
                raise InputError(f"{self._path}: the FMU does not start ({cause}).") from None
            raise MsmpcError(f"{self._path}: at {self._step_began:g} s, {cause}") from None


def _substeps(period: float, longest: float | None, internal: float | None) -> int:
    """Return the fewest equal steps in a period that are at most ``longest``, and are whole internal steps."""
    fewest = max(ceil(period / (longest or period) - TIME_ROUNDING), 1)
    if internal is None:
        return fewest
    count = max(round(period / internal), 1)
    divisors = (d for small in range(1, isqrt(count) + 1) if count % small == 0 for d in (small, count // small))
    return min((divisor for divisor in divisors if divisor >= fewest), default=count)


def _input(variable: Any, start: float) -> PlantInput:
    declared = variable.declaredType
    low, high = (_number(getattr(variable, end) or getattr(declared, end, None)) for end in ("min", "max"))
    return PlantInput(min=low, max=high, safe=PlantInput(min=low, max=high).allowed(start))


def _number(text: Any) -> float | None:
    """Return an attribute as a number, or None. Some tools write the largest double where there is no limit."""
    with suppress(TypeError, ValueError):
        number = float({"true": 1, "false": 0}.get(text, text))
        return number if isfinite(number) and abs(number) < 1e30 else None
    return None


def _sentence(error: Exception) -> str:
    return str(error).partition("\n")[0].strip("\"'.")
