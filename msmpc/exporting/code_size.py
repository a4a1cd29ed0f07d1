"""The bytes of an exported controller's code: the core, its interface, and what they use of libm and libgcc.

The compiler drops what a design has no use for, and the loops over a single signal. The figures were measured with
arm-none-eabi-gcc 12 at plain -O2 for a Cortex-M4F, and tests/export holds them against the firmware.
"""

from controller.core.library import Precision
from controller.core.memory import Block

_LEAST = 45_700  # for one input and one output, with 600 to spare for the compiler's other choices
SETTING_CALLS = 2_000  # the calls that set parameters, which a linker drops from a program that has none
_IN_DOUBLE, _SOFT_DOUBLES = 1.25, 5_500  # each operation is a call, to libgcc's routines of this size


def code_bytes(tables: Block, precision: Precision) -> int:
    """Return a little more than the code takes of the flash."""
    n, target = tables["n"].c, tables["target"].c
    features = (
        (n.sides, 2_850),
        (n.sides > 1, 800),
        (n.outputs > 1, 2_300),
        (n.inputs > 1, 1_700),
        (n.inputs > 1 or n.outputs > 1, 1_000),
        (n.disturbances, 1_300),
        (n.facets, 200),
        (n.levels, 4_500),
        (n.knots, 600),
        (n.knots and n.sides, 1_200),
        (n.maps, 400),
        (target.priced, 450),
        (not target.steady, -1_800),
    )
    single = _LEAST + SETTING_CALLS + sum(size for present, size in features if present)
    return single if precision == "single" else round(_IN_DOUBLE * single + _SOFT_DOUBLES)
