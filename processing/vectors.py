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

# In float32 these values fill 12 of the 16 registers of AVX2.
LANES, FRAMES = 16, 6

# The first parameter of an intrinsic is numba's own, and callers leave it out.
_intrinsic: Callable[[Callable], Any] = extending.intrinsic

_INT32, _INDEX = ir.IntType(32), ir.IntType(64)


def _weighing(lanes: int) -> Any:
    @_intrinsic
    def weigh(
        _: Any, block: Any, n: Any, pixel: Any, weights: Any, extremes: Any, tile: Any, p: Any
    ) -> tuple:
        """Take FRAMES × `lanes` values from block[n, pixel] on, in one trip through the registers.

        `weights` is (function, FRAMES). `extremes` keep each pixel's lowest and highest value.
        `tile` is the pivots, which are taken off the values, and the sums as (vector, function,
        lane), of which the last function is the plain sum. Both are used from their pixel `p` on.
        """

        def emit(
            code: _Code,
            block: Any,
            n: Any,
            pixel: Any,
            weights: Any,
            extremes: list,
            tile: list,
            p: Any,
        ) -> None:
            builder, (pivots, sums) = code.builder, tile
            rows = [builder.add(n, _INDEX(i)) for i in range(FRAMES)]
            # A short block is filled up with its first frame, which is the pivot.
            present = [builder.select(code.within(block, row), row, _INDEX(0)) for row in rows]
            frames = [code.load(block, [row, pixel], lanes) for row in present]
            for row in rows:
                code.prefetch(block, [builder.add(row, _INDEX(FRAMES)), pixel])
            counts = isinstance(frames[0].type.element, ir.IntType)
            compare = builder.icmp_unsigned if counts else builder.fcmp_ordered
            for extreme, beyond in zip(extremes, "<>", strict=True):
                value = code.load(extreme, [pixel], lanes)
                for frame in frames:
                    value = builder.select(compare(beyond, frame, value), frame, value)
                code.store(extreme, [pixel], value)
            pivot = code.load(pivots, [p], lanes)
            if counts:
                frames = [builder.uitofp(frame, pivot.type) for frame in frames]
            changes = [builder.fsub(frame, pivot) for frame in frames]
            vector, lane = builder.udiv(p, _INDEX(LANES)), builder.urem(p, _INDEX(LANES))
            functions = code.length(weights)
            code.add_to(sums, [vector, functions, lane], reduce(builder.fadd, changes))
            with cgutils.for_range(builder, functions) as function:
                first, *others = (
                    (code.repeated(weights, [function.index, _INDEX(i)], lanes), change)
                    for i, change in enumerate(changes)
                )
                total = builder.fmul(*first)
                for weight, change in others:
                    total = code.multiply_add(weight, change, total)
                code.add_to(sums, [vector, function.index, lane], total)

        return _procedure(emit, block, n, pixel, weights, extremes, tile, p)

    return weigh


weigh_vector, weigh_pixel = _weighing(LANES), _weighing(1)


@_intrinsic
def carry(_: Any, sums: Any, k: Any, pixel: Any, total: Any, tile: Any, p: Any) -> tuple:
    """Move LANES of a tile's k-th sums to sums[k, pixel:], and add total[k] times their shifts."""

    def emit(code: _Code, sums: Any, k: Any, pixel: Any, total: Any, tile: list, p: Any) -> None:
        builder, (shifts, parts) = code.builder, tile
        place = [builder.udiv(p, _INDEX(LANES)), k, _INDEX(0)]
        part, shift = code.load(parts, place), code.load(shifts, [p])
        code.store(parts, place, part.type(None))
        value = code.multiply_add(code.repeated(total, [k]), shift, builder.fpext(part, shift.type))
        code.add_to(sums, [k, pixel], value)

    return _procedure(emit, sums, k, pixel, total, tile, p)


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

    def length(self, array: Any) -> Any:
        return self.builder.extract_value(array.shape, 0)

    def within(self, array: Any, row: Any) -> Any:
        return self.builder.icmp_signed("<", row, self.length(array))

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

    def add_to(self, array: Any, index: list, vector: Any) -> None:
        before = self.load(array, index, vector.type.count)
        self.store(array, index, self.builder.fadd(before, vector))

    def prefetch(self, array: Any, index: list) -> None:
        """A mere hint to memory, which may point outside the array."""
        address = self.place(array, index, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, L2, data

    def repeated(self, array: Any, index: list, lanes: int = LANES) -> Any:
        one = self.load(array, index, lanes=1)
        return self.builder.shuffle_vector(one, one, ir.VectorType(_INT32, lanes)(None))

    def multiply_add(self, one: Any, other: Any, addend: Any) -> Any:
        fuse = ("contract",)
        return self.builder.fadd(self.builder.fmul(one, other, "", fuse), addend, "", fuse)
