"""The innermost loops of the lock-in, as vector instructions.

Left to itself, the compiler keeps no block of sums in registers, and falls back on scalars where
arrays might overlap. The vectors are LLVM's own, which it fits to any processor. Arrays must be
C-contiguous, and nothing here checks bounds.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# In float32 their sums fill 12 of the 16 registers of AVX2.
LANES, FUNCTIONS = 16, 6
FRAMES = 8  # read side by side

# The first parameter of an intrinsic is numba's own, and callers leave it out.
_intrinsic: Callable[[Callable], Any] = extending.intrinsic

_INT32, _INDEX = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def _taking_in(lanes: int) -> Any:
    @_intrinsic
    def take_in(_: Any, block: Any, n: Any, pixel: Any, extremes: Any, tile: Any, p: Any) -> tuple:
        """Take in FRAMES × `lanes` values from block[n, pixel] on.

        `extremes` keep each pixel's lowest and highest value. `tile` is the change since block[0],
        as (vector, time, lane), and its sum over time; both are filled from their pixel `p` on.
        """

        def emit(
            code: _Code, block: Any, n: Any, pixel: Any, extremes: list, tile: list, p: Any
        ) -> None:
            builder, (change, rise) = code.builder, tile
            rows = [builder.add(n, _INDEX(i)) for i in range(FRAMES)]
            # A short pass is filled up with its first frame, whose change is zero.
            present = [builder.select(code.within(block, row), row, _INDEX(0)) for row in rows]
            frames = [code.load(block, [row, pixel], lanes) for row in present]
            pivot = code.load(block, [_INDEX(0), pixel], lanes)
            counts = isinstance(pivot.type.element, ir.IntType)
            compare = builder.icmp_unsigned if counts else builder.fcmp_ordered
            for extreme, beyond in zip(extremes, "<>", strict=True):
                value = code.load(extreme, [pixel], lanes)
                for frame in frames:
                    value = builder.select(compare(beyond, frame, value), frame, value)
                code.store(extreme, [pixel], value)
            total = code.load(rise, [p], lanes)
            if counts:
                pivot, *frames = (builder.uitofp(x, total.type) for x in (pivot, *frames))
            changes = [builder.fsub(frame, pivot) for frame in frames]
            vector, lane = builder.udiv(p, _INDEX(LANES)), builder.urem(p, _INDEX(LANES))
            for row, values in zip(rows, changes, strict=True):
                code.store(change, [vector, row, lane], values)
            code.store(rise, [p], reduce(builder.fadd, changes, total))

        return _procedure(emit, block, n, pixel, extremes, tile, p)

    return take_in


take_in_vector, take_in_pixel = _taking_in(LANES), _taking_in(1)


@_intrinsic
def add_weighted(
    _: Any, sums: Any, k: Any, pixel: Any, functions: Any, tile: Any, p: Any, count: Any
) -> tuple:
    """Add weights @ change + totals·shift to FUNCTIONS × LANES of sums[k:, pixel:].

    `functions` is the weights (time, function) and their totals. `tile` is the change, of which
    `count` frames are used, and the shift; both are read from their pixel `p` on.
    """

    def emit(
        code: _Code, sums: Any, k: Any, pixel: Any, functions: list, tile: list, p: Any, count: Any
    ) -> None:
        (weights, totals), (change, shift) = functions, tile
        builder = code.builder
        rows = [builder.add(k, _INDEX(i)) for i in range(FUNCTIONS)]
        reals = ir.VectorType(change.data.type.pointee, LANES)
        parts = [cgutils.alloca_once_value(builder, reals(None)) for _ in rows]
        with cgutils.for_range(builder, count) as time:
            values = code.load(change, [builder.udiv(p, _INDEX(LANES)), time.index, _INDEX(0)])
            for row, part in zip(rows, parts, strict=True):
                weight = code.repeated(weights, [time.index, row])
                builder.store(code.multiply_add(weight, values, builder.load(part)), part)
        level = code.load(shift, [p])
        for row, part in zip(rows, parts, strict=True):
            value = builder.fpext(builder.load(part), _DOUBLES)
            value = code.multiply_add(code.repeated(totals, [row]), level, value)
            code.store(sums, [row, pixel], builder.fadd(code.load(sums, [row, pixel]), value))

    return _procedure(emit, sums, k, pixel, functions, tile, p, count)


@_intrinsic
def prefetch(_: Any, block: Any, n: Any, pixel: Any) -> tuple:
    """Ask memory for block[n, pixel]. A mere hint, which may point outside the array."""

    def emit(code: _Code, block: Any, n: Any, pixel: Any) -> None:
        address = code.place(block, [n, pixel], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(code.builder.module, kind, "llvm.prefetch.p0")
        code.builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, L2, data

    return _procedure(emit, block, n, pixel)


def _procedure(emit: Callable[..., None], *kinds: Any) -> tuple:
    """The signature and code of an intrinsic of indices, arrays and tuples of arrays."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def opened(kind: Any, value: Any) -> Any:
            if isinstance(kind, (types.Tuple, types.UniTuple)):
                return list(map(opened, kind.types, cgutils.unpack_tuple(builder, value)))
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value)
            return context.cast(builder, value, kind, types.int64)

        emit(_Code(builder), *map(opened, kinds, values))

    return types.void(*kinds), lower


class _Code:
    """Writes the instructions that the intrinsics need."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def within(self, array: Any, row: Any) -> Any:
        return self.builder.icmp_signed("<", row, self.builder.extract_value(array.shape, 0))

    def place(self, array: Any, index: list, kind: Any) -> Any:
        builder, offset = self.builder, _INDEX(0)
        for length, step in zip(cgutils.unpack_tuple(builder, array.shape), index, strict=True):
            offset = builder.add(builder.mul(offset, length), step)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    def load(self, array: Any, index: list, lanes: int = LANES) -> Any:
        kind = ir.VectorType(array.data.type.pointee, lanes)
        return self.builder.load(self.place(array, index, kind), align=1)

    def store(self, array: Any, index: list, vector: Any) -> None:
        self.builder.store(vector, self.place(array, index, vector.type), align=1)

    def repeated(self, array: Any, index: list) -> Any:
        one = self.load(array, index, lanes=1)
        return self.builder.shuffle_vector(one, one, ir.VectorType(_INT32, LANES)(None))

    def multiply_add(self, one: Any, other: Any, addend: Any) -> Any:
        fuse = ("contract",)
        return self.builder.fadd(self.builder.fmul(one, other, "", fuse), addend, "", fuse)
