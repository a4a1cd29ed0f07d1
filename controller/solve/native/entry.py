"""The one compiled function that Python calls."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import from_dtype, njit, types
from numba.extending import intrinsic

from controller.arrays import Indices, Matrix, Vector
from controller.solve.native.newton import advance
from controller.solve.native.workspace import STATE, Workspace


def _field_type(name: str) -> Any:
    import ast, inspect
    tree = ast.parse(inspect.getsource(Workspace))
    notes = {n.target.id: ast.unparse(n.annotation) for n in tree.body[0].body if isinstance(n, ast.AnnAssign)}
    row = types.CPointer(types.float64)
    return {"int": types.int64, "np.record": from_dtype(STATE), "Vector": row, "Matrix": types.CPointer(row),
            "list[Matrix]": types.CPointer(types.CPointer(row)), "Indices": types.CPointer(types.int64)}[notes[name]]


@intrinsic
def _workspace_at(typing: Any, address: Any) -> Any:
    kind = types.NamedTuple([_field_type(name) for name in Workspace._fields], Workspace)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer()))

    return kind(types.int64), emit


def compiled() -> Callable[[int, bool], int]:
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))).hexdigest()

    def run(address: int, begin: bool) -> int:
        _ = sources
        return advance(_workspace_at(address), begin)

    return njit("int64(int64, boolean)", cache=True, _nrt=False)(run)
