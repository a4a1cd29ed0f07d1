"""Vector operations on padded rows, eight numbers at a time.

The solver's rows hold some twenty numbers. At that length a compiler's own vectorisation, with its checks and
remainder loops, costs more than the arithmetic. So rows are padded with zeros to whole blocks, and these
operations are given to LLVM as plain block loops, which it lowers to the registers of whichever processor it runs on.
``length`` need not be a whole number of blocks, but everything up to the end of its last block takes part.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from controller.compiled.memory import LANES

_NUMBER = ir.DoubleType()
_BLOCK = ir.VectorType(_NUMBER, LANES)
_INDEX = ir.IntType(64)
_ROW = types.CPointer(types.float64)

# Kernels allocate nothing, raise nothing and are called only by each other.
kernel = njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def dot(typing: Any, a: Any, b: Any, length: Any) -> Any:
    """``a @ b``"""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, length: ir.Value) -> ir.Value:
        total = cgutils.alloca_once_value(builder, _BLOCK(None))
        with _loop(builder, _INDEX(0), length, LANES) as i:
            builder.store(_fma(builder, _load(builder, a, i), _load(builder, b, i), builder.load(total)), total)
        add_lanes = _declare(builder, f"llvm.vector.reduce.fadd.v{LANES}f64", _NUMBER, _NUMBER, _BLOCK)
        return builder.call(add_lanes, [_NUMBER(-0.0), builder.load(total)], fastmath=("reassoc",))

    return types.float64(_ROW, _ROW, types.int64), _lowering(emit)


@intrinsic
def assign(typing: Any, out: Any, factor: Any, x: Any, length: Any) -> Any:
    """``out[:] = factor * x``"""

    def emit(builder: ir.IRBuilder, out: ir.Value, factor: ir.Value, x: ir.Value, length: ir.Value) -> None:
        with _loop(builder, _INDEX(0), length, LANES) as i:
            _store(builder, out, i, builder.fmul(_splat(builder, factor), _load(builder, x, i)))

    return types.void(_ROW, types.float64, _ROW, types.int64), _lowering(emit)


@intrinsic
def add(typing: Any, out: Any, factor: Any, x: Any, length: Any) -> Any:
    """``out += factor * x``"""

    def emit(builder: ir.IRBuilder, out: ir.Value, factor: ir.Value, x: ir.Value, length: ir.Value) -> None:
        with _loop(builder, _INDEX(0), length, LANES) as i:
            _store(
                builder, out, i, _fma(builder, _splat(builder, factor), _load(builder, x, i), _load(builder, out, i))
            )

    return types.void(_ROW, types.float64, _ROW, types.int64), _lowering(emit)


@intrinsic
def combine(typing: Any, out: Any, weights: Any, rows: Any, start: Any, stop: Any, length: Any) -> Any:
    """``out[:] = weights[start:stop] @ rows[start:stop]``"""

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> None:
        out, weights, rows, start, stop, length = arguments
        total = cgutils.alloca_once(builder, _BLOCK)
        with _loop(builder, _INDEX(0), length, LANES) as i:
            builder.store(_BLOCK(None), total)
            with _loop(builder, start, stop, 1) as j:
                weight = _splat(builder, builder.load(builder.gep(weights, [j])))
                block = _load(builder, builder.load(builder.gep(rows, [j])), i)
                builder.store(_fma(builder, weight, block, builder.load(total)), total)
            _store(builder, out, i, builder.load(total))

    return types.void(_ROW, _ROW, types.CPointer(_ROW), types.int64, types.int64, types.int64), _lowering(emit)


@intrinsic
def furthest(typing: Any, a: Any, b: Any, weights: Any, least: Any, length: Any) -> Any:
    """``argmax((a - b) * weights)``, or -1 if no entry is above ``least``, which must be positive."""

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
        a, b, weights, least, length = arguments
        best = cgutils.alloca_once_value(builder, _splat(builder, least))
        where = cgutils.alloca_once_value(builder, _BLOCK([-1.0] * LANES))
        with _loop(builder, _INDEX(0), length, LANES) as i:
            block = builder.fmul(builder.fsub(_load(builder, a, i), _load(builder, b, i)), _load(builder, weights, i))
            places = builder.fadd(_splat(builder, builder.sitofp(i, _NUMBER)), _BLOCK([*map(float, range(LANES))]))
            better = builder.fcmp_ordered(">", block, builder.load(best))
            builder.store(builder.select(better, block, builder.load(best)), best)
            builder.store(builder.select(better, places, builder.load(where)), where)
        largest = _declare(builder, f"llvm.vector.reduce.fmax.v{LANES}f64", _NUMBER, _BLOCK)
        top = _splat(builder, builder.call(largest, [builder.load(best)], fastmath=("nnan",)))
        winners = builder.fcmp_ordered("==", builder.load(best), top)
        found = builder.select(winners, builder.load(where), _BLOCK([-1.0] * LANES))
        return builder.fptosi(builder.call(largest, [found], fastmath=("nnan",)), _INDEX)

    return types.int64(_ROW, _ROW, _ROW, types.float64, types.int64), _lowering(emit)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments) or context.get_dummy_value()


@contextmanager
def _loop(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, step: int) -> Iterator[ir.Value]:
    """A counted loop that LLVM may not unroll: it runs only a few times."""
    with cgutils.for_range_slice(builder, start, stop, _INDEX(step)) as (index, _):
        yield index
        latch = builder.basic_block
    module = builder.module
    no_unrolling = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = (hints, no_unrolling)  # LLVM wants a loop's hints to start with themselves
    latch.terminator.set_metadata("llvm.loop", hints)


def _declare(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Type) -> ir.Function:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def _fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return builder.call(_declare(builder, f"llvm.fmuladd.v{LANES}f64", _BLOCK, _BLOCK, _BLOCK, _BLOCK), [a, b, c])


def _splat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    first = builder.insert_element(_BLOCK(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _load(builder: ir.IRBuilder, row: ir.Value, i: ir.Value) -> ir.Value:
    return builder.load(builder.bitcast(builder.gep(row, [i]), _BLOCK.as_pointer()), align=8)


def _store(builder: ir.IRBuilder, row: ir.Value, i: ir.Value, block: ir.Value) -> None:
    builder.store(block, builder.bitcast(builder.gep(row, [i]), _BLOCK.as_pointer()), align=8)
