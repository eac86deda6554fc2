"""List the places of the values above a limit, without a branch for each value.

Values are compared eight at a time, to a byte with a bit for each. A table turns the byte into places, of which all
eight are written and only the marked are kept. LLVM does not find this by itself, so the step is spelled out for it,
as in `vectors`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from ...arrays import Array
from . import bare_kernel
from .vectors import repeated

_RUN = 8
_BITS = (np.arange(1 << _RUN)[:, None] >> np.arange(_RUN)) & 1
#: For each byte, the places of its set bits and then those of the others.
_PLACES = np.argsort(-_BITS, axis=1, kind="stable").astype(np.uint8)


@bare_kernel
def list_above(values: Array, limit: float, places: Array) -> int:
    """List the places of the values that exceed ``limit``, a float32, and return their number.

    Both arrays are contiguous. ``places`` is uint32, and any of its first ``len(values)`` entries may be overwritten.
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
    is_above = builder.fcmp_ordered(">", run, repeated(builder, limit, _RUN))
    marks = builder.zext(builder.bitcast(is_above, ir.IntType(_RUN)), start.type)

    table_type = types.Array(types.uint8, 1, "C")
    table = context.make_constant_array(builder, table_type, _PLACES.ravel())
    offsets = builder.load(_run_at(context, builder, table_type, table, builder.mul(marks, marks.type(_RUN))), align=1)
    first = repeated(builder, builder.trunc(start, ir.IntType(32)), _RUN)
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
