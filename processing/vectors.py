"""Exact sums of 16-bit counts, as vector instructions for the lock-in's kernel.

Frames go in pairs, each in one half of an int32, since x86 multiplies two int16 by two others
and adds them up in one instruction. The vectors are LLVM's own, which it fits to any processor.
Arrays must be C-contiguous, and nothing here checks bounds or overflow.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# As many pixels, frames and functions as the registers hold at once.
LANES, FRAMES, FUNCTIONS = 32, 8, 6

# The first parameter of an intrinsic is numba's own, and callers leave it out.
_intrinsic: Callable[[Callable], Any] = extending.intrinsic

_INT16, _INT32, _INDEX = ir.IntType(16), ir.IntType(32), ir.IntType(64)
_COUNTS, _PAIRS = ir.VectorType(_INT16, LANES), ir.VectorType(_INT16, 2 * LANES)
_SUMS, _PRODUCTS = ir.VectorType(_INT32, LANES), ir.VectorType(_INT32, 2 * LANES)
_REALS, _ONE_REAL = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.DoubleType(), 1)
_ONE_PAIR = ir.VectorType(_INT32, 1)
_INTERLEAVED = [lane + half for lane in range(LANES) for half in (0, LANES)]
_FUSE = ("contract",)


@_intrinsic
def pair_up(_: Any, block: Any, n: Any, left: Any, p: Any, work: Any) -> tuple:
    """Take in FRAMES × LANES counts from block[n, left + p] on.

    `work` is pairs (vector, pair, lane) for the change since block[0]; extremes, whose two rows
    keep the lowest and highest counts; and moments, whose two add up the change and its square.
    """

    def emit(code: _Code, block: Any, n: Any, left: Any, p: Any, work: list) -> None:
        pairs, extremes, moments = work
        builder, pixel = code.builder, code.builder.add(left, p)
        frames = []
        for row in code.indices(n, FRAMES):
            # A short pass is filled up with its first frame, whose change is zero.
            present = builder.select(code.within(block, row), row, _INDEX(0))
            frames.append(code.load(block, [present, pixel], _COUNTS))
        for side, beyond in enumerate("<>"):
            extreme = code.load(extremes, [_INDEX(side), p], _COUNTS)
            for frame in frames:
                further = builder.icmp_unsigned(beyond, frame, extreme)
                extreme = builder.select(further, frame, extreme)
            code.store(extremes, [_INDEX(side), p], extreme)
        pivot = code.load(block, [_INDEX(0), pixel], _COUNTS)
        changes = [builder.sub(frame, pivot) for frame in frames]
        paired = [code.pick(changes[i : i + 2], _INTERLEAVED) for i in range(0, FRAMES, 2)]
        vector, first = builder.udiv(p, _INDEX(LANES)), builder.udiv(n, _INDEX(2))
        for row, pair in zip(code.indices(first, len(paired)), paired, strict=True):
            code.store(pairs, [vector, row, _INDEX(0)], pair)
        linear = [code.products(reduce(builder.add, paired), _PAIRS(1))]
        for power, terms in enumerate([linear, [code.products(pair, pair) for pair in paired]]):
            moment = code.load(moments, [_INDEX(power), p], _SUMS)
            code.store(moments, [_INDEX(power), p], reduce(builder.add, terms, moment))

    return _procedure(emit, block, n, left, p, work)


@_intrinsic
def add_weighted(
    _: Any, sums: Any, k: Any, p: Any, functions: Any, pairs: Any, count: Any, total: Any
) -> tuple:
    """Add scales·(weights @ change) + centres·total to FUNCTIONS × LANES of sums[k:, p:].

    The change is the first `count` pairs. `functions` is the int16 weights, with spare rows at
    the end, the scales and the centres.
    """

    def emit(
        code: _Code, sums: Any, k: Any, p: Any, functions: list, pairs: Any, count: Any, total: Any
    ) -> None:
        weights, scales, centres = functions
        builder, rows = code.builder, code.indices(k, FUNCTIONS)
        parts = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in rows]
        vector = builder.udiv(p, _INDEX(LANES))
        with cgutils.for_range(builder, count) as loop:
            pair = code.load(pairs, [vector, loop.index, _INDEX(0)], _PAIRS)
            for row, part in zip(rows, parts, strict=True):
                two = code.repeated(weights, [row, builder.mul(loop.index, _INDEX(2))], _ONE_PAIR)
                products = code.products(pair, builder.bitcast(two, _PAIRS))
                builder.store(builder.add(builder.load(part), products), part)
        level = code.load(total, [p], _REALS)
        for row, part in zip(rows, parts, strict=True):
            with builder.if_then(code.within(scales, row), likely=True):
                weighted = builder.sitofp(builder.load(part), _REALS)
                value = code.load(sums, [row, p], _REALS)
                for factors, term in ((scales, weighted), (centres, level)):
                    factor = code.repeated(factors, [row], _ONE_REAL)
                    value = builder.fadd(value, builder.fmul(factor, term, "", _FUSE), "", _FUSE)
                code.store(sums, [row, p], value)

    return _procedure(emit, sums, k, p, functions, pairs, count, total)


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

    def indices(self, first: Any, count: int) -> list:
        return [self.builder.add(first, _INDEX(i)) for i in range(count)]

    def within(self, array: Any, row: Any) -> Any:
        return self.builder.icmp_signed("<", row, self.builder.extract_value(array.shape, 0))

    def place(self, array: Any, index: list, kind: Any) -> Any:
        builder, offset = self.builder, _INDEX(0)
        for length, step in zip(cgutils.unpack_tuple(builder, array.shape), index, strict=True):
            offset = builder.add(builder.mul(offset, length), step)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    def load(self, array: Any, index: list, kind: Any) -> Any:
        return self.builder.load(self.place(array, index, kind), align=1)

    def store(self, array: Any, index: list, vector: Any) -> None:
        self.builder.store(vector, self.place(array, index, vector.type), align=1)

    def repeated(self, array: Any, index: list, kind: Any) -> Any:
        return self.pick([self.load(array, index, kind)], [0] * LANES)

    def pick(self, vectors: list, lanes: Iterable[int]) -> Any:
        """These lanes of one vector, or of two laid end to end."""
        order = [_INT32(lane) for lane in lanes]
        mask = ir.VectorType(_INT32, len(order))(order)
        return self.builder.shuffle_vector(vectors[0], vectors[-1], mask)

    def products(self, one: Any, other: Any) -> Any:
        """LLVM makes one instruction of just this form, if no part can be moved out of a loop."""
        builder = self.builder
        both = builder.mul(builder.sext(one, _PRODUCTS), builder.sext(other, _PRODUCTS))
        return builder.add(*(self.pick([both], range(half, 2 * LANES, 2)) for half in (0, 1)))
