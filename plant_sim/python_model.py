"""The user's simulator in Python: a file that defines ``plant(seed)``, or an object with ``read`` and ``write``."""

import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from math import inf, isfinite
from pathlib import Path
from types import ModuleType
from typing import Any

from plant_sim.body import Diverged
from plant_sim.external import Outline
from plant_sim.spec import PlantInput
from protocol.errors import InputError, MsmpcError
from protocol.wire.values import as_float

MODULE = "msmpc_user_plant"


@dataclass(frozen=True)
class PythonFile:
    """A Python file that defines ``plant(seed)``, with its text, so that a worker needs only what the file imports."""

    path: Path  # absolute
    content: bytes = field(repr=False)
    parameters: dict[str, Any]  # further arguments of ``plant``

    def open(self, seed: int, *_: object) -> "PythonModel":
        """Run the file anew, so that no trial sees the global variables of another."""
        model, module = PythonModel(str(self.path)), ModuleType(MODULE)
        sys.modules[MODULE], module.__file__ = module, str(self.path)
        if str(self.path.parent) not in sys.path:
            sys.path.append(str(self.path.parent))
        with model.users_code():
            exec(compile(self.content, self.path, "exec", dont_inherit=True), module.__dict__)
        if not callable(make := getattr(module, "plant", None)):
            raise model.fault("it has no function `plant`. Define plant(seed), which returns the simulator.")
        if missing := model.start(lambda: make(seed, **self.parameters), ("period", "inputs", "read", "write")):
            raise model.fault(
                f"what plant(seed) returns has no {missing}. Return an object with period, inputs, read() and "
                "write(inputs)."
            )
        return model


class PythonObject:
    """An object with ``read`` and ``write``, or a function from a seed to one, that a Python program has passed.

    An object is shared by all runs: each goes on where the last one ended, and none closes it.
    """

    def __init__(self, given: Any, period: float, inputs: list[str]) -> None:
        self._shared = not isinstance(given, type) and (hasattr(given, "read") or not callable(given))
        self._given, self._defaults = given, {"period": period, "inputs": inputs}
        self._model: PythonModel | None = None

    def open(self, seed: int, *_: object) -> "PythonModel":
        if self._model is not None:
            return self._model
        model, given = PythonModel("plant", self._defaults, closes=not self._shared), self._given
        if missing := model.start(lambda: given if self._shared else given(seed), ("read", "write")):
            raise model.fault(f"it has no {missing}. Give an object with read() and write(inputs).")
        self._model = model if self._shared else None
        return model


class PythonModel:
    """One run of the user's object. It checks what the object returns, and turns its exceptions into messages.

    ``place`` names the object in those messages, and ``defaults`` stands in for attributes that it lacks.
    """

    def __init__(self, place: str, defaults: Mapping[str, Any] | None = None, closes: bool = True) -> None:
        self._place, self._defaults, self._closes, self._steps = place, defaults or {}, closes, 0
        self._readings: dict[str, float | None] | None = None

    def start(self, make: Callable[[], Any], needed: tuple[str, ...]) -> str:
        """Make the object, and return those of the ``needed`` attributes that it lacks, in words."""
        with self.users_code():
            self._plant = make()
            missing = [f"`{name}`" for name in needed if not hasattr(self._plant, name)]
        return " or ".join(filter(None, [", ".join(missing[:-1]), *missing[-1:]]))

    def outline(self) -> Outline:
        with self.users_code():
            period = getattr(self._plant, "period", self._defaults.get("period"))
            names: Any = getattr(self._plant, "inputs", None)
            safe, limits = getattr(self._plant, "safe", {}), getattr(self._plant, "limits", {})
            names = names if isinstance(names, str | Mapping) or not hasattr(names, "__iter__") else list(names)
        if not 0 < (period := self._number(period, "`period`")) < inf:
            raise self.fault(f"`period` is {period:g}. Give the seconds that one write() lasts.")
        if not isinstance(names, list | Mapping) or not names or not all(isinstance(name, str) for name in names):
            names = self._defaults.get("inputs")
        if names is None:
            raise self.fault('`inputs` is not a list of names. Write inputs = ["heat"].')
        # Names that a class may well use for something else count only in the documented form.
        safe, limits, start = (given if isinstance(given, Mapping) else {} for given in (safe, limits, names))
        inputs = {}
        for name in names:
            if not isinstance(pair := limits.get(name, (None, None)), tuple | list) or len(pair) != 2:
                raise self.fault(f'`limits` of "{name}" is not a pair. Write (low, high), with None for none.')
            low, high = (self._finite(limit, f'`limits` of "{name}"') for limit in pair)
            inputs[name] = PlantInput(min=low, max=high, safe=self._finite(safe.get(name), f'`safe` of "{name}"'))
        starts = {name: self._finite(value, f'`inputs` of "{name}"') for name, value in start.items()}
        outputs = list(self.read())
        return Outline(inputs, {n: v for n, v in starts.items() if v is not None}, outputs, outputs, period, True)

    def read(self) -> dict[str, float | None]:
        """Return this step's readings. The object is asked only once a step."""
        if self._readings is not None:
            return self._readings
        with self.users_code():
            readings = self._plant.read()
        if not isinstance(readings, Mapping) or not all(isinstance(name, str) for name in readings):
            raise self.fault(f'read() returned {type(readings).__name__}. Return a dict such as {{"T": 21.5}}.')
        self._readings = {
            name: None if value is None else self._number(value, f'"{name}" from read()')
            for name, value in readings.items()
        }
        return self._readings

    def write(self, inputs: dict[str, float]) -> None:
        self._steps, self._readings = self._steps + 1, None
        with self.users_code():
            self._plant.write(inputs)

    def close(self) -> None:
        with suppress(MsmpcError), self.users_code():
            if self._closes and hasattr(self._plant, "close"):
                self._plant.close()

    @contextmanager
    def users_code(self) -> Iterator[None]:
        """Turn the user's exceptions into messages, and keep what their code prints off standard output."""
        try:
            with redirect_stdout(sys.stderr):
                yield
        except (Exception, SystemExit) as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == self._place]
            if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
                raise  # a signal's handler is ending the command
            unparsed = isinstance(error, SyntaxError) and error.filename == self._place
            line = getattr(error, "lineno", None) if unparsed else frames[-1].lineno if frames else None
            place = f"{self._place}, line {line}" if line else self._place
            cause = f"{type(error).__name__}: {getattr(error, 'msg', error) if unparsed else error}"
            if not self._steps:
                raise InputError(f"{place}: {cause}") from error
            kind = Diverged if isinstance(error, OverflowError | FloatingPointError) else MsmpcError
            raise kind(f"{place}: at step {self._steps - 1}, {cause}") from error

    def _number(self, value: Any, what: str) -> float:
        try:
            return as_float(value, what)
        except InputError:
            raise self.fault(f"{what} is not one number, but {type(value).__name__}. Give a float.") from None

    def _finite(self, value: Any, what: str) -> float | None:
        return number if isfinite(number := self._number(value, what)) else None

    def fault(self, message: str) -> InputError:
        return InputError(f"{self._place}: {message}")
