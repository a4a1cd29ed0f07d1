"""What an exported controller needs: flash, RAM, and the most instructions that one step can take."""

from dataclasses import dataclass
from math import ceil

from controller.core.library import Precision
from controller.core.memory import Block
from msmpc.exporting.code_size import code_bytes
from msmpc.exporting.operations import step_operations

# At any level of optimisation, -O0 included, and with libm's frames and static data.
STACK_BYTES, _STACK_FOR_INPUT = {"single": 1664, "double": 2176}, 24
# The most for each operation, by gcc -O2 on a Cortex-M4F, which has no hardware for doubles.
INSTRUCTIONS = {"single": 4.2, "double": 130}


@dataclass(frozen=True)
class Footprint:
    tables: int  # bytes
    code: int
    state: int
    stack: int
    operations: int
    instructions: int

    @property
    def flash(self) -> int:
        return self.tables + self.code

    @property
    def ram(self) -> int:
        return self.state + self.stack


def footprint(tables: Block, precision: Precision, table_bytes: int, state_bytes: int) -> Footprint:
    code, work = code_bytes(tables, precision), step_operations(tables)
    stack = STACK_BYTES[precision] + _STACK_FOR_INPUT * tables["n"].c.inputs
    return Footprint(table_bytes, code, state_bytes, stack, work, ceil(work * INSTRUCTIONS[precision]))
