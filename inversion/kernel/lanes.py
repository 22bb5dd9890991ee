"""Numba types that hold one float32, complex64 or truth value for each pixel of a block.

Arithmetic on them is written as on scalars and compiles to vector instructions, whatever the
number of layers or frequencies. LLVM splits the vectors to suit the processor. Sums and products
may be fused, but nothing is reordered, and NaN behaves as usual.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from inversion.kernel.layout import LANES, RUN

# For annotations: these values exist only in compiled code.
Lanes: TypeAlias = Any
ComplexLanes: TypeAlias = Any
Mask: TypeAlias = Any

# Kernels allocate nothing, so they can do without reference counts, which threads contend for.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Callable[[Callable], Any] = njit(**_INTERNAL)
_INLINED: dict[str, Any] = _INTERNAL | {"forceinline": True}
inlined: Callable[[Callable], Any] = njit(**_INLINED)
# Numba optimises a function again with all that it calls. Spliced into its only caller, a large
# one spares that.
_SPLICED: dict[str, Any] = _INTERNAL | {"inline": "always"}
spliced: Callable[[Callable], Any] = njit(**_SPLICED)

# The first parameter of an intrinsic is numba's own, and callers leave it out.
intrinsic: Callable[[Callable], Any] = extending.intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _LanesType(types.Type):
    """Real, complex or a mask, told apart by name."""


_REAL, _COMPLEX, _MASK = _LanesType("Lanes"), _LanesType("ComplexLanes"), _LanesType("Mask")
_LAYOUTS = {
    _REAL: _FLOATS,
    _COMPLEX: ir.ArrayType(_FLOATS, 2),
    _MASK: ir.VectorType(ir.IntType(1), LANES),
}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind])


def _common(*kinds: Any) -> _LanesType:
    is_complex = any(kind == _COMPLEX or isinstance(kind, types.Complex) for kind in kinds)
    return _COMPLEX if is_complex else _REAL


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list:
    """A value's vectors: one, or real and imaginary. A scalar is repeated in every lane."""
    if kind == _COMPLEX:
        return cgutils.unpack_tuple(builder, value, 2)
    if isinstance(kind, _LanesType):
        return [value]
    if isinstance(kind, types.Complex):
        scalars = cgutils.unpack_tuple(builder, context.cast(builder, value, kind, types.c8), 2)
    else:
        scalars = [context.cast(builder, value, kind, types.float32)]
    firsts = [builder.insert_element(_FLOATS(None), s, ir.IntType(32)(0)) for s in scalars]
    return [builder.shuffle_vector(first, first, _INTEGERS(None)) for first in firsts]


def _lowering(emit: Callable) -> Callable:
    """`emit` takes the builder and each argument's vectors, and gives the result's vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        parts = emit(builder, *(_parts(context, builder, kind, value) for kind, value in pairs))
        return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)

    return lower


def _binary(functions: tuple, emit: Callable, result: _LanesType | None = None) -> None:
    def typer(left: Any, right: Any) -> _LanesType | None:
        if isinstance(left, _LanesType) or isinstance(right, _LanesType):
            return result or _common(left, right)
        return None

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in (
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ):
            lower_builtin(function, *kinds)(_lowering(emit))


def _unary(function: Callable, emit: Callable) -> None:
    def typer(value: Any) -> _LanesType | None:
        return value if isinstance(value, _LanesType) else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _LanesType)(_lowering(emit))


def _negate(builder: Any, a: list) -> list:
    return [builder.fneg(part, flags=_FUSE) for part in a]


def _add(builder: Any, a: list, b: list) -> list:
    sums = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return sums + a[len(sums) :] + b[len(sums) :]


def _multiply(builder: Any, a: list, b: list) -> list:
    products = [builder.fmul(x, y, flags=_FUSE) for x in a for y in b]
    if len(products) < 4:
        return products
    return _add(builder, products[:2], [*_negate(builder, products[3:]), products[2]])


def _divide(builder: Any, a: list, b: list) -> list:
    if len(b) == 1:
        return [builder.fdiv(part, b[0]) for part in a]
    conjugate = [b[0], *_negate(builder, b[1:])]
    scale = builder.fdiv(_FLOATS(1.0), _multiply(builder, b, conjugate)[0])
    return _multiply(builder, a, _multiply(builder, conjugate, [scale]))


def _compare(sign: str) -> Callable:
    return lambda builder, a, b: [builder.fcmp_ordered(sign, a[0], b[0])]


def _choose(sign: str) -> Callable:
    return lambda builder, a, b: [builder.select(_compare(sign)(builder, a, b)[0], a[0], b[0])]


def _llvm(name: str) -> Callable:
    def emit(builder: Any, a: list) -> list:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return [builder.call(function, a)]

    return emit


_binary((operator.add, operator.iadd), _add)
_binary((operator.sub, operator.isub), lambda builder, a, b: _add(builder, a, _negate(builder, b)))
_binary((operator.mul, operator.imul), _multiply)
_binary((operator.truediv,), _divide)
_binary((operator.lt,), _compare("<"), _MASK)
_binary((operator.le,), _compare("<="), _MASK)
_binary((operator.gt,), _compare(">"), _MASK)
_binary((operator.ge,), _compare(">="), _MASK)
_binary((operator.eq,), _compare("=="), _MASK)
_binary((operator.and_, operator.iand), lambda builder, a, b: [builder.and_(*a, *b)], _MASK)
_binary((operator.or_, operator.ior), lambda builder, a, b: [builder.or_(*a, *b)], _MASK)
_unary(operator.neg, _negate)
_unary(operator.invert, lambda builder, a: [builder.not_(*a)])
_unary(abs, _llvm("fabs"))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Gives `b` where either is NaN, as does `maximum`."""
    return _REAL(a, b), _lowering(_choose("<"))


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _REAL(a, b), _lowering(_choose(">"))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _REAL(a), _lowering(_llvm("sqrt"))


@intrinsic
def nearest_integer(_: Any, a: Any) -> Any:
    return _REAL(a), _lowering(_llvm("rint"))


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """For whole exponents from −126 to 127, by writing them into the bits of a float."""

    def emit(builder: Any, a: list) -> list:
        biased = builder.add(builder.fptosi(a[0], _INTEGERS), _INTEGERS(127))
        return [builder.bitcast(builder.shl(biased, _INTEGERS(23)), _FLOATS)]

    return _REAL(exponent), _lowering(emit)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _REAL(mask, a, b), _lowering(lambda builder, m, a, b: [builder.select(*m, *a, *b)])


@intrinsic
def anywhere(_: Any, mask: Any) -> Any:
    def emit(builder: Any, a: list) -> list:
        bits = ir.IntType(LANES)
        return [builder.icmp_unsigned("!=", builder.bitcast(a[0], bits), bits(0))]

    return types.boolean(mask), _lowering(emit)


@intrinsic
def full(_: Any, scalar: Any) -> Any:
    return _common(scalar)(scalar), _lowering(lambda builder, a: a)


@intrinsic
def join(_: Any, real: Any, imaginary: Any) -> Any:
    return _COMPLEX(real, imaginary), _lowering(lambda builder, a, b: a + b)


@intrinsic
def real(_: Any, z: Any) -> Any:
    return _REAL(z), _lowering(lambda builder, a: a[:1])


@intrinsic
def imag(_: Any, z: Any) -> Any:
    return _REAL(z), _lowering(lambda builder, a: a[1:])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Where a row of lanes starts. Indices are not checked, and may not be negative."""
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.Tuple | types.UniTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind.types, strict=True))
    else:
        pairs = [(values[1], index_kind)]
    indices = [context.cast(builder, index, own, types.intp) for index, own in pairs]
    array = context.make_array(kind)(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = indices[0]
    for length, index in zip(shape[1:-1], indices[1:], strict=True):
        row = builder.add(builder.mul(row, length), index)
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, of a C-ordered float32 array whose last axis is the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _REAL(array, index), lower


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, for such an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _parts(context, builder, signature.args[2], values[2])
        # Or LLVM would turn a choice between old and new into a masked store, slow on AMD's AVX2.
        (vector,) = _llvm("arithmetic.fence")(builder, [vector])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.void(array, index, value), lower


def _transposed(builder: Any, rows: list) -> list:
    """A square of RUN vectors, by the three rounds of shuffles that processors do fastest."""
    rounds = (
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (1, [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]),
    )
    picks = ir.VectorType(ir.IntType(32), RUN)
    for apart, *halves in rounds:
        rows = [
            builder.shuffle_vector(
                rows[row & ~apart], rows[row | apart], picks(halves[bool(row & apart)])
            )
            for row in range(RUN)
        ]
    return rows


@intrinsic
def gather(_: Any, table: Any, rows: Any, out: Any) -> Any:
    """`out[:width, lane] = table[rows[lane]]`, for C-ordered float32 and a width of whole RUNs."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, run = context.get_value_type(types.intp), ir.VectorType(ir.FloatType(), RUN)
        source = context.make_array(table)(context, builder, values[0])
        target = context.make_array(out)(context, builder, values[2]).data
        source, width = source.data, builder.extract_value(source.shape, 1)
        numbers = cgutils.alloca_once_value(builder, builder.fptosi(values[1], _INTEGERS))
        numbers = builder.bitcast(numbers, ir.IntType(32).as_pointer())

        def at(array: Any, *offsets: Any) -> Any:
            for offset in offsets:
                array = builder.gep(array, [offset])
            return array

        with cgutils.for_range_slice(builder, index(0), index(LANES), index(RUN)) as (lane, _):
            own = [builder.load(at(numbers, lane, index(k))) for k in range(RUN)]
            starts = [at(source, builder.mul(builder.zext(row, index), width)) for row in own]
            with cgutils.for_range_slice(builder, index(0), width, index(RUN)) as (column, _):
                runs = [builder.bitcast(at(start, column), run.as_pointer()) for start in starts]
                square = _transposed(builder, [builder.load(one, align=4) for one in runs])
                corner = at(target, builder.mul(column, index(LANES)), lane)
                for k, vector in enumerate(square):
                    place = builder.bitcast(at(corner, index(k * LANES)), run.as_pointer())
                    builder.store(vector, place, align=4)
        return context.get_dummy_value()

    return types.void(table, rows, out), lower
