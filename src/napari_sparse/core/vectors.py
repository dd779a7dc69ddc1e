"""A vector of `LANES` floats for numba kernels, with arithmetic, loads and stores.

It is one register with AVX-512 or AVX2, and LLVM spreads it over two on other processors. The
intrinsics can be called only from kernels. They take C-ordered float32 arrays and an offset in
floats, and check no bounds. Functions that take a `builder` emit code for intrinsics.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
WIDE_REGISTERS = "+avx2" in _FEATURES
VECTOR = ir.VectorType(ir.FloatType(), LANES)
# Lets LLVM fuse a product with the sum that follows it.
FLAGS = ("contract",)
_INT = ir.IntType(32)

inlined = register_jitable(forceinline=True, _nrt=False, error_model="numpy")
"""The decorator of a kernel's small helpers, which then cost no call and count no references."""


class _VectorType(types.Type):
    """numba's type of a vector."""


_vector = _VectorType("Vector")
_pair = types.UniTuple(_vector, 2)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Emit the pointer to the element at `offset` of an array, whose numba type is `kind`."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def read(builder: Any, pointer: Any) -> Any:
    """Emit the load of the vector that starts at a float."""
    return builder.load(builder.bitcast(pointer, VECTOR.as_pointer()), align=4)


def write(builder: Any, pointer: Any, value: Any) -> None:
    """Emit the store of a vector."""
    builder.store(value, builder.bitcast(pointer, VECTOR.as_pointer()), align=4)


def broadcast(builder: Any, value: Any) -> Any:
    """Emit the vector that has one number in all lanes."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _indices(lanes: Iterable[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT, LANES), list(lanes))


def _shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(a, b, _indices(lanes))


def _interleave(builder: Any, a: Any, b: Any) -> list[Any]:
    lanes = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
    return [_shuffle(builder, a, b, half) for half in (lanes[:LANES], lanes[LANES:])]


def _below(builder: Any, limit: Any) -> Any:
    """Emit the mask of the lanes before `limit`."""
    limits = broadcast(builder, builder.trunc(limit, _INT))
    return builder.icmp_signed("<", _indices(range(LANES)), limits)


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _binary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Define a function of two vectors, of which the first may be a float32."""

    def result(a: Any, b: Any) -> Any:
        return _vector if b == _vector and a in (_vector, types.float32) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = args
        return emit(builder, a if a.type == VECTOR else broadcast(builder, a), b)

    type_callable(function)(lambda context: result)
    for left in _vector, types.float32:
        lower_builtin(function, left, _vector)(lower)


def _unary(result: Any, argument: Any, emit: Callable[..., Any]) -> Any:
    """Return an intrinsic's signature and code, from ``emit(builder, value)``."""
    return result(argument), lambda context, builder, signature, args: emit(builder, *args)


_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=FLAGS))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=FLAGS))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=FLAGS))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return the vector that has `value` in all lanes."""
    return _unary(_vector, types.float32, broadcast)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """Return the square root of each lane."""
    return _unary(_vector, _vector, lambda b, v: _call(b, f"llvm.sqrt.v{LANES}f32", VECTOR, v))


@intrinsic
def positive(typing: Any, value: Any) -> Any:
    """Return each lane if it is above zero, else zero."""
    zero = ir.Constant(VECTOR, None)
    return _unary(_vector, _vector, lambda b, v: b.select(b.fcmp_ordered(">", v, zero), v, zero))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""
    name, zero = f"llvm.vector.reduce.fadd.v{LANES}f32", ir.FloatType()(0)
    return _unary(
        types.float32,
        _vector,
        lambda b, v: _call(b, name, zero.type, zero, v, fastmath=["reassoc"]),
    )


@intrinsic
def first_lanes(typing: Any, value: Any, count: Any) -> Any:
    """Return the first `count` lanes, followed by zeros."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_below(builder, args[1]), args[0], ir.Constant(VECTOR, None))

    return _vector(_vector, types.intp), emit


@intrinsic
def interleave(typing: Any, even: Any, odd: Any) -> Any:
    """Return the two vectors whose floats, in a row, alternate between `even` and `odd`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, _pair, _interleave(builder, *args))

    return _pair(_vector, _vector), emit


@intrinsic
def deinterleave(typing: Any, first: Any, second: Any) -> Any:
    """Return the even and the odd floats of two vectors in a row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [_shuffle(builder, args[0], args[1], range(i, 2 * LANES, 2)) for i in (0, 1)]
        return context.make_tuple(builder, _pair, halves)

    return _pair(_vector, _vector), emit


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the vector at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return read(builder, address(context, builder, array, *args))

    return _vector(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write(builder, address(context, builder, array, *args[:2]), args[2])

    return types.void(array, types.intp, _vector), emit


@intrinsic
def load_between(typing: Any, array: Any, offset: Any, start: Any, stop: Any, fill: Any) -> Any:
    """Return the lanes from `start` to before `stop`. The others are not read, and hold `fill`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), VECTOR.as_pointer())
        mask = builder.and_(builder.not_(_below(builder, args[2])), _below(builder, args[3]))
        name = f"llvm.masked.load.v{LANES}f32.p0"
        return _call(builder, name, VECTOR, pointer, _INT(4), mask, broadcast(builder, args[4]))

    return _vector(array, types.intp, types.intp, types.intp, types.float32), emit


@intrinsic
def _store_before(typing: Any, array: Any, offset: Any, stop: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), VECTOR.as_pointer())
        name, mask = f"llvm.masked.store.v{LANES}f32.p0", _below(builder, args[2])
        _call(builder, name, ir.VoidType(), args[3], pointer, _INT(4), mask)

    return types.void(array, types.intp, types.intp, _vector), emit


@inlined
def load_some(array: Any, offset: int, count: int) -> Any:
    """Return a vector of at most `count` floats, followed by zeros."""
    return load(array, offset) if count >= LANES else load_between(array, offset, 0, count, 0.0)


@inlined
def store_some(array: Any, offset: int, count: int, value: Any) -> None:
    """Write at most `count` lanes."""
    if count >= LANES:
        store(array, offset, value)
    else:
        _store_before(array, offset, count, value)


@intrinsic
def transpose(typing: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Copy a square of `LANES` × `LANES` floats, transposed.

    Each side's rows are given as ``(first, stride, last)``: row i starts at the offset
    ``min(first + i·stride, last)``, so that the last row of an array stands in for missing ones.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def starts(kind: Any, array: Any, rows: Any) -> Iterable[Any]:
            offset, stride, last = cgutils.unpack_tuple(builder, rows)
            for _ in range(LANES):
                within = builder.select(builder.icmp_signed("<", offset, last), offset, last)
                yield address(context, builder, kind, array, within)
                offset = builder.add(offset, stride)

        rows = [read(builder, start) for start in starts(source, *args[:2])]
        # Each round rotates the bits of (row, lane) by one, until the two have changed places.
        for _ in range(LANES.bit_length() - 1):
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
            rows = [half for a, b in pairs for half in _interleave(builder, a, b)]
        for start, row in zip(starts(target, *args[2:]), rows, strict=True):
            write(builder, start, row)

    rows = types.UniTuple(types.intp, 3)
    return types.void(source, rows, target, rows), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the second-level cache. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, array, *args), cgutils.voidptr_t)
        # The numbers say: to be read, at level 2, data.
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.intp), emit
