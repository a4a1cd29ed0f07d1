"""The binding of c/host/routine.h, which answers samples that differ from a known one only in their numbers."""

import ctypes
from collections.abc import Mapping
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from controller.core import memory
from controller.core.layout import enumerated
from controller.core.library import FLAVOURS
from controller.core.solvers import SLICE
from controller.core.stepper import Stepper
from protocol.wire.messages import MAX_BYTES, MAX_K
from protocol.wire.patterns import Spans, find_spans

ANSWERED, DECIDED, UNMATCHED = map(enumerated, ("ANSWERED", "DECIDED", "UNMATCHED"))
MOST_STEPS = 32  # that can be recorded
_K_ENDS = {1: 2**7, 2: 2**8, 3: 2**16, 5: 2**32, 9: MAX_K}  # by the bytes that msgpack takes for it


class Records(NamedTuple):
    """An entry for each step. ``seconds`` has one more, for a step that was only decided."""

    seconds: list[list[float]]
    inputs: list[list[float]]
    verdicts: list[list[int]]


class RoutineStep:
    """Call ``answer(frame, len(frame))``. If that gives ``ANSWERED``, send ``reply`` and call ``prepare()``.

    The stepper must stand after a step in auto on a sample like ``pattern``, and keep its tuning. ``command`` is an
    optimal one's frame for that sample.
    """

    def __init__(
        self,
        stepper: Stepper,
        pattern: bytes,
        numbers: Spans,
        command: bytes,
        max_move: Mapping[str, float],
        allowance: float,
    ) -> None:
        problem, engine, inputs = stepper.design.problem, stepper.engine, list(stepper.design.problem.inputs)
        self.c = memory.struct_type("msmpc_routine", FLAVOURS["double"])(
            numbers=len(numbers), most_bytes=MAX_BYTES, slice=SLICE, allowance=allowance
        )
        self._arrays: dict[str, np.ndarray] = {}
        self._blocks = stepper.tuning.tables, engine.state, engine.sample, engine.command
        self.c.tables, self.c.state, self.c.sample, self.c.command = (ctypes.addressof(b.c) for b in self._blocks)

        heading = self._hold("heading", np.zeros(3))
        places: dict[tuple[str, ...], np.ndarray] = {("k",): heading, ("t",): heading[1:]}
        for key, names in (("measured", [*problem.outputs, *problem.disturbances]), ("applied", inputs)):
            places |= {(key, name): engine.sample[key][i:] for i, name in enumerate(names)}
        self._hold("places", np.array([places.get(path, heading[2:]).ctypes.data for path in numbers], np.uintp))
        self._hold("pattern", np.frombuffer(pattern, np.uint8))
        self._hold("between", np.array([0, *(at for span in numbers.values() for at in span), len(pattern)], np.intc))

        spans = find_spans(command, ("k",), ("inputs", "plan"))
        assert spans is not None
        start, end = spans["k",]
        self.c.k_at, self.c.k_bytes, self.c.k_end = end - 1, max(end - start - 1, 1), _K_ENDS[end - start]
        self.reply = self._hold("reply", np.frombuffer(command, np.uint8)).data
        self._hold(
            "plan_at", np.array([[spans[key, name].start for key in ("inputs", "plan")] for name in inputs], np.intc)
        )
        self._hold("max_move", np.array([max_move.get(name, inf) for name in inputs], float))

        self._records = (
            self._hold("seconds", np.zeros((MOST_STEPS + 1, 3))),
            self._hold("inputs", np.zeros((MOST_STEPS, len(inputs)))),
            self._hold("verdicts", np.zeros((MOST_STEPS, len(stepper.limits)), np.intc)),
        )
        self.answer = partial(engine.core.msmpc_routine_answer, ctypes.byref(self.c))
        self.prepare = partial(engine.core.msmpc_routine_prepare, ctypes.byref(self.c))

    def take_records(self) -> Records:
        """Those since the last call, which must come at least every ``MOST_STEPS``."""
        (seconds, inputs, verdicts), count, self.c.steps = self._records, self.c.steps, 0
        return Records(seconds[: count + 1].tolist(), inputs[:count].tolist(), verdicts[:count].tolist())

    def _hold(self, name: str, values: np.ndarray) -> np.ndarray:
        array = self._arrays[name] = memory.aligned_zeros(values.shape, values.dtype)
        array[...] = values
        setattr(self.c, name, array.ctypes.data)
        return array
