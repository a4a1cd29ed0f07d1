"""Handing one parameter to the core, quickly enough to do it at every step."""

import ctypes
from collections.abc import Sequence
from functools import partial
from struct import Struct

from controller.core.engine import Engine

_NUMBERS = (float, int)


class Slot:
    """One parameter of the core. It owns the memory of its preview, which the core reads in place."""

    def __init__(self, engine: Engine, number: int) -> None:
        self.number, self.is_preview = number, False
        self._core, self._state, self._real = engine.core, engine.state.pointer, engine.state.flavour.real
        self._length = 0
        self._value = self._real()
        self._set_number = partial(self._core.msmpc_core_set, self._state, number, self._value)

    def set(self, value: float | Sequence[float]) -> float:
        """Set a number or a preview, and return the value for the next step."""
        if isinstance(value, _NUMBERS):
            self.is_preview, self._value.value = False, value
            self._set_number()
            return value
        if len(value) != self._length:
            self._length = len(value)
            memory = (self._real * self._length)()
            self._write = partial(Struct(f"{self._length}{self._real._type_}").pack_into, memory, 0)
            self._show = partial(
                self._core.msmpc_core_preview, self._state, self.number, ctypes.byref(memory), self._length
            )
        self._write(*value)
        self._show()
        self.is_preview = True
        return value[0]
