"""Sixteen floats that kernels treat as one number, so that sixteen problems move together.

numba vectorises loops but keeps no vector in a register across a sparse row, so the type is spelled out for
LLVM here, which maps it to whatever SIMD the processor has. Each function also takes plain floats, and
one kernel therefore serves a float64 vector (n,) and lanes (n, 16) of either precision alike. A plain number takes
the precision of the lanes that it meets. The Python bodies are the definitions, and run when compilation is off.

The other functions here are steps that LLVM does not find by itself: adding to a short row in one operation, fetching
ahead, counting bits, and listing the values above a limit without a branch for each.

This rests on numba's low-level extension API, which is why pyproject.toml bounds numba from above.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, models, register_model, type_callable

from ...arrays import Array
from . import bare_kernel

WIDTH = 16
_CACHE_LINE = 64
#: The values that :func:`list_above` compares at once.
_RUN = 8
_BITS = (np.arange(1 << _RUN)[:, None] >> np.arange(_RUN)) & 1
#: For each byte, the places of its set bits and then those of the others.
_PLACES = np.argsort(-_BITS, axis=1, kind="stable").astype(np.uint8)

#: A float, or one float a lane.
Value: TypeAlias = Any


def allocate(n: int, width: int = WIDTH, dtype: type = np.float32) -> Array:
    """Return zeros of shape (n, width) that start on a cache line, so that no row lies across two."""
    buffer: Array = np.zeros(n * width + _CACHE_LINE, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // buffer.itemsize
    return buffer[start : start + n * width].reshape(n, width)


def in_lanes(array: Array) -> Array:
    """View a contiguous vector, a whole number of lanes long, as (n, WIDTH). numba's ``reshape`` costs a call."""
    return array.reshape(-1, WIDTH)


def load(array: Array, index: int | np.integer) -> Value:
    """Read an entry of a vector, or a row of lanes. The index does not wrap; only NUMBA_BOUNDSCHECK checks it."""
    return array[index].copy()


def store(array: Array, index: int | np.integer, value: Value) -> None:
    """Write what :func:`load` reads."""
    array[index] = value


def add_to_row(array: Array, index: int | np.integer, terms: tuple[float, ...]) -> None:
    """Add a tuple to a row of a contiguous float64 array that is just as wide, in one operation."""
    array[index] += terms


def subtract_from_row(array: Array, index: int | np.integer, terms: tuple[float, ...]) -> None:
    """Undo :func:`add_to_row`."""
    array[index] -= terms


def add_powers(array: Array, index: int | np.integer, value: float) -> None:
    """Add the powers 0 to 7 of a value to a row of a contiguous float64 array (n, 8), in one operation."""
    array[index] += value ** np.arange(8)


def prefetch(array: Array, index: int | np.integer) -> None:
    """Ask the processor to bring an entry of a vector, or the start of a row, into its cache."""


def count_bits(word: np.uint64) -> np.int64:
    """Count the set bits of a uint64."""
    return np.int64(int(word).bit_count())


def zero(array: Array) -> Value:
    """Return a zero of the kind that ``array`` holds."""
    return np.zeros(array.shape[1:], array.dtype)[()]


def if_positive(test: Value, then: Value, otherwise: Value) -> Value:
    """Choose lane by lane."""
    return np.asarray(np.where(test > 0, then, otherwise))[()]


def larger(value: Value, other: Value) -> Value:
    """Return the larger of two values that are not NaN, lane by lane."""
    return np.maximum(value, other)


def square_roots(value: Value) -> Value:
    """Return the square root of each lane."""
    return np.sqrt(value)


def nearest_doublings(value: Value) -> tuple[Value, Value]:
    """Return the whole number e for which ``value`` / 2^e lies between sqrt(1/2) and sqrt(2), and 2^-e.

    Lanes only, and for values that are at least 1 and below a quarter of the largest float.
    """
    doublings = np.frexp(value * math.sqrt(0.5))[1].astype(value.dtype)
    return doublings, np.exp2(-doublings)


def is_single(value: Value) -> bool:
    """Say whether lanes hold float32. It is known when a kernel is compiled, so that a loop it bounds is unrolled."""
    return bool(value.dtype == np.float32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"countwise.Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        element = manager.lookup(numba_type.dtype).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(element, WIDTH))


def _element(array: Any) -> Any:
    return _Lanes(array.dtype) if array.ndim == 2 else array.dtype


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Cast a number, or repeat it in every lane."""
    if not isinstance(target, _Lanes) or isinstance(source, _Lanes):
        return context.cast(builder, value, source, target)
    return _repeated(builder, context.cast(builder, value, source, target.dtype), WIDTH)


def _repeated(builder: Any, number: Any, width: int) -> Any:
    """Emit a vector that has ``number`` in every place."""
    vector = builder.insert_element(ir.VectorType(number.type, width)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), width)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, element: Any = None) -> Any:
    """Return a pointer to the row that the first two arguments name; ``element`` is its type, if not the usual one."""
    array = signature.args[0]
    fields = context.make_array(array)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, builder.extract_value(fields.shape, 0))
    element = context.get_value_type(_element(array)) if element is None else element
    return builder.gep(builder.bitcast(fields.data, element.as_pointer()), [index])


def _takes_rows(array: Any, terms: Any) -> bool:
    return array.layout == "C" and array.ndim == 2 and array.dtype == getattr(terms, "dtype", terms) == types.float64


type_callable(in_lanes)(lambda _: lambda array: array.copy(ndim=2) if array.layout == "C" else None)
type_callable(load)(lambda _: lambda array, index: _element(array) if array.layout == "C" else None)
type_callable(store)(lambda _: lambda array, index, value: types.none if array.layout == "C" else None)
for _function in (add_to_row, subtract_from_row, add_powers):
    type_callable(_function)(lambda _: lambda array, index, terms: types.none if _takes_rows(array, terms) else None)
type_callable(prefetch)(lambda _: lambda array, index: types.none if array.layout == "C" else None)
type_callable(count_bits)(lambda _: lambda word: types.int64 if word == types.uint64 else None)
type_callable(zero)(lambda _: lambda array: _element(array))
type_callable(if_positive)(lambda _: lambda test, then, otherwise: test)
type_callable(larger)(lambda _: lambda value, other: value)
type_callable(square_roots)(lambda _: lambda value: value)
type_callable(nearest_doublings)(lambda _: lambda value: types.UniTuple(value, 2))
type_callable(is_single)(lambda _: lambda value: types.boolean)


@lower_builtin(in_lanes, types.Array)
def _in_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flat = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    width = flat.nitems.type(WIDTH)
    shape = [builder.udiv(flat.nitems, width), width]
    strides = [builder.mul(flat.itemsize, width), flat.itemsize]
    context.populate_array(
        view, data=flat.data, shape=shape, strides=strides, itemsize=flat.itemsize, meminfo=flat.meminfo
    )
    return impl_ret_borrowed(context, builder, signature.return_type, view._getvalue())


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=4)


@lower_builtin(store, types.Array, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _convert(context, builder, arguments[2], signature.args[2], _element(signature.args[0]))
    builder.store(value, _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


@lower_builtin(add_to_row, types.Array, types.Integer, types.UniTuple)
def _add_to_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _add_vector(context, builder, signature, arguments, _packed(builder, arguments[2]))


@lower_builtin(subtract_from_row, types.Array, types.Integer, types.UniTuple)
def _subtract_from_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _add_vector(context, builder, signature, arguments, builder.fneg(_packed(builder, arguments[2])))


def _packed(builder: Any, terms: Any) -> Any:
    """Return a tuple of float64 as a vector."""
    numbers = cgutils.unpack_tuple(builder, terms)
    assert len(numbers).bit_count() == 1  # LLVM pads other vectors, which would misplace the rows.
    vector = ir.VectorType(ir.DoubleType(), len(numbers))(None)
    for place, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(place))
    return vector


@lower_builtin(add_powers, types.Array, types.Integer, types.float64)
def _add_powers(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Multiply each place by the value, its square and its fourth power, as the bits of the place say."""
    factor = _repeated(builder, arguments[2], 8)
    powers = factor.type([1.0] * 8)
    for bit in range(3):
        has_bit = ir.VectorType(ir.IntType(1), 8)([place >> bit & 1 for place in range(8)])
        powers = builder.select(has_bit, builder.fmul(powers, factor), powers)
        factor = builder.fmul(factor, factor)
    return _add_vector(context, builder, signature, arguments, powers)


def _add_vector(context: Any, builder: Any, signature: Any, arguments: Any, terms: Any) -> Any:
    address = _address(context, builder, signature, arguments, terms.type)
    builder.store(builder.fadd(builder.load(address, align=8), terms), address, align=8)
    return context.get_dummy_value()


@lower_builtin(prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    fields = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    offset = builder.mul(index, builder.extract_value(fields.strides, 0))
    pointer = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
    for_reading = flag(0)
    into_nearest_cache = flag(3)
    as_data = flag(1)
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [pointer, for_reading, into_nearest_cache, as_data])
    return context.get_dummy_value()


@lower_builtin(count_bits, types.uint64)
def _count_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.ctpop(arguments[0])


@lower_builtin(zero, types.Array)
def _zero(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant_null(signature.return_type)


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(arguments, signature.args, strict=True)
    return [_convert(context, builder, value, source, signature.return_type) for value, source in pairs]


@lower_builtin(if_positive, types.Any, types.Any, types.Any)
def _if_positive(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    test, then, otherwise = _operands(context, builder, signature, arguments)
    return builder.select(builder.fcmp_ordered(">", test, test.type(None)), then, otherwise)


@lower_builtin(larger, types.Any, types.Any)
def _larger(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value, other = _operands(context, builder, signature, arguments)
    return builder.select(builder.fcmp_ordered(">", value, other), value, other)


@lower_builtin(square_roots, _Lanes)
def _square_roots(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = arguments[0].type
    symbol = f"llvm.sqrt.v{WIDTH}{vector.element.intrinsic_name}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), symbol), arguments
    )


@lower_builtin(nearest_doublings, _Lanes)
def _nearest_doublings(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Read the exponent off the bits, less those of sqrt(1/2)."""
    (value,) = arguments
    floats = np.finfo(str(signature.args[0].dtype))
    words = ir.VectorType(ir.IntType(floats.bits), WIDTH)
    mantissa_bits = words([floats.nmant] * WIDTH)
    root_half = builder.bitcast(value.type([math.sqrt(0.5)] * WIDTH), words)
    one = builder.bitcast(value.type([1.0] * WIDTH), words)
    exponent = builder.ashr(builder.sub(builder.bitcast(value, words), root_half), mantissa_bits)
    scale = builder.bitcast(builder.sub(one, builder.shl(exponent, mantissa_bits)), value.type)
    # Only AVX-512 converts 64-bit integers in lanes.
    narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH))
    return context.make_tuple(builder, signature.return_type, [builder.sitofp(narrow, value.type), scale])


@lower_builtin(is_single, _Lanes)
def _is_single(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.boolean, signature.args[0].dtype == types.float32)


def _lanes_of(left: Any, right: Any) -> Any:
    """Return the type of an operation on lanes, or ``None`` for other operands and for lanes of two precisions."""
    found = {operand for operand in (left, right) if isinstance(operand, _Lanes)}
    return found.pop() if len(found) == 1 else None


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, arguments), flags=["contract"])

    type_callable(operation)(lambda _: _lanes_of)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@bare_kernel
def list_above(values: Array, limit: float, places: Array) -> int:
    """List the places of the values that exceed ``limit``, a float32, and return their number.

    Both arrays are contiguous. ``places`` is uint32, and any of its first ``len(values)`` entries may be overwritten.
    Values are compared eight at a time, to a byte with a bit for each. A table turns the byte into places, of which
    all eight are written and only the marked are kept.
    """
    n_in_runs = len(values) // _RUN * _RUN
    n_listed = 0
    for start in range(0, n_in_runs, _RUN):
        n_listed += _list_run(values, start, limit, places, n_listed)
    for place in range(n_in_runs, len(values)):
        places[n_listed] = place
        n_listed += int(np.float32(values[place]) > limit)
    return n_listed


def _list_run(values: Array, start: int, limit: float, places: Array, end: int) -> int:
    """List the run of values at ``start`` in ``places`` from ``end`` on, and return how many are above the limit."""
    found = start + np.flatnonzero(values[start : start + _RUN].astype(np.float32) > limit)
    places[end : end + len(found)] = found
    return len(found)


@type_callable(_list_run)
def _type_of_list_run(_: Any) -> Any:
    def typer(values: Any, start: Any, limit: Any, places: Any, end: Any) -> Any:
        is_contiguous = values.layout == places.layout == "C"
        is_signed = values.dtype not in types.unsigned_domain
        return types.intp if is_contiguous and is_signed and places.dtype == types.uint32 else None

    return typer


@lower_builtin(_list_run, types.Array, types.intp, types.float32, types.Array, types.intp)
def _lower_list_run(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values, start, limit, places, end = arguments
    values_type = signature.args[0]
    run = builder.load(_run_at(context, builder, values_type, values, start), align=1)
    floats = ir.VectorType(ir.FloatType(), _RUN)
    if isinstance(values_type.dtype, types.Integer):
        run = builder.sitofp(run, floats)
    elif values_type.dtype == types.float64:
        run = builder.fptrunc(run, floats)
    is_above = builder.fcmp_ordered(">", run, _repeated(builder, limit, _RUN))
    marks = builder.zext(builder.bitcast(is_above, ir.IntType(_RUN)), start.type)

    table_type = types.Array(types.uint8, 1, "C")
    table = context.make_constant_array(builder, table_type, _PLACES.ravel())
    offsets = builder.load(_run_at(context, builder, table_type, table, builder.mul(marks, marks.type(_RUN))), align=1)
    first = _repeated(builder, builder.trunc(start, ir.IntType(32)), _RUN)
    listed = builder.add(first, builder.zext(offsets, first.type))
    builder.store(listed, _run_at(context, builder, signature.args[3], places, end), align=4)
    return builder.ctpop(marks)


def _run_at(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    """Return a pointer to the ``_RUN`` entries of a vector from ``start`` on."""
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, builder.add(start, start.type(_RUN - 1)), fields.nitems)
    run = ir.VectorType(context.get_data_type(array_type.dtype), _RUN)
    return builder.bitcast(builder.gep(fields.data, [start]), run.as_pointer())
