"""A kernel that Python calls, compiled to a module of LLVM code that needs nothing from Numba to run."""

from typing import Any

from numba import from_dtype, types
from numba.extending import intrinsic

from controller.compiled.lanes import kernel


def _kernel_type(field: Any) -> Any:
    """What ``memory.Addresses`` makes of a field."""
    if isinstance(field, int):
        return types.int64
    if isinstance(field, list):
        return types.CPointer(types.CPointer(types.CPointer(types.float64)))
    if field.dtype.names:
        return from_dtype(field.dtype)
    row = types.CPointer(from_dtype(field.dtype))
    return row if field.ndim == 1 else types.CPointer(row)


def compile_entry(function: Any, example: tuple[Any, ...]) -> tuple[str, str]:
    """LLVM code, and the name in it of ``int f(int64 *verdict, void **error, int64 address, int64 flag)``."""
    kind = types.NamedTuple([_kernel_type(field) for field in example], type(example))

    @intrinsic
    def workspace_at(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer()))

        return kind(types.int64), emit

    @kernel
    def entry(address: int, flag: int) -> int:
        return function(workspace_at(address), flag != 0)

    signature = (types.int64, types.int64)
    entry.compile(types.int64(*signature))
    return entry.inspect_llvm(signature), entry.overloads[signature].fndesc.mangled_name
