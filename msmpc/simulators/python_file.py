"""A Python file that defines ``plant(seed)``."""

import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from math import inf, isfinite
from pathlib import Path
from types import ModuleType
from typing import Any

from controller.wording import listed, quoted
from msmpc.simulators.outline import Outline
from plant_sim.body import Diverged
from plant_sim.spec import PlantInput
from protocol.errors import InputError, MsmpcError
from protocol.wire.values import as_float

MODULE = "msmpc_user_plant"
_NEEDED = ("period", "inputs", "read", "write")


@dataclass(frozen=True)
class PythonFile:
    """The text travels with it, so a worker needs no copy of the file. What the file imports, the worker must have."""

    path: Path  # absolute
    content: bytes = field(repr=False)
    parameters: dict[str, Any]  # further arguments of ``plant``

    def open(self, seed: int) -> "PythonModel":
        return PythonModel(self, seed)

    def outline(self) -> Outline:
        with closing(self.open(0)) as model:
            return model.outline()


class PythonModel:
    """The file is run anew each time, so that no trial sees the global variables of another."""

    def __init__(self, file: PythonFile, seed: int) -> None:
        self._path, self._steps = file.path, 0
        module = sys.modules[MODULE] = ModuleType(MODULE)
        module.__file__ = str(file.path)
        if str(file.path.parent) not in sys.path:
            sys.path.append(str(file.path.parent))
        with self._users_code():
            exec(compile(file.content, file.path, "exec", dont_inherit=True), module.__dict__)
        if not callable(make := getattr(module, "plant", None)):
            raise self._fault("it has no function `plant`. Define plant(seed), which returns the simulator.")
        with self._users_code():
            self._plant = make(seed, **file.parameters)
            missing = [f"`{name}`" for name in _NEEDED if not hasattr(self._plant, name)]
        if missing:
            raise self._fault(
                f"what plant(seed) returns has no {listed(missing, 'or')}. Return an object with period, inputs, "
                "read() and write(inputs)."
            )

    def outline(self) -> Outline:
        with self._users_code():
            period, names = self._plant.period, self._plant.inputs
            safe, limits = getattr(self._plant, "safe", {}), getattr(self._plant, "limits", {})
            names = names if isinstance(names, str | Mapping) or not hasattr(names, "__iter__") else list(names)
        if not 0 < (period := self._number(period, "`period`")) < inf:
            raise self._fault(f"`period` is {period:g}. Give the seconds that one write() lasts.")
        if not isinstance(names, list | Mapping) or not names or not all(isinstance(name, str) for name in names):
            raise self._fault('`inputs` is not a list of names. Write inputs = ["heat"].')
        # Names that a class may well use for something else count only in the documented form.
        safe, limits, start = (given if isinstance(given, Mapping) else {} for given in (safe, limits, names))
        inputs = {}
        for name in names:
            if not isinstance(pair := limits.get(name, (None, None)), tuple | list) or len(pair) != 2:
                raise self._fault(f"`limits` of {quoted(name)} is not a pair. Write (low, high), with None for none.")
            low, high = (self._finite(limit, f"`limits` of {quoted(name)}") for limit in pair)
            inputs[name] = PlantInput(min=low, max=high, safe=self._finite(safe.get(name), f"`safe` of {quoted(name)}"))
        starts = {name: self._finite(value, f"`inputs` of {quoted(name)}") for name, value in start.items()}
        outputs = list(self.read())
        return Outline(inputs, {n: v for n, v in starts.items() if v is not None}, outputs, outputs, period, True)

    def read(self) -> dict[str, float | None]:
        with self._users_code():
            readings = self._plant.read()
        if not isinstance(readings, Mapping) or not all(isinstance(name, str) for name in readings):
            raise self._fault(f'read() returned {type(readings).__name__}. Return a dict such as {{"T": 21.5}}.')
        return {
            name: None if value is None else self._number(value, f"{quoted(name)} from read()")
            for name, value in readings.items()
        }

    def write(self, inputs: dict[str, float]) -> None:
        self._steps += 1
        with self._users_code():
            self._plant.write(inputs)

    def close(self) -> None:
        with suppress(MsmpcError), self._users_code():
            getattr(self._plant, "close", lambda: None)()

    @contextmanager
    def _users_code(self) -> Iterator[None]:
        """What it prints goes to standard error, so that a result on standard output stays whole."""
        try:
            with redirect_stdout(sys.stderr):
                yield
        except (Exception, SystemExit) as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(self._path)]
            if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
                raise  # a signal's handler is ending the command
            unparsed = isinstance(error, SyntaxError) and error.filename == str(self._path)
            line = getattr(error, "lineno", None) if unparsed else frames[-1].lineno if frames else None
            place = f"{self._path}, line {line}" if line else str(self._path)
            cause = f"{type(error).__name__}: {getattr(error, 'msg', error) if unparsed else error}"
            if not self._steps:
                raise InputError(f"{place}: {cause}") from None
            kind = Diverged if isinstance(error, OverflowError | FloatingPointError) else MsmpcError
            raise kind(f"{place}: at step {self._steps - 1}, {cause}") from None

    def _number(self, value: Any, what: str) -> float:
        try:
            return as_float(value, what)
        except InputError:
            raise self._fault(f"{what} is not one number, but {type(value).__name__}. Give a float.") from None

    def _finite(self, value: Any, what: str) -> float | None:
        return number if isfinite(number := self._number(value, what)) else None

    def _fault(self, message: str) -> InputError:
        return InputError(f"{self._path}: {message}")
